//! A connection that is made again when it has been lost, as a long repl session needs.

use std::io;

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::endpoint::Endpoint;
use super::stream::Stream;
use crate::cli::failure::Result;

pub(super) struct Link {
    pub(super) endpoint: Endpoint,
    connect: fn(&Endpoint) -> Result<Stream>,
    stream: Option<Stream>,
}

/// Whether the server has hung up since its last reply.
fn is_lost(stream: &Stream) -> bool {
    let mut watched = [PollFd::new(stream.socket(), PollFlags::RDHUP)];
    poll(&mut watched, Some(&Timespec::default())).is_ok_and(|ready| ready > 0)
}

impl Link {
    pub(super) fn open(
        endpoint: Endpoint,
        connect: fn(&Endpoint) -> Result<Stream>,
    ) -> Result<Self> {
        Ok(Self { stream: Some(connect(&endpoint)?), endpoint, connect })
    }

    /// A request that fails is not repeated, since it may have been carried out.
    pub(super) fn with_stream<T>(
        &mut self,
        request: impl FnOnce(&mut Stream) -> io::Result<T>,
    ) -> Result<T> {
        let mut stream = match self.stream.take() {
            Some(stream) if !is_lost(&stream) => stream,
            _ => (self.connect)(&self.endpoint)?,
        };
        let reply = request(&mut stream).map_err(|error| self.endpoint.failure(error))?;
        self.stream = Some(stream);
        Ok(reply)
    }

    /// Lets replies take as long as they like, until [`Link::hang_up`].
    pub(super) fn lift_timeout(&mut self) -> Result<()> {
        self.with_stream(|stream| stream.socket().set_read_timeout(None))
    }

    pub(super) fn hang_up(&mut self) {
        self.stream = None;
    }
}
