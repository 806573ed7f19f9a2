//! `numeric`, `money` and floats.

use std::fmt::LowerExp;
use std::io::Write;
use std::str::FromStr;

use num_bigint::BigInt;

/// The digits of a finite decimal number, without its point.
pub struct Decimal {
    digits: String,
    pub scale: i32,
}

/// The digits of a number that has exactly this scale and fits 64 bits, as nearly all do.
pub fn small_unscaled(text: &[u8], scale: i32) -> Option<i64> {
    let unsigned = text.strip_prefix(b"-").unwrap_or(text);
    let point = unsigned.iter().position(|byte| *byte == b'.');
    if !(1..=18).contains(&unsigned.len())
        || point.map_or(0, |at| unsigned.len() - at - 1) as i32 != scale
    {
        return None;
    }
    let mut digits = unsigned
        .iter()
        .enumerate()
        .filter(|(at, _)| Some(*at) != point);
    let value = digits.try_fold(0, |value, (_, digit)| {
        digit
            .is_ascii_digit()
            .then(|| value * 10 + i64::from(digit - b'0'))
    })?;
    Some(if unsigned.len() < text.len() {
        -value
    } else {
        value
    })
}

impl Decimal {
    pub fn parse(text: &str) -> Option<Self> {
        let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
        let digits = [whole, fraction].concat();
        let unsigned = digits.strip_prefix('-').unwrap_or(&digits);
        let valid = !unsigned.is_empty() && unsigned.bytes().all(|byte| byte.is_ascii_digit());
        valid.then_some(Self {
            digits,
            scale: fraction.len() as i32,
        })
    }

    /// `None` if that would drop a digit other than zero.
    pub fn with_scale(mut self, scale: i32) -> Option<Self> {
        self.drop_zeros(scale);
        self.digits.extend(std::iter::repeat_n(
            '0',
            usize::try_from(scale - self.scale).ok()?,
        ));
        Some(Self { scale, ..self })
    }

    /// Lowers the scale towards `lowest`, as far as there are trailing zeros.
    pub fn drop_zeros(&mut self, lowest: i32) {
        while self.scale > lowest && self.digits.ends_with('0') {
            if self.digits.len() > 1 {
                self.digits.pop();
            }
            self.scale -= 1;
        }
    }

    /// Big-endian two's complement, as short as it can be.
    pub fn unscaled_bytes(&self) -> Option<Vec<u8>> {
        let small = self.digits.parse::<i128>().ok().map(BigInt::from);
        Some(
            small
                .or_else(|| self.digits.parse().ok())?
                .to_signed_bytes_be(),
        )
    }
}

/// `-$1,234.56`, as the C locale prints it, to `-1234.56`.
pub fn plain_money(text: &str) -> String {
    text.replace(['$', ','], "")
}

/// Java's spelling, digit for digit: a key's bytes decide its partition.
pub fn write_float<F: FromStr + LowerExp + Into<f64> + Copy>(
    out: &mut Vec<u8>,
    text: &str,
) -> Option<()> {
    let value: F = text.parse().ok()?;
    let wide: f64 = value.into();
    if !wide.is_finite() {
        let name = if wide.is_nan() { "NaN" } else { "Infinity" };
        return write!(out, "\"{}{name}\"", if wide < 0.0 { "-" } else { "" }).ok();
    }
    let mut scientific = format!("{value:e}");
    if !scientific.contains('.') {
        scientific = format!("{value:.1e}");
    }
    let (mantissa, exponent) = scientific.split_once('e')?;
    if !(-3..7).contains(&exponent.parse::<i32>().ok()?) {
        return write!(out, "{mantissa}E{exponent}").ok();
    }
    write!(out, "{:?}", scientific.parse::<f64>().ok()?).ok()
}
