//! Starting, resting and stopping.

use std::net::TcpStream;
use std::time::Duration;

use crate::client::{Http, Raw, get, launch, noise, on_both_drivers, put_head, set_head};
use crate::support::{Server, Signal, wait_for};

#[test]
fn io_uring_drives_the_sockets_wherever_the_system_has_it() {
    let mut ring = io_uring::IoUring::<io_uring::squeue::Entry>::builder();
    let is_available = ring.setup_single_issuer().setup_defer_taskrun().build(8).is_ok();
    for (io, rings) in [("auto", if is_available { 2 } else { 0 }), ("portable", 0)] {
        let server = launch(&["--io", io]).start();
        let descriptors = std::fs::read_dir(format!("/proc/{}/fd", server.pid())).unwrap();
        let targets = descriptors.filter_map(|entry| entry.ok()?.path().read_link().ok());
        assert_eq!(targets.filter(|it| it.as_os_str() == "anon_inode:[io_uring]").count(), rings);
    }
}

#[test]
fn a_port_in_use_is_an_error_and_a_killed_servers_port_is_not() {
    on_both_drivers(&[], |server| {
        let addr = server.http().to_string();
        let same_port = server.launch().flags(["--http", &addr]);
        let log = same_port.refusal();
        assert!(log.contains(&addr) && log.contains("in use"), "{log}");
        let http = Http::to(server);
        http.assert_served();
        server.signal(Signal::KILL);
        *server = same_port.start();
        Http::to(server).assert_served();
    });
}

#[test]
fn connections_are_spread_evenly_over_the_cores() {
    let server = launch(&[]).start();
    let mut clients: Vec<_> = (0..39).map(|_| Raw::to(server.resp())).collect();
    clients.iter_mut().for_each(|client| assert_eq!(client.send("PING\r\n").line(), "+PONG"));
    let page = Http::to(&server).get("/metrics");
    for shard in 0..2 {
        assert!(
            page.text().contains(&format!("rondel_shard_connections{{shard=\"{shard}\"}} 20\n"))
        );
    }
}

#[test]
fn shutdown_finishes_what_has_begun_and_closes_the_rest() {
    on_both_drivers(&["--shutdown-timeout", "50s"], |server| {
        let (http, value) = (Http::to(server), noise(1, 12 << 20));
        http.put("/v1/kv/large", &value);
        let [mut idle, mut uploading, mut downloading] = [(); 3].map(|()| Raw::to(server.http()));
        let mut setting = Raw::to(server.resp());
        assert_eq!(idle.send(get("none")).reply().status, 404);
        assert_eq!(uploading.send(get("none") + &put_head("k", 4) + "ab").reply().status, 404);
        assert_eq!(setting.send(format!("PING\r\n{}ab", set_head("k", 4))).line(), "+PONG");
        downloading.send(get("large")).socket().peek(&mut [0]).unwrap();

        server.signal(Signal::INT);
        idle.assert_closed();
        assert!(TcpStream::connect(server.http()).is_err());
        assert_eq!(uploading.send("cd").reply().status, 201);
        assert_eq!(setting.send("cd\r\n").line(), "+OK");
        assert!(downloading.reply().body == value);
        [uploading, setting, downloading].iter_mut().for_each(Raw::assert_closed);
        assert!(server.wait_for_exit().success());
        assert!(!server.log().contains("shutdown timeout"));
    });
}

#[test]
fn shutdown_waits_only_so_long_for_a_stalled_client() {
    on_both_drivers(&["--shutdown-timeout", "100ms", "--client-timeout", "1h"], |server| {
        let mut stalled = Raw::to(server.http());
        assert_eq!(stalled.send(get("none") + &put_head("k", 4)).reply().status, 404);
        server.stop();
        stalled.assert_closed();
    });
}

/// The time that the server's threads have spent on a CPU.
pub fn cpu_time(server: &Server) -> Duration {
    let stat = std::fs::read_to_string(format!("/proc/{}/stat", server.pid())).unwrap();
    let fields = stat.rsplit_once(") ").unwrap().1.split(' ');
    let ticks: u64 = fields.skip(11).take(2).map(|field| field.parse::<u64>().unwrap()).sum();
    Duration::from_millis(ticks * 10)
}

/// Waits for a quarter of a second in which the server uses no CPU time at all.
#[track_caller]
pub fn assert_comes_to_rest(server: &Server) {
    wait_for("the server to rest", || {
        let before = cpu_time(server);
        std::thread::sleep(Duration::from_millis(250));
        (cpu_time(server) == before).then_some(())
    });
}

#[test]
fn an_idle_server_uses_no_cpu() {
    on_both_drivers(&[], |server| {
        let http = Http::to(server);
        (0..100).for_each(|_| http.assert_served());
        assert_comes_to_rest(server);
    });
}
