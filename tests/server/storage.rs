//! The routes that concern the data directory.

use std::os::unix::process::CommandExt;

use rustix::process::{Pid, Resource, Rlimit, prlimit};

use crate::client::{DRIVERS, Http, launch, noise};
use crate::support::wait_for;

#[test]
fn a_snapshot_is_durable_once_it_is_answered() {
    let mut server = launch(&["--data-dir", "data", "--persistence", "snapshot"]).start();
    let http = Http::to(&server);
    http.put("/v1/kv/k", "saved");
    assert_eq!(http.call("POST", "/v1/snapshot").json()["status"], "ok");
    assert_eq!(http.get("/v1/stats").json()["storage"]["snapshots"], 1);
    server.restart();
    assert_eq!(Http::to(&server).get("/v1/kv/k").text(), "saved");
}

#[test]
fn without_a_data_directory_there_is_compaction_but_no_snapshot() {
    let server = launch(&[]).start();
    let http = Http::to(&server);
    http.call("POST", "/v1/snapshot").assert_error(409, "data directory");
    (0..50).for_each(|seed| _ = http.put("/v1/kv/k", noise(seed, 50_000)));
    let allocated = http.metric("rondel_allocated_bytes");
    assert_eq!(http.call("POST", "/v1/compact").status, 200);
    assert!(http.metric("rondel_allocated_bytes") < allocated);
}

#[test]
fn writes_that_wait_for_the_disk_are_answered_and_survive() {
    for io in DRIVERS {
        let mut server = launch(&["--data-dir", "data", "--fsync", "always", "--io", io]).start();
        let http = Http::to(&server);
        (0..12).for_each(|key| assert_eq!(http.put(&format!("/v1/kv/{key}"), "v").status, 201));
        (0..5)
            .for_each(|key| assert_eq!(http.call("DELETE", &format!("/v1/kv/{key}")).status, 200));
        server.restart();
        assert_eq!(Http::to(&server).get("/v1/keys").json()["keys"].as_array().unwrap().len(), 7);
    }
}

#[test]
fn health_shows_a_failing_disk_until_it_recovers() {
    let launch = launch(&["--data-dir", "data", "--fsync", "always"]).adjust(|command| {
        // SAFETY: `signal` is async-signal-safe, and ignoring a signal runs no code of ours.
        unsafe { command.pre_exec(|| Ok(_ = libc::signal(libc::SIGXFSZ, libc::SIG_IGN))) };
    });
    let server = launch.start();
    let (http, pid) = (Http::to(&server), Pid::from_raw(server.pid() as i32));
    let limit_files =
        |current| prlimit(pid, Resource::Fsize, Rlimit { current, maximum: None }).unwrap();
    http.put("/v1/kv/kept", noise(1, 1000));

    limit_files(Some(1));
    assert_eq!(http.put("/v1/kv/refused", "v").status, 507);
    assert_eq!(http.call("POST", "/v1/snapshot").status, 507);
    let health = http.get("/health");
    assert_eq!((health.status, &health.json()["status"]), (200, &"degraded".into()));
    assert!(health.json()["error"].as_str().unwrap().contains("too large"), "{}", health.text());
    assert_eq!(http.metric("rondel_storage_failing"), 1.0);
    assert_eq!(http.get("/v1/kv/kept").body, noise(1, 1000));

    limit_files(None);
    wait_for("writes to resume", || (http.put("/v1/kv/later", "v").status == 201).then_some(()));
    wait_for("good health", || (http.get("/health").json()["status"] == "ok").then_some(()));
}
