//! Noticing that a connection's client runs on the very CPU that serves it.
//!
//! The two then take turns, a time slice at a time, while another CPU may be idle. The owner is pinned
//! and the client may not want to move, so the connection does: any core can serve any key.

use std::os::fd::BorrowedFd;
use std::time::{Duration, Instant};

use rustix::net::sockopt::socket_incoming_cpu;
use socket2::SockRef;

use super::core_context::CoreContext;
use crate::runtime::{Cpu, ShardId};

/// A connection that ends after so few turns is not worth moving.
const TURNS_BEFORE_FIRST_CHECK: u8 = 4;
/// Both must pass between checks, which keeps moving cheap when clients are on every CPU.
const TURNS_PER_CHECK: u8 = 32;
const CHECK_INTERVAL: Duration = Duration::from_millis(20);

pub(super) struct Migration {
    turns_until_check: u8,
    check_at: Instant,
    /// While there is one, the connection reads no more, and moves there once it is between requests.
    pub(super) destination: Option<ShardId>,
}

impl Migration {
    pub(super) fn new(now: Instant) -> Self {
        Self { turns_until_check: TURNS_BEFORE_FIRST_CHECK, check_at: now, destination: None }
    }

    /// Whether the next turn that is counted will have a check.
    #[inline]
    pub(super) fn is_check_next(&self, now: Instant) -> bool {
        self.turns_until_check <= 1 && now >= self.check_at
    }

    /// Counts a turn in which requests are answered. Returns whether to look for the client now.
    #[inline]
    pub(super) fn is_check_due(&mut self, now: Instant) -> bool {
        let is_due = self.is_check_next(now);
        self.turns_until_check = self.turns_until_check.saturating_sub(1);
        if is_due {
            self.turns_until_check = TURNS_PER_CHECK;
            self.check_at = now + CHECK_INTERVAL;
        }
        is_due
    }

    /// Picks a destination if the client of `socket` is on the CPU of `core`.
    #[cold]
    pub(super) fn check(&mut self, socket: Option<BorrowedFd<'_>>, core: &CoreContext) {
        let place = socket.zip(core.cpu());
        self.destination = core
            .other_core()
            .filter(|_| place.is_some_and(|(socket, cpu)| has_client_on(socket, cpu)));
    }
}

/// Whether the last bytes on `socket` came from a process on `cpu`. A packet from this machine is
/// received on the CPU that sends it. One from another machine has no sender to compete with, so its
/// connection never moves.
fn has_client_on(socket: BorrowedFd<'_>, cpu: Cpu) -> bool {
    let is_local = || {
        let socket = SockRef::from(&socket);
        let peer = socket.peer_addr().ok()?.as_socket()?.ip().to_canonical();
        Some(
            peer.is_loopback()
                || peer == socket.local_addr().ok()?.as_socket()?.ip().to_canonical(),
        )
    };
    socket_incoming_cpu(socket).is_ok_and(|incoming| incoming as usize == cpu.0)
        && is_local() == Some(true)
}
