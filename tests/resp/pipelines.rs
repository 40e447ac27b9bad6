use std::collections::HashMap;
use std::net::Shutdown;

use rondel::server::Server;
use rondel::{Builder, IoMode};

use crate::fixture::{Fixture, array, bulk, shards};

/// Sends random commands in random pieces, and checks every reply against a map.
pub fn check_against_a_model(cache: Builder, io: IoMode) {
    let server = Fixture::with(cache, Server::builder().io(io));
    let (mut client, mut random) = (server.raw(), fastrand::Rng::with_seed(7));
    let mut model: HashMap<Vec<u8>, Vec<u8>> = HashMap::new();
    for _ in 0..25 {
        let (mut commands, mut replies) = (Vec::new(), Vec::new());
        for _ in 0..1 << random.usize(..12) {
            let [a, b] = [(); 2].map(|()| format!("k{}", random.u8(..40)).into_bytes());
            let size = if random.u8(..100) == 0 { 70_000 } else { 20 };
            let value = vec![random.u8(..); random.usize(..size)];
            let read = |key| model.get(key).map_or(b"$-1\r\n".to_vec(), |value| bulk(value));
            let (command, reply) = match random.u8(..8) {
                0..3 => (array(&[b"GET", &a]), read(&a)),
                3 => (array(&[b"MGET", &a, &b]), [b"*2\r\n".to_vec(), read(&a), read(&b)].concat()),
                4 => (array(&[b"ECHO", &value]), bulk(&value)),
                5 => {
                    let removed = [&a, &b].into_iter().filter_map(|key| model.remove(key)).count();
                    (array(&[b"DEL", &a, &b]), format!(":{removed}\r\n").into_bytes())
                }
                _ => {
                    model.insert(a.clone(), value.clone());
                    (array(&[b"SET", &a, &value]), b"+OK\r\n".to_vec())
                }
            };
            commands.extend(command);
            replies.extend(reply);
        }
        commands.chunks(random.usize(1..=commands.len())).for_each(|piece| _ = client.send(piece));
        client.expect(replies);
    }
}

#[test]
fn replies_come_in_order_and_see_earlier_writes() {
    check_against_a_model(shards(1), IoMode::Auto);
    check_against_a_model(shards(4), IoMode::Auto);
    check_against_a_model(shards(2).route_reads(true), IoMode::Portable);
}

#[test]
fn a_client_may_write_a_huge_pipeline_before_it_reads() {
    for io in [IoMode::Auto, IoMode::Portable] {
        let server = Fixture::with(shards(2), Server::builder().io(io));
        let value = [b'v'; 200];
        let pair = [array(&[b"SET", b"k", &value]), array(&[b"GET", b"k"])].concat();
        let replies = [b"+OK\r\n".to_vec(), bulk(&value)].concat();
        server.raw().send(pair.repeat(120_000)).expect(replies.repeat(120_000));
    }
}

#[test]
fn replies_far_beyond_the_buffers_are_streamed() {
    for cache in [shards(2), shards(2).route_reads(true)] {
        let server = Fixture::with(cache, Server::builder().buffer_bytes(16 << 20));
        let value = vec![b'v'; 1 << 20];
        server.cache.set("big", &value).unwrap();
        let mut client = server.raw();
        client.send(format!("{}mget{}\r\n", "get big\r\n".repeat(40), " big".repeat(40)));
        let reply = bulk(&value);
        client.expect(reply.repeat(40)).expect("*40\r\n").expect(reply.repeat(40));
    }
}

#[test]
fn a_command_may_have_more_keys_than_one_round_takes() {
    let server = Fixture::new();
    let keys: Vec<String> = (0..20_000).map(|n| n.to_string()).collect();
    let pairs: Vec<_> = keys.iter().zip(&keys).collect();
    let (values, removed): (Vec<String>, usize) = redis::pipe()
        .mset(&pairs)
        .ignore()
        .mget(&keys)
        .del(&keys)
        .query(&mut server.redis(""))
        .unwrap();
    assert!(values == keys);
    assert_eq!(removed, keys.len());
}

#[test]
fn a_client_that_has_finished_writing_still_gets_its_replies() {
    let server = Fixture::new();
    let mut client = server.raw();
    client.send("mset a 1 b 2 c 3\r\nkeys a\r\nconfig get databases\r\nget unfinish");
    client.0.shutdown(Shutdown::Write).unwrap();
    client.expect("+OK\r\n*1\r\n$1\r\na\r\n*2\r\n$9\r\ndatabases\r\n$2\r\n16\r\n").expect_end();
}
