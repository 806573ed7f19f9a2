//! The parsers' fuzz targets, for `fuzz/`. No release has them.

pub use crate::capture::fuzz::{copy_text, pgoutput};
pub use crate::feed::fuzz::value_text;
pub use crate::journal::fuzz::journal_frames;

#[test]
fn no_parser_panics_on_noise() {
    let mut random = fastrand::Rng::with_seed(1);
    let alphabet = b"\0\0\0\x01\x02\x03IUDRNnt{}(),\"\\\t\n-+:.eE0199 ";
    for round in 0..50_000 {
        let bytes: Vec<u8> = (0..random.usize(..24))
            .map(|_| alphabet[random.usize(..alphabet.len())])
            .collect();
        let targets = [pgoutput, copy_text, value_text, journal_frames];
        for target in &targets[..if round < 200 { 4 } else { 3 }] {
            assert!(
                std::panic::catch_unwind(|| target(&bytes)).is_ok(),
                "{bytes:?}"
            );
        }
    }
}
