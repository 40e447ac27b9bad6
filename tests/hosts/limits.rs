//! Few rights and few resources.

use std::fs::{self, File, Permissions};
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::sync::LazyLock;

use rustix::process::{Resource, Rlimit, geteuid, setrlimit};

use crate::harness::{assert_keys, assert_works, checked, durable, restricted, write_keys};
use crate::support::{BINARY, Launch, proc_status, rondel};

const NOBODY: u32 = 65534;

/// Runs the server as a user with no privileges, which root has to give up first.
fn unprivileged(launch: Launch) -> Launch {
    // That user may not be able to reach the binary by its path.
    static OPEN_BINARY: LazyLock<File> = LazyLock::new(|| File::open(BINARY).unwrap());
    if !geteuid().is_root() {
        return launch;
    }
    std::os::unix::fs::chown(launch.dir(), Some(NOBODY), Some(NOBODY)).unwrap();
    let launch = launch.program([format!("/proc/self/fd/{}", OPEN_BINARY.as_raw_fd())]);
    launch.adjust(|command| _ = command.uid(NOBODY).gid(NOBODY))
}

fn limited(launch: Launch, resource: Resource, limit: u64) -> Launch {
    let limit = Rlimit { current: Some(limit), maximum: Some(limit) };
    // SAFETY: it makes one system call and nothing else.
    unsafe { restricted(launch, move || Ok(setrlimit(resource, limit)?)) }
}

#[test]
fn it_needs_no_privileges() {
    let server = assert_works(&unprivileged(durable(&[])));
    assert_ne!(proc_status(server.pid(), "Uid"), 0);
}

#[test]
fn a_directory_of_another_user_is_a_clear_error() {
    let launch = unprivileged(durable(&[]));
    fs::create_dir(launch.dir().join("data")).unwrap();
    fs::set_permissions(launch.dir().join("data"), Permissions::from_mode(0o555)).unwrap();
    let log = launch.refusal();
    assert!(log.contains("data") && log.contains("Permission denied"), "{log}");
}

#[test]
fn an_offline_command_by_root_does_not_lock_the_server_out() {
    let mut server = unprivileged(durable(&[])).start();
    write_keys(&server, 0..10);
    server.stop();
    for command in [&["compact"][..], &["del", "0"]] {
        assert!(
            rondel(server.dir()).args(command).arg("--data-dir=data").status().unwrap().success()
        );
    }
    server.restart();
    assert_keys(&server, 1..10);
}

#[test]
fn it_runs_under_any_memlock_limit() {
    for kibibytes in [0, 64, 512, 1024] {
        assert_works(&limited(unprivileged(durable(&[])), Resource::Memlock, kibibytes << 10));
    }
    // At some of these, the files get their rings and the disk tier's reads do not.
    for kibibytes in (640..=832).step_by(32) {
        let launch = unprivileged(durable(&["--shards", "2", "--disk", "256mb"]));
        write_keys(&limited(launch, Resource::Memlock, kibibytes << 10).start(), 0..3);
    }
}

#[test]
fn it_runs_with_few_descriptors() {
    assert_works(&limited(durable(&["--shards", "1"]), Resource::Nofile, 128));
}

#[test]
fn it_runs_without_huge_pages() {
    // SAFETY: the call takes only numbers.
    let disable = || checked(unsafe { libc::prctl(libc::PR_SET_THP_DISABLE, 1, 0, 0, 0) });
    // SAFETY: it makes one system call and nothing else.
    let server = assert_works(&unsafe { restricted(durable(&[]), disable) });
    assert_eq!(proc_status(server.pid(), "THP_enabled"), 0);
}
