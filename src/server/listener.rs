//! Opening a listening socket.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener};
use std::time::{Duration, Instant};

use socket2::{Domain, Socket, TcpKeepalive, Type};

use super::traffic::Protocol;
use crate::error::{Error, Result};

/// The kernel lowers this to `net.core.somaxconn`.
const BACKLOG: i32 = 65535;
/// A process that was killed can hold its port for a moment, while the kernel tears it down.
const BIND_PATIENCE: Duration = Duration::from_secs(1);
const BIND_RETRY: Duration = Duration::from_millis(10);
/// A peer that vanished without a word is noticed after about this long, and a minute more.
const KEEPALIVE_IDLE: Duration = Duration::from_secs(240);
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(20);
const KEEPALIVE_PROBES: u32 = 3;

pub(super) struct Listener {
    pub(super) socket: TcpListener,
    pub(super) protocol: Protocol,
    pub(super) addr: SocketAddr,
}

impl Listener {
    pub(super) fn bind(protocol: Protocol, addr: SocketAddr) -> Result<Self> {
        let give_up = Instant::now() + BIND_PATIENCE;
        let bound = loop {
            match listen(addr) {
                Err(error) if error.kind() == ErrorKind::AddrInUse && Instant::now() < give_up => {
                    std::thread::sleep(BIND_RETRY);
                }
                bound => break bound,
            }
        };
        let name = protocol.name().to_uppercase();
        bound
            .and_then(|socket| Ok(Self { addr: socket.local_addr()?, socket, protocol }))
            .map_err(Error::io(format!("listen for {name} on {addr}")))
    }
}

/// `SO_REUSEPORT` is not set, so a second server on the port fails in place of sharing it.
fn listen(addr: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(addr), Type::STREAM.nonblocking(), None)?;
    socket.set_reuse_address(true)?;
    // Accepted sockets inherit these two.
    socket.set_tcp_nodelay(true)?;
    let keepalive = TcpKeepalive::new().with_time(KEEPALIVE_IDLE).with_interval(KEEPALIVE_INTERVAL);
    socket.set_tcp_keepalive(&keepalive.with_retries(KEEPALIVE_PROBES))?;
    socket.bind(&addr.into())?;
    socket.listen(BACKLOG)?;
    Ok(socket.into())
}
