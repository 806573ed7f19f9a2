//! Checks stored types against the bytes that a release wrote.
//!
//! A golden file has a line for each sample: its name, a space, and a JSON object or hex digits.
//! Lines are only ever added. If one no longer matches, users' data would no longer be read.

use std::fmt::Debug;

/// Asserts that each sample is written as its golden bytes, and is read back from them.
pub fn check<T: Clone + Debug + PartialEq>(
    golden: &'static str,
    samples: Vec<(&str, T)>,
    write: impl Fn(T) -> Vec<u8>,
    read: impl Fn(&'static [u8]) -> T,
) {
    for (name, sample) in samples {
        let expected = bytes(golden, name);
        let written = write(sample.clone());
        assert_eq!(
            written.escape_ascii().to_string(),
            expected.escape_ascii().to_string(),
            "writing {name}"
        );
        assert_eq!(read(expected), sample, "reading {name}");
    }
}

/// The golden bytes of one sample. They are leaked, so that a sample may borrow from them.
pub fn bytes(golden: &'static str, name: &str) -> &'static [u8] {
    let text = golden
        .lines()
        .find_map(|line| line.strip_prefix(name)?.strip_prefix(' '))
        .unwrap_or_else(|| panic!("no golden line for {name}"));
    if text.starts_with('{') {
        return text.as_bytes();
    }
    let byte = |at| u8::from_str_radix(&text[at..at + 2], 16).unwrap();
    Vec::from_iter((0..text.len()).step_by(2).map(byte)).leak()
}
