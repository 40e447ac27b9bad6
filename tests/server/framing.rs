//! HTTP/1.x on the wire.

use std::net::Shutdown;

use crate::client::{Http, Raw, get, noise, on_both_drivers, put, put_head};

#[test]
fn a_pipeline_is_answered_in_order_even_after_a_half_close() {
    on_both_drivers(&[], |server| {
        let mut requests = Vec::new();
        for number in 0..200 {
            let key = format!("k{}", number % 7);
            requests.extend(put(&key, &noise(number, 50)));
            requests.extend(get(&key).bytes());
            requests.extend(format!("\r\nDELETE /v1/kv/{key} HTTP/1.1\r\n\r\n").bytes());
        }
        requests.extend(b"GET /stats HTTP/1.1\r\n\r\n");
        let mut raw = Raw::to(server.http());
        raw.send(requests).socket().shutdown(Shutdown::Write).unwrap();
        for number in 0..200 {
            assert_eq!(raw.reply().status, 201);
            assert_eq!(raw.reply().body, noise(number, 50));
            assert_eq!(raw.reply().status, 200);
        }
        assert_eq!(raw.reply().json()["delete_hits"], 200);
        raw.assert_closed();
    });
}

#[test]
fn a_chunked_body_may_arrive_byte_by_byte() {
    on_both_drivers(&[], |server| {
        let request = "PUT /v1/kv/k HTTP/1.1\r\ntransfer-encoding: Chunked\r\n\r\n\
                       2;note=x\r\na\n\r\nA\r\n0123456789\r\n0\r\nTrailer: x\r\n\r\n";
        let mut raw = Raw::to(server.http());
        request.bytes().for_each(|byte| _ = raw.send([byte]));
        assert_eq!(raw.reply().status, 201);
        assert_eq!(raw.send(get("k")).reply().text(), "a\n0123456789");
    });
}

#[test]
fn expect_continue_is_answered_before_the_body_is_sent() {
    on_both_drivers(&["--max-value-size", "1000"], |server| {
        let expecting = |len| put_head("k", len).replace("Host", "Expect: 100-continue\r\nHost");
        let mut raw = Raw::to(server.http());
        assert_eq!(raw.send(expecting(5)).reply().status, 100);
        assert_eq!(raw.send("hello").reply().status, 201);
        raw.send(expecting(1001)).reply().assert_error(400, "limit of 1000");
        raw.assert_closed();
    });
}

#[test]
fn a_connection_is_kept_or_closed_as_its_version_and_headers_say() {
    on_both_drivers(&[], |server| {
        for (rest, connection) in [
            ("1.0", Some("close")),
            ("1.0\r\nConnection: Keep-Alive", Some("keep-alive")),
            ("1.1", None),
            ("1.1\r\nConnection: TE, close", Some("close")),
        ] {
            let mut raw = Raw::to(server.http());
            let request = format!("GET http://test:80/health HTTP/{rest}\r\n\r\n");
            let reply = raw.send(request.repeat(2)).reply();
            assert_eq!((reply.status, reply.header("connection")), (200, connection));
            if connection == Some("close") {
                raw.assert_closed();
            } else {
                assert_eq!(raw.reply().status, 200);
            }
        }
    });
}

#[test]
fn ambiguous_or_malformed_framing_ends_the_connection_and_runs_nothing() {
    on_both_drivers(&["--max-value-size", "1000"], |server| {
        let headed = |headers: &str| format!("PUT /v1/kv/k HTTP/1.1\r\n{headers}\r\n\r\n");
        let chunked = |body: &str| headed("Transfer-Encoding: chunked") + body;
        for (request, status) in [
            (headed("Content-Length: 5\r\nTransfer-Encoding: chunked") + "0\r\n\r\n", 400),
            (headed("Transfer-Encoding: chunked\r\nContent-Length: 0") + "0\r\n\r\n", 400),
            (headed("Content-Length: 0\r\nContent-Length: 1"), 400),
            (headed("Content-Length: +0"), 400),
            (headed("Content-Length: "), 400),
            (headed("Content-Length: 18446744073709551616"), 400),
            (headed("Content-Length: 18446744073709551615"), 400),
            (headed("Content-Length : 0"), 400),
            (headed("A: b\r\n Content-Length: 0"), 400),
            (headed("Transfer-Encoding: gzip, chunked"), 400),
            (headed("Expect: a-miracle"), 417),
            (headed(&["A: b"; 101].join("\r\n")), 431),
            (headed(&format!("A: {}", "b".repeat(70_000))), 431),
            (chunked("0\r\n\r\n").replace("1.1", "1.0"), 400),
            (chunked("1\na\n0\n\n"), 400),
            (chunked("1\r\nab\r\n0\r\n\r\n"), 400),
            (chunked("-1\r\n"), 400),
            (chunked("3e9\r\n"), 400),
            (chunked("fffffffffffffffff\r\n"), 400),
            (chunked(&format!("1;{}\r\na\r\n0\r\n\r\n", "x".repeat(5000))), 400),
            (chunked(&format!("0\r\n{}\r\n", "A: b\r\n".repeat(101))), 400),
            ("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n".into(), 400),
            ("*1\r\n$4\r\nPING\r\n".into(), 400),
        ] {
            let mut raw = Raw::to(server.http());
            raw.send([request.as_bytes(), &put("smuggled", b"1")].concat());
            let reply = raw.reply();
            assert_eq!(reply.status, status, "{:?}", &request[..request.len().min(120)]);
            assert!(reply.json()["error"].is_string());
            raw.assert_closed();
        }
        assert_eq!(Http::to(server).get("/stats").json()["writes"], 0);
    });
}

#[test]
fn the_body_of_a_refused_request_is_never_run_or_kept() {
    on_both_drivers(&["--max-value-size", "10"], |server| {
        let mut raw = Raw::to(server.http());
        raw.send(put("k", &put("smuggled", b"1"))).reply().assert_error(400, "limit of 10");
        assert_eq!(raw.send(get("smuggled")).reply().status, 404);

        // A client that reads only once it has sent everything still learns why.
        let before = server.memory_bytes("VmHWM");
        raw.send(put_head("k", 64 << 20));
        let megabyte = vec![0; 1 << 20];
        (0..64).for_each(|_| _ = raw.send(&megabyte));
        raw.reply().assert_error(400, "67108864 bytes");
        assert!(server.memory_bytes("VmHWM") - before < 16 << 20);
    });
}
