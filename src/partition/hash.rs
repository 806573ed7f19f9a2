//! The hash by which Postgres picks a hash partition: Bob Jenkins's lookup3, with Postgres's own
//! start values and seed. A table's layout on disk depends on it, so no version can change it.

/// Postgres's `HASH_PARTITION_SEED`.
const SEED: u64 = 0x7A5B_2236_7996_DCFD;
const BLOCK_BYTES: usize = 12;

/// The three words of lookup3.
struct State([u32; 3]);

impl State {
    fn new(length: usize) -> Self {
        let mut state = Self([(0x9E37_79B9_u32 + 3_923_095).wrapping_add(length as u32); 3]);
        state.add([(SEED >> 32) as u32, SEED as u32, 0]);
        state.mix();
        state
    }

    fn add(&mut self, words: [u32; 3]) {
        for (ours, word) in self.0.iter_mut().zip(words) {
            *ours = ours.wrapping_add(word);
        }
    }

    fn mix(&mut self) {
        let words = &mut self.0;
        for (round, bits) in [4, 6, 8, 16, 19, 4].into_iter().enumerate() {
            let [this, next, last] = [0, 1, 2].map(|offset| (round + offset) % 3);
            words[this] = words[this].wrapping_sub(words[last]) ^ words[last].rotate_left(bits);
            words[last] = words[last].wrapping_add(words[next]);
        }
    }

    fn finish(mut self) -> u64 {
        let words = &mut self.0;
        for (round, bits) in [14, 11, 25, 16, 4, 14, 24].into_iter().enumerate() {
            let (this, last) = ((round + 2) % 3, (round + 1) % 3);
            words[this] = (words[this] ^ words[last]).wrapping_sub(words[last].rotate_left(bits));
        }
        u64::from(words[1]) << 32 | u64::from(words[2])
    }
}

/// Up to a block of bytes as words, padded with zeros.
fn words(bytes: &[u8]) -> [u32; 3] {
    let mut words = [0; 3];
    for (nth, &byte) in bytes.iter().enumerate() {
        words[nth / 4] |= u32::from(byte) << (nth % 4 * 8);
    }
    words
}

/// Of a text or a UUID, on a little-endian server.
pub fn of_bytes(bytes: &[u8]) -> u64 {
    let mut state = State::new(bytes.len());
    let (blocks, rest) = bytes.as_chunks::<BLOCK_BYTES>();
    for block in blocks {
        state.add(words(block));
        state.mix();
    }
    // The last word's lowest byte stays free.
    let [first, second, third] = words(rest);
    state.add([first, second, third << 8]);
    state.finish()
}

/// Of an integer of any width. The halves are folded so that equal values of all widths agree.
pub fn of_integer(value: i64) -> u64 {
    let high = (value >> 32) as u32;
    let mut state = State::new(size_of::<u32>());
    state.add([value as u32 ^ if value < 0 { !high } else { high }, 0, 0]);
    state.finish()
}

/// Adds a column's hash to that of the columns before it, which starts at zero.
pub fn combine(row: u64, column: u64) -> u64 {
    let terms = [column, 0x49A0_F4DD_15E5_A8E3, row << 54, row >> 7];
    row ^ terms.into_iter().fold(0, u64::wrapping_add)
}
