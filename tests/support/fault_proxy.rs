//! An HTTP proxy on loopback, only for injecting faults, and for the TLS and authentication that
//! the test node lacks.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use rustls::{ServerConfig, ServerConnection, StreamOwned};

use super::Search;

/// An HTTP request that a `FaultProxy` received, for its handler to answer or forward.
#[derive(Clone)]
pub struct Request {
    pub method: String,
    pub path: String,
    pub authorization: String,
    pub body: String,
}

impl Request {
    pub fn forward(&self) -> (u16, Vec<u8>) {
        Search::shared()
            .raw(&self.method, &self.path, self.body.as_bytes())
            .unwrap()
    }
}

/// An HTTP server in front of the shared OpenSearch node. The test's handler gives each response.
pub struct FaultProxy {
    pub port: u16,
    /// It refuses a longer request by its head alone, and hangs up, as real proxies may.
    pub body_bytes_max: Arc<AtomicUsize>,
    closed: Arc<AtomicBool>,
}

type Handler = dyn Fn(&Request) -> (u16, Vec<u8>) + Send + Sync;

fn serve(stream: impl Read + Write, handle: &Handler, bytes_max: &AtomicUsize) -> Option<()> {
    let mut stream = BufReader::new(stream);
    loop {
        let head: Vec<String> = stream
            .by_ref()
            .lines()
            .map_while(Result::ok)
            .take_while(|line| !line.is_empty())
            .collect();
        let header = |name: &str| {
            head.iter()
                .find_map(|line| line.strip_prefix(name))
                .unwrap_or_default()
                .to_string()
        };
        let (mut words, mut body) = (
            head.first()?.split(' '),
            vec![0; header("content-length: ").parse().unwrap_or(0)],
        );
        if body.len() > bytes_max.load(SeqCst) {
            let refusal = b"HTTP/1.1 413 -\r\nconnection: close\r\ncontent-length: 0\r\n\r\n";
            return stream.get_mut().write_all(refusal).ok();
        }
        stream.read_exact(&mut body).ok()?;
        if header("content-encoding: ") == "gzip" {
            let compressed = std::mem::take(&mut body);
            let mut decoder = flate2::read::GzDecoder::new(&compressed[..]);
            decoder.read_to_end(&mut body).ok()?;
        }
        let (method, path) = (words.next()?.into(), words.next()?.into());
        let (status, answer) = handle(&Request {
            method,
            path,
            authorization: header("authorization: "),
            body: String::from_utf8(body).ok()?,
        });
        let head = format!(
            "HTTP/1.1 {status} -\r\ncontent-length: {}\r\n\r\n",
            answer.len()
        );
        stream
            .get_mut()
            .write_all(&[head.as_bytes(), &answer].concat())
            .and_then(|()| stream.get_mut().flush())
            .ok()?;
    }
}

impl FaultProxy {
    pub fn new(
        tls: Option<ServerConfig>,
        handle: impl Fn(&Request) -> (u16, Vec<u8>) + Send + Sync + 'static,
    ) -> Self {
        let (listener, closed) = (
            TcpListener::bind("127.0.0.1:0").unwrap(),
            Arc::<AtomicBool>::default(),
        );
        let bytes_max = Arc::new(AtomicUsize::new(usize::MAX));
        let fault_proxy = Self {
            body_bytes_max: bytes_max.clone(),
            port: listener.local_addr().unwrap().port(),
            closed: closed.clone(),
        };
        let (tls, handle) = (tls.map(Arc::new), Arc::new(handle));
        std::thread::spawn(move || {
            for socket in listener
                .incoming()
                .flatten()
                .take_while(|_| !closed.load(SeqCst))
            {
                let (tls, handle) = (tls.clone(), handle.clone());
                let bytes_max = bytes_max.clone();
                std::thread::spawn(move || match tls {
                    Some(tls) => serve(
                        StreamOwned::new(ServerConnection::new(tls).unwrap(), socket),
                        &*handle,
                        &bytes_max,
                    ),
                    None => serve(socket, &*handle, &bytes_max),
                });
            }
        });
        fault_proxy
    }

    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }
}

impl Drop for FaultProxy {
    fn drop(&mut self) {
        self.closed.store(true, SeqCst);
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}
