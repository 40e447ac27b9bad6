//! System calls that a container's filter refuses.

use libc::{c_long, sock_filter, sock_fprog};

use crate::harness::{assert_keys, assert_works, checked, durable, restricted, write_keys};
use crate::support::Launch;

const IO_URING: [c_long; 3] =
    [libc::SYS_io_uring_setup, libc::SYS_io_uring_enter, libc::SYS_io_uring_register];

/// Makes each of `calls` fail with `errno` in the server.
fn refusing(launch: Launch, calls: &[c_long], errno: i32) -> Launch {
    let step = |code: u32, jf, k| sock_filter { code: code as u16, jt: 0, jf, k };
    // The call's number is the first word of what a filter is given.
    let mut program = vec![step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0)];
    for &call in calls {
        program.push(step(libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K, 1, call as u32));
        program.push(step(libc::BPF_RET, 0, libc::SECCOMP_RET_ERRNO | errno as u32));
    }
    program.push(step(libc::BPF_RET, 0, libc::SECCOMP_RET_ALLOW));
    let install = move || {
        rustix::thread::set_no_new_privs(true)?;
        let filter = sock_fprog { len: program.len() as u16, filter: program.as_ptr().cast_mut() };
        // SAFETY: the kernel only reads `filter` and the program, which both outlive the call.
        checked(unsafe { libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &filter) })
    };
    // SAFETY: it makes two system calls and nothing else.
    unsafe { restricted(launch, install) }
}

#[test]
fn without_io_uring_it_falls_back_and_says_so() {
    for (errno, disk) in [(libc::EPERM, "none"), (libc::EPERM, "64mb"), (libc::ENOSYS, "none")] {
        let server = assert_works(&refusing(durable(&["--disk", disk]), &IO_URING, errno));
        assert_eq!(server.summary_field("io"), "portable");
        assert!(server.log().contains("io_uring"));
    }
}

#[test]
fn a_filter_that_refuses_only_part_of_io_uring_is_noticed_at_start() {
    for call in IO_URING {
        assert_works(&refusing(durable(&[]), &[call], libc::EPERM));
    }
}

#[test]
fn insisting_on_io_uring_is_a_clear_error() {
    for launch in [Launch::new(&["--io", "uring"]), durable(&["--io", "uring"])] {
        let log = refusing(launch, &IO_URING, libc::EPERM).refusal();
        assert!(log.contains("io_uring") && !log.contains("panicked"), "{log}");
    }
}

#[test]
fn files_written_through_io_uring_are_read_without_it() {
    let launch = durable(&[]);
    write_keys(&launch.start(), 0..100);
    assert_keys(&refusing(launch, &IO_URING, libc::EPERM).start(), 0..100);
}

#[test]
fn owners_that_cannot_be_pinned_run_unpinned() {
    let server = assert_works(&refusing(durable(&[]), &[libc::SYS_sched_setaffinity], libc::EPERM));
    assert!(server.log().contains("runs unpinned"));
}

#[test]
fn optional_system_calls_are_optional() {
    let calls = [libc::SYS_membarrier, libc::SYS_madvise, libc::SYS_fallocate];
    assert_works(&refusing(durable(&[]), &calls, libc::ENOSYS));
}
