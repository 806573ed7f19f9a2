//! Reads a backlog in fewer, larger reads. The server sends each message by itself, and a reader
//! that is always waiting costs it a packet and a wake-up each time.

use std::time::Duration;

use socket2::SockRef;
use tokio::net::TcpStream;

const LOCAL_WINDOW_BYTES: usize = 32 << 10;
/// Messages of this size fill their packets, and a pause would only leave the server waiting.
const LARGE_MESSAGE_BYTES: usize = 1 << 10;

/// Paces the reading of a backlog: a read of fewer `bytes` is followed by the `pause`.
#[derive(Clone, Copy)]
pub struct ReadCoalescing {
    bytes: usize,
    pause: Duration,
}

impl ReadCoalescing {
    pub const USUAL: Self = Self {
        bytes: 64 << 10,
        pause: Duration::from_micros(500),
    };
    const LOCAL: Self = Self {
        bytes: 16 << 10,
        pause: Duration::from_millis(15),
    };

    /// Chooses the pacing for a socket. On one host the sender also pays for the receiving of each
    /// packet, which is over half of its work. A small window that stays shut for a while has its
    /// kernel gather the messages. Across a network that would cap the rate.
    pub(super) fn arrange(socket: &TcpStream) -> std::io::Result<Self> {
        if socket.peer_addr()?.ip() != socket.local_addr()?.ip() {
            return Ok(Self::USUAL);
        }
        SockRef::from(socket)
            .set_recv_buffer_size(LOCAL_WINDOW_BYTES)
            .map(|()| Self::LOCAL)
    }

    /// Pauses, if need be, after a read of `bytes` in which so many `messages` ended.
    pub async fn after(self, bytes: usize, messages: usize) {
        match self.pause {
            _ if bytes >= self.bytes || bytes >= messages * LARGE_MESSAGE_BYTES => {}
            // Tokio's timer is too coarse for this, and nothing else on the thread is so urgent.
            short if short < Duration::from_millis(1) => std::thread::sleep(short),
            long => tokio::time::sleep(long).await,
        }
    }
}
