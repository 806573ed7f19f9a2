//! The wire limit: a reader that asks for what pgwake does, reads in batches, and only counts.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

/// How reads are batched: a read of fewer than `bytes` is followed by the `pause`.
#[derive(Clone, Copy)]
pub struct Batching {
    window_bytes: Option<usize>,
    bytes: usize,
    pause: Duration,
}

/// Which is faster depends on the size of the messages, so the limit is the best of them.
pub const BATCHINGS: [Batching; 2] = [
    Batching {
        window_bytes: Some(32 << 10),
        bytes: 16 << 10,
        pause: Duration::from_millis(15),
    },
    Batching {
        window_bytes: None,
        bytes: 64 << 10,
        pause: Duration::from_micros(500),
    },
];

fn framed(tag: &[u8], body: &[u8]) -> Vec<u8> {
    [tag, &(body.len() as u32 + 4).to_be_bytes(), body].concat()
}

/// Returns the number of row changes up to the marker `end`.
pub fn discard(port: u16, slot: &str, batching: Batching) -> u64 {
    let mut socket = TcpStream::connect(("127.0.0.1", port)).unwrap();
    if let Some(bytes) = batching.window_bytes {
        socket2::SockRef::from(&socket)
            .set_recv_buffer_size(bytes)
            .unwrap();
    }
    let start = format!(
        "START_REPLICATION SLOT {slot} LOGICAL 0/0 (proto_version '2', streaming 'on', \
         publication_names 'everything')\0"
    );
    let login = b"\0\x03\0\0user\0postgres\0replication\0database\0options\0-c \
                  logical_decoding_work_mem=4MB -c wal_sender_timeout=0\0\0";
    socket
        .write_all(&[framed(b"", login), framed(b"Q", start.as_bytes())].concat())
        .unwrap();
    let (mut buffer, mut filled, mut changes) = (vec![0; 1 << 20], 0, 0);
    loop {
        let bytes = socket.read(&mut buffer[filled..]).unwrap();
        assert!(bytes > 0);
        let mut rest = &buffer[..filled + bytes];
        while let Some((message, after)) = rest.get(1..5).and_then(|length| {
            rest.split_at_checked(1 + u32::from_be_bytes(length.try_into().unwrap()) as usize)
        }) {
            assert_ne!(message[0], b'E', "{}", String::from_utf8_lossy(message));
            // XLogData has the pgoutput message at byte 30.
            changes += u64::from(
                message[0] == b'd' && message[5] == b'w' && b"IUD".contains(&message[30]),
            );
            if message.ends_with(b"t\0\0\0\x03end") {
                return changes;
            }
            rest = after;
        }
        let (left, end) = (rest.len(), filled + bytes);
        buffer.copy_within(end - left..end, 0);
        filled = left;
        if bytes < batching.bytes {
            std::thread::sleep(batching.pause);
        }
    }
}
