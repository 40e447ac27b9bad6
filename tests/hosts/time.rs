//! A wall clock that steps, and a process that is frozen for a while.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;
use std::time::{Duration, SystemTime};

use redis::Commands;

use crate::harness::{DRIVERS, assert_keys, durable, write_keys};
use crate::support::{Launch, PATIENCE, Server, Signal, wait_for};

const HOUR: i64 = 3600;

fn with_own_clock(launch: Launch) -> Launch {
    let launch = launch.file("clock.c", include_str!("stepped_clock.c"));
    let mut compiler = Command::new("cc");
    compiler.args(["-shared", "-fPIC", "-o", "clock.so", "clock.c"]).current_dir(launch.dir());
    assert!(compiler.status().unwrap().success());
    launch.adjust(|command| _ = command.env("LD_PRELOAD", "./clock.so"))
}

/// Sets the server's wall clock this far from the machine's, and returns the time there.
fn step_clock(server: &Server, seconds: i64) -> i64 {
    std::os::unix::fs::symlink(seconds.to_string(), server.path("next-step")).unwrap();
    std::fs::rename(server.path("next-step"), server.path("clock-step")).unwrap();
    let (now, _): (i64, i64) = redis::cmd("TIME").query(&mut server.redis()).unwrap();
    let ours = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() as i64;
    assert_about(now - ours, seconds);
    now
}

#[track_caller]
fn assert_about(seconds: i64, expected: i64) {
    assert!((seconds - expected).abs() < 300, "{seconds} is not about {expected}");
}

#[track_caller]
fn assert_lifetime(server: &Server, key: &str, seconds: i64) {
    assert_about(server.redis().ttl(key).unwrap(), seconds);
}

fn wait_until_saved(server: &Server) {
    wait_for("a snapshot", || {
        let info: redis::InfoDict = redis::cmd("INFO").query(&mut server.redis()).unwrap();
        let count = |name| info.get::<u64>(name).unwrap();
        (count("rdb_saves") > 0 && count("rdb_changes_since_last_save") == 0).then_some(())
    });
}

#[test]
fn a_step_of_the_wall_clock_changes_no_lifetime() {
    for step in [24 * HOUR, -24 * HOUR] {
        let mut server = with_own_clock(durable(&[])).start();
        let mut client = server.redis();
        client.set_ex::<_, _, ()>("before", "v", HOUR as u64).unwrap();
        client.pset_ex::<_, _, ()>("gone", "v", 1).unwrap();
        wait_for("an expiry", || (client.exists("gone") == Ok(false)).then_some(()));
        client.pset_ex::<_, _, ()>("brief", "v", 200).unwrap();

        let now = step_clock(&server, step);
        client.set_ex::<_, _, ()>("after", "v", HOUR as u64).unwrap();
        let mut set_absolute = redis::cmd("SET");
        set_absolute.arg(("absolute", "v", "EXAT", now + HOUR)).exec(&mut client).unwrap();
        wait_for("an expiry", || (client.exists("brief") == Ok(false)).then_some(()));
        assert_about(client.expire_time::<_, i64>("before").unwrap() - now, HOUR);

        let assert_unchanged = |server: &Server| {
            for key in ["before", "after", "absolute"] {
                assert_lifetime(server, key, HOUR);
            }
            assert_eq!(server.redis().exists(&["gone", "brief"]), Ok(0));
        };
        assert_unchanged(&server);
        server.stop();
        server.restart();
        assert_unchanged(&server);
    }
}

#[test]
fn what_is_logged_after_a_step_survives_a_crash_with_its_lifetime() {
    for step in [24 * HOUR, -24 * HOUR] {
        let mut server = with_own_clock(durable(&[])).start();
        server.redis().set::<_, _, ()>("overwritten", "older").unwrap();
        step_clock(&server, step);
        server.redis().set_ex::<_, _, ()>("overwritten", "newer", HOUR as u64).unwrap();
        server.restart();
        assert_eq!(server.redis().get("overwritten"), Ok("newer".to_owned()));
        assert_lifetime(&server, "overwritten", HOUR);
    }
}

#[test]
fn deadlines_that_were_saved_before_a_step_are_saved_again() {
    for (step, mode) in [(24 * HOUR, "both"), (-24 * HOUR, "aof")] {
        let mut server = with_own_clock(durable(&["--persistence", mode])).start();
        let mut client = server.redis();
        client.set_ex::<_, _, ()>("kept", "v", HOUR as u64).unwrap();
        client.pset_ex::<_, _, ()>("gone", "v", 20).unwrap();
        wait_for("an expiry", || (client.exists("gone") == Ok(false)).then_some(()));
        step_clock(&server, step);
        wait_until_saved(&server);
        server.restart();
        assert_lifetime(&server, "kept", HOUR);
        assert_eq!(server.redis().exists("gone"), Ok(false));
    }
}

#[test]
fn snapshots_keep_their_interval_when_the_clock_steps_back() {
    let launch = durable(&["--persistence", "snapshot", "--snapshot-interval", "100ms"]);
    let mut server = with_own_clock(launch).start();
    step_clock(&server, -24 * HOUR);
    write_keys(&server, 0..10);
    wait_until_saved(&server);
    server.restart();
    assert_keys(&server, 0..10);
}

fn freeze(server: &mut Server) {
    server.signal(Signal::STOP);
    let status = format!("/proc/{}/status", server.pid());
    wait_for("a stop", || std::fs::read_to_string(&status).unwrap().find("State:\tT"));
}

#[test]
fn a_frozen_server_carries_on_with_its_clients_and_its_deadlines() {
    for driver in DRIVERS {
        let mut server = durable(&["--io", driver]).start();
        let mut idle = server.redis();
        idle.pset_ex::<_, _, ()>("brief", "v", 100).unwrap();
        freeze(&mut server);
        let mut early = TcpStream::connect(server.resp()).unwrap();
        early.set_read_timeout(Some(PATIENCE)).unwrap();
        std::thread::sleep(Duration::from_millis(150));
        early.write_all(b"GET brief\r\n").unwrap();
        server.signal(Signal::CONT);

        let mut reply = [0; 5];
        early.read_exact(&mut reply).unwrap();
        assert_eq!(&reply, b"$-1\r\n", "it expired while the server was frozen");
        assert_eq!(idle.incr("count", 1), Ok(1));
        server.stop();
    }
}

#[test]
fn freezing_in_the_middle_of_writes_and_snapshots_loses_nothing() {
    for driver in DRIVERS {
        let mut server = durable(&["--io", driver, "--snapshot-interval", "10ms"]).start();
        let mut client = server.redis();
        let writer = std::thread::spawn(move || {
            (1..=300).for_each(|count| assert_eq!(client.incr("count", 1), Ok(count)));
        });
        while !writer.is_finished() {
            freeze(&mut server);
            server.signal(Signal::CONT);
            std::thread::sleep(Duration::from_millis(2));
        }
        writer.join().unwrap();
        assert!(!server.log().contains("ERROR"));
        server.restart();
        assert_eq!(server.redis().get("count"), Ok(300));
    }
}
