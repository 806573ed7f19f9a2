//! Numbers as `numeric` prints them: every digit, and never an exponent.

/// `numeric` holds no more digits than this on either side of the point.
const EXPONENT_MAX: i64 = 131_072;

/// Appends a decimal number without its exponent; `None` if `text` is not one.
pub fn write_plain(out: &mut Vec<u8>, text: &[u8]) -> Option<()> {
    let unsigned = text.strip_prefix(b"-").unwrap_or(text);
    let (mantissa, exponent) = match memchr::memchr2(b'e', b'E', unsigned) {
        Some(at) => (
            &unsigned[..at],
            str::from_utf8(&unsigned[at + 1..]).ok()?.parse().ok()?,
        ),
        None => (unsigned, 0_i64),
    };
    let (whole, fraction) = match memchr::memchr(b'.', mantissa) {
        Some(at) => (&mantissa[..at], &mantissa[at + 1..]),
        None => (mantissa, &b""[..]),
    };
    let digits = || whole.iter().chain(fraction);
    let in_range = (-EXPONENT_MAX..=EXPONENT_MAX).contains(&exponent);
    if whole.is_empty() || !digits().all(u8::is_ascii_digit) || !in_range {
        return None;
    }
    // `numeric` has no negative zero.
    if unsigned.len() < text.len() && digits().any(|&digit| digit != b'0') {
        out.push(b'-');
    }
    if exponent == 0 {
        out.extend_from_slice(mantissa);
        return Some(());
    }
    let digits: Vec<u8> = digits().copied().collect();
    let digit = |at: i64| {
        usize::try_from(at)
            .ok()
            .and_then(|at| digits.get(at))
            .map_or(b'0', |d| *d)
    };
    let point = whole.len() as i64 + exponent;
    let first = (0..point).find(|&at| digit(at) != b'0');
    match first {
        Some(first) => out.extend((first..point).map(digit)),
        None => out.push(b'0'),
    }
    if point < digits.len() as i64 {
        out.push(b'.');
        out.extend((point..digits.len() as i64).map(digit));
    }
    Some(())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The right-hand sides are what `SELECT '…'::numeric` prints.
    #[test]
    fn prints_as_numeric_does() {
        for (text, plain) in [
            ("1.5e+20", "150000000000000000000"),
            ("-1.25e-05", "-0.0000125"),
            ("1.230E2", "123.0"),
            ("0.05e1", "0.5"),
            ("-0", "0"),
            ("-0.00", "0.00"),
            ("12.50", "12.50"),
        ] {
            let mut out = Vec::new();
            write_plain(&mut out, text.as_bytes()).unwrap();
            assert_eq!(str::from_utf8(&out), Ok(plain));
        }
        for other in ["NaN", "-Infinity", "", "1e999999999"] {
            assert_eq!(write_plain(&mut Vec::new(), other.as_bytes()), None);
        }
    }
}
