//! The labels in the values of an enum, or of an array of one, and their renames.

use std::borrow::Cow;
use std::collections::BTreeMap;

use twox_hash::XxHash3_128;

use super::json::write_string;
use super::literal::{self, ArrayToken};
use super::relation::{Column, Type};

/// Former labels, each with the label that it is now.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Renames {
    text: BTreeMap<String, String>,
    /// The same as JSON strings, which have one spelling each.
    json: BTreeMap<Vec<u8>, Vec<u8>>,
}

/// The labels of an enum, or of an array of one.
pub fn labels_of(ty: &Type) -> Option<&[String]> {
    match ty {
        Type::Enum(labels) => Some(labels),
        Type::Array { element, .. } => labels_of(element),
        _ => None,
    }
}

/// Visits the labels in a value of such a type.
pub fn each_in(ty: &Type, text: &[u8], each: &mut impl FnMut(&[u8])) {
    let Type::Array { element, delimiter } = ty else {
        return each(text);
    };
    literal::array(text, *delimiter, |token| {
        if let ArrayToken::Element(Some(text)) = token {
            each_in(element, &text, each);
        }
        Some(())
    });
}

/// Stands for one label in one column.
pub fn label_hash(column: &Column, label: &[u8]) -> u64 {
    let seed = column.number.unwrap_or_default().unsigned_abs();
    XxHash3_128::oneshot_with_seed(seed.into(), label) as u64
}

impl Renames {
    pub fn new<'a>(pairs: impl Iterator<Item = (&'a String, &'a String)>) -> Self {
        let json = |label: &str| {
            let mut json = Vec::new();
            write_string(&mut json, label.as_bytes());
            json
        };
        let mut renames = Self::default();
        for (former, label) in pairs {
            renames.text.insert(former.clone(), label.clone());
            renames.json.insert(json(former), json(label));
        }
        renames
    }

    pub fn is_empty(&self) -> bool {
        self.text.is_empty()
    }

    /// Appends a JSON value with each of its strings renamed.
    pub fn write_json(&self, out: &mut Vec<u8>, mut json: &[u8]) {
        while !self.is_empty()
            && let Some(start) = memchr::memchr(b'"', json)
            && let Some(length) = string_length(&json[start..])
        {
            let string = &json[start..start + length];
            out.extend_from_slice(&json[..start]);
            out.extend_from_slice(self.json.get(string).map_or(string, |label| label));
            json = &json[start + length..];
        }
        out.extend_from_slice(json);
    }

    /// A value's text, as Postgres prints it after the renames.
    pub fn in_text<'a>(&self, ty: &Type, text: &'a [u8]) -> Cow<'a, [u8]> {
        let renamed = match ty {
            _ if self.is_empty() => None,
            Type::Array { element, delimiter } => self.in_array(element, *delimiter, text),
            _ => str::from_utf8(text)
                .ok()
                .and_then(|former| self.text.get(former))
                .map(|label| label.clone().into_bytes()),
        };
        renamed.map_or(Cow::Borrowed(text), Cow::Owned)
    }

    fn in_array(&self, element: &Type, delimiter: u8, text: &[u8]) -> Option<Vec<u8>> {
        // The bounds, if it has any.
        let mut out = text[..memchr::memchr(b'{', text)?].to_vec();
        literal::array(text, delimiter, |token| {
            match token {
                ArrayToken::Open => out.push(b'{'),
                ArrayToken::Close => out.push(b'}'),
                ArrayToken::Separator => out.push(delimiter),
                ArrayToken::Element(None) => out.extend_from_slice(b"NULL"),
                ArrayToken::Element(Some(text)) => {
                    write_element(&mut out, &self.in_text(element, &text), delimiter);
                }
            }
            Some(())
        })?;
        Some(out)
    }
}

/// The length of the JSON string at the start of `json`, with its quotes.
fn string_length(json: &[u8]) -> Option<usize> {
    let mut at = 1;
    loop {
        at += memchr::memchr2(b'"', b'\\', json.get(at..)?)?;
        match json[at] {
            b'"' => return Some(at + 1),
            _ => at += 2,
        }
    }
}

/// Appends an array's element, in quotes only where Postgres uses them.
fn write_element(out: &mut Vec<u8>, text: &[u8], delimiter: u8) {
    let is_special = |byte: &u8| *byte == delimiter || b"{}\"\\ \t\n\r\x0b\x0c".contains(byte);
    if !text.is_empty() && !text.eq_ignore_ascii_case(b"NULL") && !text.iter().any(is_special) {
        return out.extend_from_slice(text);
    }
    out.push(b'"');
    for &byte in text {
        if matches!(byte, b'"' | b'\\') {
            out.push(b'\\');
        }
        out.push(byte);
    }
    out.push(b'"');
}
