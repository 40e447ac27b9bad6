//! Sending a long value from its ring to a socket, with no copy but the kernel's.
//!
//! Only the shard's owner can do so: any other reader learns after the copy whether it was whole.

use std::io::IoSlice;
use std::os::fd::BorrowedFd;

use rustix::net::{SendAncillaryBuffer, SendFlags, sendmsg};

use super::driver::SEND_BYTES_MAX;

/// For a shorter value, a copy costs less than a system call of its own.
pub(super) const DIRECT_VALUE_BYTES_MIN: usize = 32 << 10;

const SLICES_PER_CALL: usize = 128;

/// A socket for which nothing waits to be sent but the session's output.
pub(super) struct DirectSender<'a> {
    socket: BorrowedFd<'a>,
    pub(super) sent_bytes: usize,
    /// The socket took less than it was offered. Its error, if it has one, is left to the driver.
    is_full: bool,
}

impl<'a> DirectSender<'a> {
    pub(super) fn new(socket: BorrowedFd<'a>) -> Self {
        Self { socket, sent_bytes: 0, is_full: false }
    }

    /// Whether the socket may take more in this turn.
    pub(super) fn has_room(&self) -> bool {
        !self.is_full && self.sent_bytes < SEND_BYTES_MAX
    }

    /// Sends `out` and then `parts` without blocking, and leaves in `out` what was not sent. `grow`
    /// is told how much is about to be appended to it.
    pub(super) fn send<'p>(
        &mut self,
        out: &mut Vec<u8>,
        parts: impl Iterator<Item = &'p [u8]> + Clone,
        grow: impl FnOnce(&mut Vec<u8>, usize),
    ) {
        let sent = self.send_slices(out, parts.clone());
        let mut skipped = sent.saturating_sub(out.len());
        out.drain(..sent - skipped);
        grow(out, parts.clone().map(<[u8]>::len).sum::<usize>() - skipped);
        for part in parts {
            out.extend_from_slice(part.get(skipped..).unwrap_or_default());
            skipped = skipped.saturating_sub(part.len());
        }
    }

    /// Returns how many bytes of `first` and `rest` were sent.
    fn send_slices<'p>(&mut self, first: &[u8], mut rest: impl Iterator<Item = &'p [u8]>) -> usize {
        let before = self.sent_bytes;
        let mut slices = [IoSlice::new(first); SLICES_PER_CALL];
        let mut count = 1;
        while self.has_room() {
            for (slice, part) in slices[count..].iter_mut().zip(&mut rest) {
                *slice = IoSlice::new(part);
                count += 1;
            }
            if count == 0 {
                break;
            }
            let offered = &slices[..std::mem::take(&mut count)];
            let flags = SendFlags::DONTWAIT | SendFlags::NOSIGNAL;
            let sent = sendmsg(self.socket, offered, &mut SendAncillaryBuffer::default(), flags);
            let sent = sent.unwrap_or(0);
            self.is_full = sent < offered.iter().map(|slice| slice.len()).sum();
            self.sent_bytes += sent;
        }
        self.sent_bytes - before
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;
    use std::os::fd::AsFd;
    use std::os::unix::net::UnixStream;

    use super::*;

    #[test]
    fn what_is_sent_and_what_is_left_make_up_the_whole() {
        let mut random = fastrand::Rng::with_seed(1);
        let all: Vec<u8> = (0..1 << 20).map(|_| random.u8(..)).collect();
        let mut cuts = [0; 3];
        for _ in 0..200 {
            let (sender, mut receiver) = UnixStream::pair().unwrap();
            rustix::net::sockopt::set_socket_send_buffer_size(&sender, 64 << 10).unwrap();
            let whole = &all[..random.usize(..all.len()) >> random.u8(..5)];
            let (head, value) = whole.split_at(random.usize(..=whole.len()) >> random.u8(..8));
            let mut out = head.to_vec();
            let mut direct = DirectSender::new(sender.as_fd());
            let mut room = 0;
            direct.send(&mut out, value.chunks(random.usize(1..5000)), |_, bytes| room = bytes);
            let sent_bytes = direct.sent_bytes;
            assert_eq!(direct.has_room(), out.is_empty());
            assert_eq!(room, out.len().min(value.len()));
            drop(sender);
            let mut received = Vec::new();
            assert_eq!(receiver.read_to_end(&mut received).unwrap(), sent_bytes);
            assert!([received, out].concat() == whole);
            cuts[usize::from(sent_bytes >= head.len()) + usize::from(sent_bytes == whole.len())] +=
                1;
        }
        assert!(cuts.iter().all(|&count| count > 0), "in the head, in the value, none: {cuts:?}");
    }
}
