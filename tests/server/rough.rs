//! Single clients that misbehave, on both protocols. A well-behaved one is served meanwhile.

use std::io::{Read, Write};
use std::net::Shutdown;
use std::time::Duration;

use socket2::SockRef;

use crate::client::{Http, Raw, get, noise, on_both_drivers, put, put_head, set_head};
use crate::support::wait_for;

const TIMEOUTS: &str = "rondel_connections_dismissed_total{reason=\"timeout\"}";

/// Waits until the only connection is that of `http`, and holds no buffer to speak of.
#[track_caller]
pub fn assert_all_released(http: &Http) {
    wait_for("connections to close", || (http.metric("rondel_connections") == 1.0).then_some(()));
    assert!(http.metric("rondel_buffer_bytes") < 65536.0);
}

#[test]
fn a_client_that_drips_is_told_so_and_an_idle_one_is_kept() {
    on_both_drivers(&["--client-timeout", "300ms"], |server| {
        let (http, mut idle) = (Http::to(server), Raw::to(server.resp()));
        assert_eq!(idle.send("PING\r\n").line(), "+PONG");
        let mut drips = [
            (server.http(), "GET /health HTTP/1.1\r\nA: ".to_owned()),
            (server.http(), put_head("k", 1 << 20)),
            (server.resp(), set_head("k", 1 << 20)),
        ]
        .map(|(addr, start)| {
            let mut raw = Raw::to(addr);
            raw.send(start);
            raw
        });
        wait_for("the timeouts", || {
            drips.iter().for_each(|drip| _ = drip.socket().write(b"x"));
            http.assert_served();
            (http.metric(TIMEOUTS) >= 3.0).then_some(())
        });
        drips[0].reply().assert_error(408, "in time");
        drips[1].reply().assert_error(408, "in time");
        assert!(drips[2].line().starts_with("-ERR"));
        drips.iter_mut().for_each(Raw::assert_closed);
        assert_eq!(idle.send("PING\r\n").line(), "+PONG");
    });
}

#[test]
fn a_client_that_never_reads_holds_little_and_is_closed() {
    on_both_drivers(&["--client-timeout", "500ms"], |server| {
        let http = Http::to(server);
        http.put("/v1/kv/k", noise(1, 1 << 20));
        let before = server.memory_bytes("VmHWM");
        let _deaf =
            [(server.http(), get("k")), (server.resp(), "GET k\r\n".into())].map(|(addr, get)| {
                let mut raw = Raw::to(addr);
                raw.send(get.repeat(1000));
                raw
            });
        wait_for("the timeouts", || {
            http.assert_served();
            (http.metric(TIMEOUTS) >= 2.0).then_some(())
        });
        assert_all_released(&http);
        assert!(server.memory_bytes("VmHWM") - before < 48 << 20);
    });
}

#[test]
fn a_client_that_writes_for_ever_and_never_reads_gets_an_error() {
    on_both_drivers(&["--max-value-size", "1MiB", "--buffer-memory", "1MiB"], |server| {
        let http = Http::to(server);
        http.put("/v1/kv/k", noise(1, 1000));
        for (addr, get) in [(server.http(), get("k")), (server.resp(), "GET k\r\n".into())] {
            let (raw, requests) = (Raw::to(addr), get.repeat((1 << 20) / get.len()));
            let error = (0..200).find_map(|_| raw.socket().write_all(requests.as_bytes()).err());
            assert_ne!(error.expect("an error").kind(), std::io::ErrorKind::WouldBlock);
            http.assert_served();
        }
    });
}

#[test]
fn a_long_pipeline_that_is_written_before_any_read_finishes() {
    on_both_drivers(&[], |server| {
        let (mut raw, value) = (Raw::to(server.http()), noise(1, 8000));
        raw.send([put("k", &value), get("k").into()].concat().repeat(3000));
        for _ in 0..3000 {
            assert_eq!(raw.reply().status, 201);
            assert!(raw.reply().body == value);
        }
    });
}

#[test]
fn a_half_closed_client_gets_its_whole_replies_and_no_half_request_runs() {
    on_both_drivers(&[], |server| {
        let (http, value) = (Http::to(server), noise(1, 6 << 20));
        http.put("/v1/kv/k", &value);
        let (mut raw, mut resp) = (Raw::to(server.http()), Raw::to(server.resp()));
        raw.send(get("k").repeat(2) + &put_head("k", 9) + "half");
        resp.send(format!("GET k\r\n{}half", set_head("k", 9)));
        [&raw, &resp].iter().for_each(|it| it.socket().shutdown(Shutdown::Write).unwrap());
        assert!(raw.reply().body == value && raw.reply().body == value);
        raw.assert_closed();
        assert!(resp.rest() == [b"$6291456\r\n", &value[..], b"\r\n"].concat());
        assert!(http.get("/v1/kv/k").body == value);
    });
}

#[test]
fn clients_that_vanish_leave_nothing_behind_and_nobody_gets_their_replies() {
    on_both_drivers(&[], |server| {
        let (http, large) = (Http::to(server), noise(1, 5 << 20));
        http.put("/v1/kv/large", &large);
        let descriptors = server.descriptor_count();
        for round in 0..120 {
            let key = format!("k{round}");
            let (addr, requests) = match round % 6 {
                0 => (
                    server.http(),
                    [put_head("large", 5 << 20).as_bytes(), &large[..100_000]].concat(),
                ),
                1 => (
                    server.resp(),
                    [set_head("large", 5 << 20).as_bytes(), &large[..100_000]].concat(),
                ),
                2 => (server.http(), get("large").into()),
                3 => (server.http(), b"GET /metrics HTTP/1.1\r\n\r\n".into()),
                4 => (server.http(), put(&key, b"v").repeat(50)),
                _ => {
                    (server.resp(), format!("MSET {key} 1 {key}a 2 {key}b 3\r\nKEYS *\r\n").into())
                }
            };
            let mut raw = Raw::to(addr);
            raw.send(requests);
            if round % 12 == 2 {
                raw.0.read_exact(&mut [0; 1000]).unwrap();
            }
            // With no lingering, closing sends a reset.
            SockRef::from(raw.socket())
                .set_linger((round % 5 > 0).then_some(Duration::ZERO))
                .unwrap();
            drop(raw);
            let mut heir = Raw::to(server.resp());
            assert_eq!(heir.send(format!("SET {key} 1\r\nQUIT\r\n")).rest(), b"+OK\r\n+OK\r\n");
        }
        assert_all_released(&http);
        assert_eq!(server.descriptor_count(), descriptors);
        assert!(http.get("/v1/kv/large").body == large);
    });
}
