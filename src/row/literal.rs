//! Takes apart the text that Postgres prints for arrays, composites and hstore.
//! Every function answers `None` for text that Postgres would not have printed.

use std::borrow::Cow;

/// An element or a field; `None` is SQL NULL.
pub type Item<'a> = Option<Cow<'a, [u8]>>;

/// One piece of an array literal.
pub enum ArrayToken<'a> {
    Open,
    Close,
    Separator,
    Element(Item<'a>),
}

/// Reads a string up to its closing quote. `text` starts after the opening one.
fn quoted(text: &[u8]) -> Option<(Cow<'_, [u8]>, &[u8])> {
    let mut value = Cow::Borrowed(&text[..0]);
    let mut rest = text;
    loop {
        let (plain, special) = rest.split_at(memchr::memchr2(b'"', b'\\', rest)?);
        if value.is_empty() {
            value = Cow::Borrowed(plain);
        } else {
            value.to_mut().extend_from_slice(plain);
        }
        match special {
            [b'\\', escaped, after @ ..] | [b'"', escaped @ b'"', after @ ..] => {
                value.to_mut().push(*escaped);
                rest = after;
            }
            [b'"', after @ ..] => return Some((value, after)),
            _ => return None,
        }
    }
}

/// One item, quoted or running up to one of `ends`. The bare word `null` is NULL.
fn item<'a>(text: &'a [u8], ends: [u8; 2], null: &[u8]) -> Option<(Item<'a>, &'a [u8])> {
    if let [b'"', rest @ ..] = text {
        return quoted(rest).map(|(value, rest)| (Some(value), rest));
    }
    let (word, rest) = text.split_at(memchr::memchr2(ends[0], ends[1], text).unwrap_or(text.len()));
    Some(((word != null).then_some(Cow::Borrowed(word)), rest))
}

/// Walks `{1,2}`, `{{a},{b}}` or `[0:1]={1,2}`. The bounds are dropped, as `to_jsonb` drops them.
pub fn array<'a>(
    text: &'a [u8],
    delimiter: u8,
    mut each: impl FnMut(ArrayToken<'a>) -> Option<()>,
) -> Option<()> {
    let mut rest = match text.first()? {
        b'[' => &text[memchr::memchr(b'{', text)?..],
        b'{' => text,
        _ => return None,
    };
    let mut depth = 0_usize;
    loop {
        let (token, after) = match rest.split_first()? {
            (b'{', after) => {
                depth += 1;
                (ArrayToken::Open, after)
            }
            (b'}', after) => {
                depth -= 1;
                (ArrayToken::Close, after)
            }
            (&byte, after) if byte == delimiter => (ArrayToken::Separator, after),
            _ => {
                let (value, after) = item(rest, [delimiter, b'}'], b"NULL")?;
                (ArrayToken::Element(value), after)
            }
        };
        each(token)?;
        rest = after;
        if depth == 0 {
            return rest.is_empty().then_some(());
        }
    }
}

/// The fields of `(1,"a b",)`, which must number `expected`.
pub fn composite(text: &[u8], expected: usize) -> Option<Vec<Item<'_>>> {
    let mut rest = text.strip_prefix(b"(")?;
    let mut fields = Vec::with_capacity(expected);
    for index in 0..expected {
        if index > 0 {
            rest = rest.strip_prefix(b",")?;
        }
        let (field, after) = item(rest, *b",)", b"")?;
        fields.push(field);
        rest = after;
    }
    (rest == b")").then_some(fields)
}

/// The pairs of `"a"=>"1", "b"=>NULL`.
pub fn hstore(text: &[u8]) -> Option<Vec<(Cow<'_, [u8]>, Item<'_>)>> {
    let mut pairs = Vec::new();
    let mut rest = text;
    while !rest.is_empty() {
        if !pairs.is_empty() {
            rest = rest.strip_prefix(b", ")?;
        }
        let (key, after) = quoted(rest.strip_prefix(b"\"")?)?;
        let (value, after) = item(after.strip_prefix(b"=>")?, *b",,", b"NULL")?;
        pairs.push((key, value));
        rest = after;
    }
    Some(pairs)
}
