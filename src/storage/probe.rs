//! Whether this process may use io_uring.

use std::panic::resume_unwind;
use std::{io, thread};

use io_uring::{IoUring, Probe, opcode};

/// Sets up a ring and checks that it knows the operations on files. A seccomp filter, a sysctl or
/// an old kernel makes it fail.
pub(crate) fn probe_uring() -> io::Result<()> {
    on_passing_thread(probe)
}

/// Runs `set_up` on a thread of its own. When a ring is torn down, the kernel interrupts each thread
/// that used it, and the next blocking call of the user's thread could fail with `EINTR`.
pub(super) fn on_passing_thread<T: Send>(
    set_up: impl FnOnce() -> io::Result<T> + Send,
) -> io::Result<T> {
    thread::scope(|scope| {
        let thread = thread::Builder::new().name("rondel-setup".into());
        thread.spawn_scoped(scope, set_up)?.join().unwrap_or_else(|panic| resume_unwind(panic))
    })
}

fn probe() -> io::Result<()> {
    let ring = IoUring::new(2)?;
    let mut probe = Probe::new();
    ring.submitter().register_probe(&mut probe)?;
    ring.submit()?;
    // `Tee` stands for Linux 5.8, which glommio needs.
    let needed = [opcode::Read::CODE, opcode::Write::CODE, opcode::Fsync::CODE, opcode::Tee::CODE];
    if needed.into_iter().all(|code| probe.is_supported(code)) {
        Ok(())
    } else {
        Err(io::Error::new(io::ErrorKind::Unsupported, "the kernel's io_uring is too old"))
    }
}
