//! Two clients: ureq, as users have, and a bare socket for what no library would send.

use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};

use ureq::http::{HeaderMap, HeaderName, Request};

use crate::support::{Launch, PATIENCE, Server};

/// `auto` is io_uring wherever the tests may use it, which a test in `lifecycle` checks.
pub const DRIVERS: [&str; 2] = ["auto", "portable"];

/// Two shards even on one CPU, so that about half of all writes go to another core.
pub fn launch(flags: &[&str]) -> Launch {
    let cpus = core_affinity::get_core_ids().expect("an affinity mask");
    let cpus = format!("{},{}", cpus[0].id, cpus[cpus.len() - 1].id);
    Launch::new(&["--memory", "128MiB", "--cpus", &cpus, "--shards", "2"]).flags(flags)
}

pub fn on_both_drivers(flags: &[&str], test: impl Fn(&mut Server)) {
    for io in DRIVERS {
        eprintln!("--io {io}");
        let mut server = launch(flags).flags(["--io", io]).start();
        test(&mut server);
        server.stop();
    }
}

/// Bytes that do not compress, and differ for each `seed`.
pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
}

impl Reply {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| value.to_str().unwrap())
    }

    pub fn text(&self) -> &str {
        std::str::from_utf8(&self.body).unwrap()
    }

    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        assert_eq!(self.header("content-type"), Some("application/json"));
        serde_json::from_slice(&self.body).unwrap()
    }

    #[track_caller]
    pub fn assert_error(&self, status: u16, words: &str) {
        assert_eq!(self.status, status, "{}", String::from_utf8_lossy(&self.body));
        assert!(self.json()["error"].as_str().unwrap().contains(words), "{}", self.text());
    }
}

pub struct Http {
    agent: ureq::Agent,
    addr: SocketAddr,
}

impl Http {
    pub fn to(server: &Server) -> Self {
        Self::at(server.http())
    }

    pub fn at(addr: SocketAddr) -> Self {
        let config = ureq::Agent::config_builder()
            .http_status_as_error(false)
            .proxy(None)
            .max_response_header_size(1 << 20)
            .timeout_global(Some(PATIENCE));
        Self { agent: config.build().into(), addr }
    }

    #[track_caller]
    pub fn send(&self, method: &str, path: &str, headers: &[(&str, &str)], body: &[u8]) -> Reply {
        let request = Request::builder().method(method).uri(format!("http://{}{path}", self.addr));
        let request = headers.iter().fold(request, |it, (name, value)| it.header(*name, *value));
        let response = match method {
            "PUT" | "POST" => self.agent.run(request.body(body).unwrap()),
            _ => self.agent.run(request.body(()).unwrap()),
        };
        let (head, mut body) = response.unwrap().into_parts();
        let body = body.with_config().limit(u64::MAX).read_to_vec().unwrap();
        Reply { status: head.status.as_u16(), headers: head.headers, body }
    }

    #[track_caller]
    pub fn call(&self, method: &str, path: &str) -> Reply {
        self.send(method, path, &[], b"")
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Reply {
        self.call("GET", path)
    }

    #[track_caller]
    pub fn put(&self, path: &str, value: impl AsRef<[u8]>) -> Reply {
        self.send("PUT", path, &[], value.as_ref())
    }

    /// The sum of the samples in `/metrics` whose name and labels start with `series`.
    #[track_caller]
    pub fn metric(&self, series: &str) -> f64 {
        let page = self.get("/metrics");
        let samples = page.text().lines().filter(|line| {
            line.strip_prefix(series).is_some_and(|rest| rest.starts_with([' ', '{', ',']))
        });
        let values = samples.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap());
        values.reduce(|sum, value| sum + value).unwrap_or_else(|| panic!("no sample of {series}"))
    }

    /// Stores and reads a value, as a well-behaved client does while others misbehave.
    #[track_caller]
    pub fn assert_served(&self) {
        let value = noise(fastrand::u64(..), 100);
        assert_eq!(self.put("/v1/kv/well-behaved", &value).status, 201);
        assert_eq!(self.get("/v1/kv/well-behaved").body, value);
    }
}

pub struct Raw<S = TcpStream>(pub BufReader<S>);

impl Raw {
    #[track_caller]
    pub fn to(addr: SocketAddr) -> Self {
        Self(BufReader::new(connect(addr)))
    }

    pub fn socket(&self) -> &TcpStream {
        self.0.get_ref()
    }
}

#[track_caller]
pub fn connect(addr: SocketAddr) -> TcpStream {
    let stream = TcpStream::connect(addr).unwrap();
    stream.set_nodelay(true).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.set_write_timeout(Some(PATIENCE)).unwrap();
    stream
}

impl<S: Read + Write> Raw<S> {
    #[track_caller]
    pub fn send(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.0.get_mut().write_all(bytes.as_ref()).unwrap();
        self
    }

    #[track_caller]
    pub fn line(&mut self) -> String {
        let mut line = String::new();
        self.0.read_line(&mut line).unwrap();
        line.strip_suffix("\r\n").unwrap_or_else(|| panic!("not a line: {line:?}")).to_owned()
    }

    /// A reply without its body.
    #[track_caller]
    pub fn head(&mut self) -> Reply {
        let status = self.line().strip_prefix("HTTP/1.1 ").unwrap()[..3].parse().unwrap();
        let mut headers = HeaderMap::new();
        while let Some((name, value)) = self.line().split_once(": ") {
            headers.append(name.parse::<HeaderName>().unwrap(), value.parse().unwrap());
        }
        Reply { status, headers, body: Vec::new() }
    }

    #[track_caller]
    pub fn reply(&mut self) -> Reply {
        let head = self.head();
        let mut body = vec![0; head.header("content-length").map_or(0, |it| it.parse().unwrap())];
        self.0.read_exact(&mut body).unwrap();
        Reply { body, ..head }
    }

    /// All that comes until the server closes or resets the connection.
    #[track_caller]
    pub fn rest(&mut self) -> Vec<u8> {
        let mut rest = Vec::new();
        if let Err(error) = self.0.read_to_end(&mut rest) {
            assert_eq!(error.kind(), ErrorKind::ConnectionReset);
        }
        rest
    }

    #[track_caller]
    pub fn assert_closed(&mut self) {
        assert_eq!(String::from_utf8_lossy(&self.rest()), "");
    }
}

pub fn get(key: &str) -> String {
    format!("GET /v1/kv/{key} HTTP/1.1\r\nHost: test\r\n\r\n")
}

pub fn put_head(key: &str, len: usize) -> String {
    format!("PUT /v1/kv/{key} HTTP/1.1\r\nHost: test\r\nContent-Length: {len}\r\n\r\n")
}

pub fn put(key: &str, value: &[u8]) -> Vec<u8> {
    [put_head(key, value.len()).as_bytes(), value].concat()
}

/// The start of a RESP `SET`, up to its value of `len` bytes.
pub fn set_head(key: &str, len: usize) -> String {
    format!("*3\r\n$3\r\nSET\r\n${}\r\n{key}\r\n${len}\r\n", key.len())
}
