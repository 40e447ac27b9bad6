//! The real binary on a mapped file.

use std::os::unix::process::CommandExt;

use redis::Commands;

use crate::support::{Launch, Server};

const FLAGS: [&str; 4] = ["--mmap-file", "cache.map", "--memory", "16MiB"];

#[test]
fn every_database_is_warm_after_a_shutdown_and_empty_after_a_kill() {
    let mut server = Server::start(&FLAGS);
    let in_database = |server: &Server, number: u8| {
        let mut connection = server.redis();
        redis::cmd("SELECT").arg(number).exec(&mut connection).unwrap();
        connection
    };
    for number in [0, 7] {
        let () = in_database(&server, number).set("key", number).unwrap();
    }
    server.stop();
    server.restart();
    assert_eq!(
        [0, 1, 7].map(|number| in_database(&server, number).get::<_, Option<u8>>("key").unwrap()),
        [Some(0u8), None, Some(7)]
    );
    let () = server.redis().set("key", 9).unwrap();
    server.kill();
    server.restart();
    assert!(server.log().contains("not closed cleanly"));
    assert_eq!(server.redis().get::<_, Option<u8>>("key").unwrap(), None);
}

#[test]
fn space_that_cannot_be_reserved_is_an_error_at_start() {
    // A limit on file size stands in for a full disk.
    let limit = || {
        let size = libc::rlimit { rlim_cur: 1 << 20, rlim_max: 1 << 20 };
        // SAFETY: both are plain system calls, which is all that may run between fork and exec.
        unsafe {
            libc::signal(libc::SIGXFSZ, libc::SIG_IGN);
            libc::setrlimit(libc::RLIMIT_FSIZE, &raw const size);
        }
        Ok(())
    };
    let launch = Launch::new(&FLAGS).adjust(move |command| {
        // SAFETY: as above.
        unsafe { command.pre_exec(limit) };
    });
    let log = launch.refusal();
    assert!(log.contains("could not reserve") && log.contains("cache.map"), "{log}");
}
