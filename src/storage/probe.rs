//! Whether this process may use io_uring.

use std::io;

use io_uring::{IoUring, Probe, opcode};

/// Sets up a ring and checks that it knows the operations on files. A seccomp filter, a sysctl or
/// an old kernel makes it fail.
pub(crate) fn probe_uring() -> io::Result<()> {
    // When a ring is torn down, the kernel interrupts each thread that used it. The caller's next
    // blocking call could fail with `EINTR`, so it is not the caller's thread that does this.
    let thread = std::thread::Builder::new().name("rondel-probe".into()).spawn(probe)?;
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

fn probe() -> io::Result<()> {
    let ring = IoUring::new(2)?;
    let mut probe = Probe::new();
    ring.submitter().register_probe(&mut probe)?;
    ring.submit()?;
    let needed = [opcode::Read::CODE, opcode::Write::CODE, opcode::Fsync::CODE];
    if needed.into_iter().all(|code| probe.is_supported(code)) {
        Ok(())
    } else {
        Err(io::Error::new(io::ErrorKind::Unsupported, "the kernel's io_uring is too old"))
    }
}
