//! A loopback proxy, only for injecting faults.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

/// A TCP proxy to a loopback port, whose connections a test can cut, stall or leave half open.
pub struct Proxy {
    pub port: u16,
    state: Arc<State>,
}

#[derive(Default)]
struct State {
    accepted: AtomicU64,
    /// Connections up to this number no longer forward anything, and stay open.
    frozen: AtomicU64,
    /// Connections up to this number are closed.
    cut: AtomicU64,
    stalled: AtomicBool,
    closed: AtomicBool,
}

impl Proxy {
    pub fn new(target_port: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let proxy = Self {
            port: listener.local_addr().unwrap().port(),
            state: Arc::default(),
        };
        let state = proxy.state.clone();
        std::thread::spawn(move || {
            for client in listener
                .incoming()
                .flatten()
                .take_while(|_| !state.closed.load(SeqCst))
            {
                let Ok(server) = TcpStream::connect(("127.0.0.1", target_port)) else {
                    continue;
                };
                let number = state.accepted.fetch_add(1, SeqCst) + 1;
                for (from, to) in [(&client, &server), (&server, &client)] {
                    let (from, to, state) = (
                        from.try_clone().unwrap(),
                        to.try_clone().unwrap(),
                        state.clone(),
                    );
                    std::thread::spawn(move || forward(from, to, number, &state));
                }
            }
        });
        proxy
    }

    /// Closes every present connection.
    pub fn cut(&self) {
        self.state
            .cut
            .store(self.state.accepted.load(SeqCst), SeqCst);
    }

    /// Holds all traffic back for a while.
    pub fn stall(&self, time: Duration) {
        self.state.stalled.store(true, SeqCst);
        std::thread::sleep(time);
        self.state.stalled.store(false, SeqCst);
    }

    /// Leaves every present connection half open. New ones work.
    pub fn freeze(&self) {
        self.state
            .frozen
            .store(self.state.accepted.load(SeqCst), SeqCst);
    }
}

fn forward(mut from: TcpStream, mut to: TcpStream, number: u64, state: &State) {
    let mut buffer = [0; 16 << 10];
    let _ = to.set_nodelay(true);
    loop {
        let length = from.read(&mut buffer).unwrap_or(0);
        let is_over = || state.closed.load(SeqCst) || number <= state.cut.load(SeqCst);
        while (number <= state.frozen.load(SeqCst) || state.stalled.load(SeqCst)) && !is_over() {
            std::thread::sleep(Duration::from_millis(50));
        }
        if length == 0 || is_over() || to.write_all(&buffer[..length]).is_err() {
            let _ = to.shutdown(Shutdown::Both);
            return;
        }
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.state.closed.store(true, SeqCst);
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}
