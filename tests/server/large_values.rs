//! Large requests, which are read straight into their connection's buffer, among small ones.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::thread;

use crate::client::{Http, connect, noise, on_both_drivers, set_head};
use crate::lifecycle::assert_comes_to_rest;
use crate::rough::assert_all_released;

fn assert_reply(mut socket: &TcpStream, expected: &[u8]) {
    let mut reply = vec![0; expected.len()];
    socket.read_exact(&mut reply).unwrap();
    assert!(reply == expected);
}

#[test]
fn a_pipeline_of_all_sizes_is_answered_whole_and_in_order() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut requests = Vec::new();
    let mut replies = Vec::new();
    for number in 0..600 {
        // Runs of small values are long enough for the connection to change its way of reading.
        let longest =
            if number / 100 % 2 == 0 { [100, 40_000, 1_200_000][number % 3] } else { 100 };
        let value = noise(number as u64, random.usize(..longest) >> random.u8(..4));
        let key = format!("k{}", number % 5);
        let get = format!("\r\nGET {key}\r\n");
        requests.push([set_head(&key, value.len()).as_bytes(), &value, get.as_bytes()].concat());
        replies.push([format!("+OK\r\n${}\r\n", value.len()).as_bytes(), &value, b"\r\n"].concat());
    }
    on_both_drivers(&[], |server| {
        let socket = connect(server.resp());
        thread::scope(|scope| {
            scope.spawn(|| {
                requests.iter().for_each(|request| (&socket).write_all(request).unwrap())
            });
            replies.iter().for_each(|reply| assert_reply(&socket, reply));
        });
        for (request, reply) in requests.iter().zip(&replies).take(250) {
            (&socket).write_all(request).unwrap();
            assert_reply(&socket, reply);
        }
        assert_comes_to_rest(server);
        drop(socket);
        assert_all_released(&Http::to(server));
    });
}

/// A run of long replies is what lets a connection send from the ring.
#[test]
fn a_run_of_long_reads_sees_each_write_and_is_counted() {
    const KEYS: usize = 6;
    let bulk = |value: &[u8]| [format!("${}\r\n", value.len()).as_bytes(), value, b"\r\n"].concat();
    for shards in ["1", "2"] {
        on_both_drivers(&["--shards", shards], |server| {
            let mut random = fastrand::Rng::with_seed(2);
            let (writer, reader) = (connect(server.resp()), connect(server.resp()));
            let mut values = vec![Vec::new(); KEYS];
            let mut hits = 0;
            for round in 0..60 {
                for key in if round == 0 { 0..KEYS } else { round % KEYS..round % KEYS + 1 } {
                    values[key] = noise(random.u64(..), random.usize(33_000..1_500_000));
                    let head = set_head(&format!("k{key}"), values[key].len());
                    (&writer)
                        .write_all(&[head.as_bytes(), &values[key], b"\r\n"].concat())
                        .unwrap();
                    assert_reply(&writer, b"+OK\r\n");
                }
                // The longest pipelines fill the socket in the middle of a value.
                let (mut requests, mut replies) = (String::new(), Vec::new());
                for _ in 0..[1, 1, 2, 12][round % 4] {
                    let key = random.usize(..KEYS);
                    if random.bool() {
                        requests += &format!("GET k{key}\r\n");
                    } else {
                        requests += &format!("MGET absent k{key}\r\n");
                        replies.extend(b"*2\r\n$-1\r\n");
                    }
                    replies.extend(bulk(&values[key]));
                    hits += 1;
                }
                (&reader).write_all(requests.as_bytes()).unwrap();
                assert_reply(&reader, &replies);
            }
            (&reader).write_all(b"INFO stats\r\nQUIT\r\n").unwrap();
            let info = std::io::read_to_string(&reader).unwrap();
            assert!(info.contains(&format!("keyspace_hits:{hits}\r\n")), "{hits} hits: {info}");
        });
    }
}
