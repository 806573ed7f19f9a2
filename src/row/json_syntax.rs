//! Writes the pieces of JSON that have nothing to do with a Postgres type.

/// Appends `items` between two brackets, with commas between them.
pub fn write_joined<T>(
    out: &mut Vec<u8>,
    [open, close]: [u8; 2],
    items: impl IntoIterator<Item = T>,
    mut each: impl FnMut(&mut Vec<u8>, T) -> Option<()>,
) -> Option<()> {
    out.push(open);
    for (index, item) in items.into_iter().enumerate() {
        if index > 0 {
            out.push(b',');
        }
        each(out, item)?;
    }
    out.push(close);
    Some(())
}

fn needs_escape(byte: u8) -> bool {
    (byte < 0x20) | (byte == b'"') | (byte == b'\\')
}

/// Appends `text` as a JSON string. It must be UTF-8 already, which is not checked.
pub fn write_string(out: &mut Vec<u8>, text: &[u8]) {
    out.reserve(text.len() + 2);
    out.push(b'"');
    for block in text.chunks(64) {
        // No early exit, so that the compiler tests a whole block with vector instructions.
        if block
            .iter()
            .fold(false, |found, &byte| found | needs_escape(byte))
        {
            let mut rest = block;
            while let Some(at) = rest.iter().position(|&byte| needs_escape(byte)) {
                out.extend_from_slice(&rest[..at]);
                write_escaped(out, rest[at]);
                rest = &rest[at + 1..];
            }
            out.extend_from_slice(rest);
        } else {
            out.extend_from_slice(block);
        }
    }
    out.push(b'"');
}

fn write_escaped(out: &mut Vec<u8>, byte: u8) {
    match byte {
        b'"' | b'\\' => out.extend([b'\\', byte]),
        b'\n' => out.extend(b"\\n"),
        b'\r' => out.extend(b"\\r"),
        b'\t' => out.extend(b"\\t"),
        0x08 => out.extend(b"\\b"),
        0x0C => out.extend(b"\\f"),
        _ => out.extend(format!("\\u{byte:04X}").bytes()),
    }
}

pub fn write_integer(out: &mut Vec<u8>, value: impl itoa::Integer) {
    out.extend_from_slice(itoa::Buffer::new().format(value).as_bytes());
}
