//! Serves `/metrics`, one request for each connection, within fixed limits.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Context;
use frcache_operator::prometheus;

use super::status::{self, Scope};
use crate::daemon::Shared;
use crate::quota::Quota;

const MAX_CONNECTIONS: usize = 32;
const MAX_HEAD_BYTES: usize = 16 << 10;

/// How long a scraper has to send its request, and to take each part of the answer.
const PATIENCE: Duration = Duration::from_secs(5);

pub(crate) fn listen(address: SocketAddr) -> anyhow::Result<TcpListener> {
    TcpListener::bind(address)
        .with_context(|| format!("metrics_listen: cannot listen on {address}"))
}

/// Serves until the process ends.
pub(crate) fn start(listener: TcpListener, shared: &Arc<Shared>) -> io::Result<()> {
    tracing::info!(
        "serving metrics on http://{}/metrics",
        listener.local_addr()?
    );
    let (shared, builder) = (
        Arc::clone(shared),
        thread::Builder::new().name("frcache-http".into()),
    );
    builder.spawn(move || serve(&listener, &shared)).map(drop)
}

fn serve(listener: &TcpListener, shared: &Arc<Shared>) {
    let connections = Quota::new("metrics connections", MAX_CONNECTIONS);
    for stream in listener.incoming() {
        let started = stream.and_then(|stream| {
            let ticket = connections.take(1).map_err(io::Error::other)?;
            let shared = Arc::clone(shared);
            thread::Builder::new()
                .name("frcache-scrape".into())
                .spawn(move || {
                    let _ticket = ticket;
                    // A scraper that goes away has only itself to tell.
                    let _ = answer(stream, &shared);
                })
        });
        if let Err(error) = started {
            shared
                .complaints
                .log(format_args!("cannot serve metrics: {error}"));
            // Out of descriptors, `accept` would fail again at once.
            thread::sleep(Duration::from_millis(10));
        }
    }
}

fn answer(mut stream: TcpStream, shared: &Shared) -> io::Result<()> {
    let head = read_head(&mut stream)?;
    let mut words = head.split_whitespace();
    let (method, path) = (
        words.next(),
        words.next().and_then(|target| target.split('?').next()),
    );
    let (code, body) = match (method, path) {
        (Some("GET" | "HEAD"), Some("/metrics")) => (
            "200 OK",
            prometheus(&status::gather(shared, &Scope::default())),
        ),
        (Some("GET" | "HEAD"), _) => ("404 Not Found", "The metrics are at /metrics.\n".into()),
        _ => ("405 Method Not Allowed", "Use GET.\n".into()),
    };
    let mut response = format!(
        "HTTP/1.1 {code}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n",
        body.len()
    );
    if method != Some("HEAD") {
        response += &body;
    }
    stream.set_write_timeout(Some(PATIENCE))?;
    stream.write_all(response.as_bytes())
}

fn read_head(stream: &mut TcpStream) -> io::Result<String> {
    let deadline = Instant::now() + PATIENCE;
    let (mut head, mut chunk) = (String::new(), [0; 2048]);
    while !head.contains("\r\n\r\n") && !head.contains("\n\n") {
        // A timeout of zero is an error, which ends a request that has run out of time.
        stream.set_read_timeout(Some(deadline.saturating_duration_since(Instant::now())))?;
        let len = stream.read(&mut chunk)?;
        if len == 0 || head.len() > MAX_HEAD_BYTES {
            return Err(io::ErrorKind::InvalidData.into());
        }
        head += &String::from_utf8_lossy(&chunk[..len]);
    }
    Ok(head)
}
