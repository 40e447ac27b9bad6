//! A connection's bytes in each direction. Buffers are borrowed from the core only while in use.

use std::collections::VecDeque;
use std::io;
use std::os::fd::BorrowedFd;

use rustix::buffer::spare_capacity;
use rustix::net::{RecvFlags, SendFlags, recv, send};

use crate::server::driver::{OffsetBuffer, SEND_BYTES_MAX};
use crate::server::growth::{DOUBLING_BYTES_MAX, append, reserve};
use crate::server::pool::{Pool, is_worth_keeping_whole};
use crate::server::session::OUTPUT_BYTES_PER_TURN;
use crate::server::tls::Tls;

/// Bytes that were received and not yet consumed, in one piece.
#[derive(Default)]
pub(super) struct Input(OffsetBuffer);

impl Input {
    #[inline(always)]
    pub(super) fn bytes(&self) -> &[u8] {
        self.0.rest()
    }

    #[inline(always)]
    pub(super) fn is_empty(&self) -> bool {
        self.0.buffer.is_empty()
    }

    #[inline(always)]
    pub(super) fn held_bytes(&self) -> usize {
        self.0.buffer.capacity()
    }

    #[inline]
    pub(super) fn append(&mut self, bytes: &[u8], pool: &mut Pool) {
        if bytes.is_empty() {
            return;
        }
        if self.is_empty() {
            self.0.buffer = pool.take();
        } else if self.0.start >= self.bytes().len() {
            self.compact();
        }
        append(&mut self.0.buffer, bytes);
    }

    /// Reads the `len` bytes that wait in `socket`, and perhaps more, with no copy in between.
    /// The input is likely to reach `expected_bytes`. Returns how many bytes came.
    pub(super) fn receive(
        &mut self,
        socket: BorrowedFd<'_>,
        len: usize,
        expected_bytes: usize,
        pool: &mut Pool,
    ) -> usize {
        if self.is_empty() {
            self.0.buffer = pool.take_large(expected_bytes.max(len)).unwrap_or_else(|| pool.take());
        } else if self.0.start >= self.bytes().len() {
            self.compact();
        }
        let buffer = &mut self.0.buffer;
        pool.grow_if_able(buffer, len);
        reserve(buffer, len);
        // The driver finds any error again, and reports it.
        let received = recv(socket, spare_capacity(buffer), RecvFlags::DONTWAIT);
        self.consume(0, pool);
        received.map_or(0, |(len, _)| len)
    }

    pub(super) fn consume(&mut self, len: usize, pool: &mut Pool) {
        self.0.start += len;
        if self.bytes().is_empty() {
            pool.give(std::mem::take(&mut self.0).buffer);
        } else if len >= DOUBLING_BYTES_MAX {
            // The start of the next request must not keep the buffer of a large one.
            self.trim(pool);
        }
    }

    fn compact(&mut self) {
        self.0.buffer.drain(..std::mem::take(&mut self.0.start));
    }

    /// Frees the room that a borrowed buffer has beyond need.
    pub(super) fn trim(&mut self, pool: &mut Pool) {
        if self.held_bytes() > 4 * self.bytes().len() {
            let exact = OffsetBuffer { buffer: self.bytes().to_vec(), start: 0 };
            pool.give(std::mem::replace(&mut self.0, exact).buffer);
        }
    }
}

/// Replies that have not been handed to the driver.
#[derive(Default)]
pub(super) struct Outbox {
    /// Oldest first. All come before `filling`.
    full: VecDeque<OffsetBuffer>,
    full_bytes: usize,
    full_capacity: usize,
    follows_direct_send: bool,
    filling: Vec<u8>,
}

impl Outbox {
    #[inline(always)]
    pub(super) fn len(&self) -> usize {
        self.full_bytes + self.filling.len()
    }

    #[inline(always)]
    pub(super) fn held_bytes(&self) -> usize {
        self.full_capacity + self.filling.capacity()
    }

    /// Whether the oldest bytes may be the rest of a reply.
    pub(super) fn is_begun(&self) -> bool {
        self.follows_direct_send || self.full.front().is_some_and(|output| output.start > 0)
    }

    /// Notes that the session has sent what came before the bytes that it left here.
    pub(super) fn note_begun(&mut self) {
        self.follows_direct_send = self.len() > 0;
    }

    /// Lets `write` append to a buffer that is shorter than [`OUTPUT_BYTES_PER_TURN`].
    #[inline(always)]
    pub(super) fn write<T>(
        &mut self,
        pool: &mut Pool,
        write: impl FnOnce(&mut Vec<u8>, &mut Pool) -> T,
    ) -> T {
        if self.filling.capacity() == 0 {
            self.filling = pool.take();
        }
        let result = write(&mut self.filling, pool);
        if self.filling.is_empty() {
            pool.give(std::mem::take(&mut self.filling));
        } else if self.filling.len() >= OUTPUT_BYTES_PER_TURN {
            self.seal();
        }
        result
    }

    #[cold]
    fn seal(&mut self) {
        let mut buffer = std::mem::take(&mut self.filling);
        if !(is_worth_keeping_whole(&buffer) && self.full.is_empty()) {
            buffer.shrink_to_fit();
        }
        self.full_bytes += buffer.len();
        self.full_capacity += buffer.capacity();
        self.full.push_back(OffsetBuffer { buffer, start: 0 });
    }

    /// The oldest bytes.
    #[inline]
    pub(super) fn pop(&mut self) -> Option<OffsetBuffer> {
        self.follows_direct_send = false;
        if let Some(output) = self.full.pop_front() {
            self.full_bytes -= output.rest().len();
            self.full_capacity -= output.buffer.capacity();
            return Some(output);
        }
        (!self.filling.is_empty())
            .then(|| OffsetBuffer { buffer: std::mem::take(&mut self.filling), start: 0 })
    }

    /// The records for some of the oldest bytes, and any that `tls` has of its own. Encrypting only
    /// now keeps each step short.
    pub(super) fn pop_encrypted(
        &mut self,
        tls: &mut Tls,
        pool: &mut Pool,
    ) -> io::Result<Option<OffsetBuffer>> {
        let plain = self.pop().unwrap_or_default();
        let mut records = pool.take();
        let len = plain.rest().len().min(OUTPUT_BYTES_PER_TURN);
        tls.encrypt(&plain.rest()[..len], &mut records)?;
        self.finish_with(plain, len, pool);
        if records.is_empty() {
            pool.give(records);
            return Ok(None);
        }
        Ok(Some(OffsetBuffer { buffer: records, start: 0 }))
    }

    /// Sends some of the oldest bytes without blocking, and returns how many.
    pub(super) fn send(&mut self, socket: BorrowedFd<'_>, pool: &mut Pool) -> usize {
        let was_begun = self.follows_direct_send;
        let Some(output) = self.pop() else { return 0 };
        let bytes = &output.rest()[..output.rest().len().min(SEND_BYTES_MAX)];
        let sent = send(socket, bytes, SendFlags::DONTWAIT | SendFlags::NOSIGNAL).unwrap_or(0);
        self.finish_with(output, sent, pool);
        self.follows_direct_send = was_begun && sent == 0;
        sent
    }

    /// Drops the next `len` bytes of a buffer from [`Outbox::pop`], and takes back the rest.
    fn finish_with(&mut self, mut output: OffsetBuffer, len: usize, pool: &mut Pool) {
        output.start += len;
        if output.rest().is_empty() {
            return pool.give(output.buffer);
        }
        self.full_bytes += output.rest().len();
        self.full_capacity += output.buffer.capacity();
        self.full.push_front(output);
    }
}
