//! Which partition a record goes to. The producer chooses by itself; this predicts its choice.

/// The partitioner of a Java producer, by librdkafka's name.
pub const MURMUR2: &str = "murmur2_random";

/// The partition of `key` under [`MURMUR2`], in a topic that has `partitions` of them.
pub fn partition_of(key: &[u8], partitions: usize) -> usize {
    (murmur2(key) & 0x7FFF_FFFF) as usize % partitions.max(1)
}

/// MurmurHash2 with Kafka's seed. librdkafka exports it only to unsafe code.
fn murmur2(bytes: &[u8]) -> u32 {
    const M: u32 = 0x5BD1_E995;
    let mut hash = 0x9747_B28C ^ bytes.len() as u32;
    let (words, rest) = bytes.as_chunks();
    for word in words {
        let word = u32::from_le_bytes(*word).wrapping_mul(M);
        hash = hash.wrapping_mul(M) ^ (word ^ (word >> 24)).wrapping_mul(M);
    }
    if !rest.is_empty() {
        hash ^= rest
            .iter()
            .rev()
            .fold(0, |word, byte| word << 8 | u32::from(*byte));
        hash = hash.wrapping_mul(M);
    }
    hash = (hash ^ (hash >> 13)).wrapping_mul(M);
    hash ^ (hash >> 15)
}

#[test]
fn the_hash_is_that_of_kafkas_java_client() {
    let hashes = [&b"21"[..], b"abc", b"foobar", b"a-little-bit-long-string"].map(murmur2);
    assert_eq!(
        hashes.map(u32::cast_signed),
        [-973932308, 479470107, -790332482, -985981536]
    );
}
