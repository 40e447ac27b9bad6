//! A thread's own io_uring for vectored writes.
//!
//! Glommio writes only from a buffer that it owns. The log must keep its buffers until they are durable, so
//! that would take a copy of every byte, and with long values a fifth more CPU time.

use std::io::{self, IoSlice};
use std::os::fd::{AsRawFd, BorrowedFd};

use io_uring::{IoUring, opcode, types};

pub(super) struct WriteRing(IoUring);

impl WriteRing {
    pub(super) fn new() -> io::Result<Self> {
        IoUring::new(1).map(Self)
    }

    /// Writes some or all of `slices`, and blocks until that has ended.
    pub(super) fn write_at(
        &mut self,
        file: BorrowedFd<'_>,
        slices: &[IoSlice<'_>],
        offset: u64,
    ) -> io::Result<usize> {
        let vectors = slices.as_ptr().cast::<libc::iovec>();
        let write = opcode::Writev::new(types::Fd(file.as_raw_fd()), vectors, slices.len() as u32);
        // SAFETY: an `IoSlice` is laid out as an `iovec`. The slices and the descriptor are borrowed until
        // this function returns, which it does only once the write has completed or can never be submitted.
        unsafe { self.0.submission().push(&write.offset(offset).build()) }
            .expect("the queue is empty");
        loop {
            let waited = self.0.submit_and_wait(1);
            if let Some(completion) = self.0.completion().next() {
                let result = completion.result();
                return usize::try_from(result).map_err(|_| io::Error::from_raw_os_error(-result));
            }
            if let Err(error) = waited
                && error.kind() != io::ErrorKind::Interrupted
            {
                // The write stays queued in a ring that is dropped, and so is never submitted.
                if !self.0.submission().is_empty()
                    && let Ok(fresh) = Self::new()
                {
                    *self = fresh;
                    return Err(error);
                }
                std::thread::sleep(std::time::Duration::from_millis(1));
            }
        }
    }
}
