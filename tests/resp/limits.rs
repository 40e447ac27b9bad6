use std::io::Write;

use rondel::server::Server;

use crate::fixture::{Fixture, array, shards};

#[test]
fn a_value_over_the_limit_is_refused_and_changes_nothing() {
    let server = Fixture::of(shards(3).max_key_size(4).max_value_size(4));
    server.raw().play(
        "set four 1234 => +OK
         set four 12345 => -ERR string exceeds maximum allowed size: the value has 5 bytes…
         append four 5 => -ERR string exceeds maximum allowed size…
         set fives 1 => -ERR the key has 5 bytes, over the limit of 4
         mset four 1 b 12345 => -ERR string exceeds…
         mget four fives => *2|$4|1234|$-1",
    );
}

#[test]
fn a_huge_argument_is_refused_before_it_arrives_and_the_connection_lives() {
    let server = Fixture::of(shards(2).max_value_size(1 << 20));
    let command = array(&[b"SET", b"k", &b"FLUSHALL\r\n".repeat(200_000), b"EX", b"5"]);
    let mut client = server.raw();
    client.play("set k old => +OK\n multi => +OK").send(&command[..40]);
    client.expect_line("-ERR string exceeds maximum allowed size: the value has 2000000 bytes");
    client.send(&command[40..]).play("exec => -EXECABORT…\n get k => $3|old");
}

#[test]
fn a_protocol_error_closes_the_connection_after_the_earlier_replies() {
    let server = Fixture::new();
    for (bytes, reason) in [
        ("*1048577\r\n", "invalid multibulk length"),
        ("*1\r\n$536870913\r\n", "invalid bulk length"),
        ("*1\r\n+PING\r\n", "expected '$', got '+'"),
        ("get \"a\r\n", "unbalanced quotes in request"),
        (&"a".repeat(64 << 10), "too big inline request"),
    ] {
        let mut client = server.raw();
        client.send(array(&[b"MSET", b"a", b"1", b"b", b"2"])).send(bytes).expect("+OK\r\n");
        client.expect_line(&format!("-ERR Protocol error: {reason}")).expect_end();
    }
}

#[test]
fn patterns_and_names_have_limits() {
    let long = "*".repeat(1025);
    Fixture::new().raw().play(&format!(
        "keys {long} => -ERR the pattern is over the limit…
         scan 0 match {long} => -ERR the pattern is over the limit…
         config get {long} => -ERR the patterns are over the limit…
         client setname {long} => -ERR the name is over the limit…"
    ));
}

#[test]
fn a_client_that_never_reads_is_cut_off_and_others_are_served() {
    let server = Fixture::with(shards(2), Server::builder().buffer_bytes(8 << 20));
    let (mut client, echoes) = (server.raw(), array(&[b"ECHO", &[b'x'; 1000]]).repeat(1000));
    let error = (0..500).find_map(|_| client.0.write_all(&echoes).err()).expect("a refusal");
    assert_ne!(error.kind(), std::io::ErrorKind::WouldBlock, "the client hung");
    server.raw().play("ping => +PONG");
}

#[test]
fn a_cache_that_may_not_evict_says_so_and_refuses_new_keys() {
    use rondel::EvictKeys;

    for (which, policy) in
        [(EvictKeys::None, "$10|noeviction"), (EvictKeys::Volatile, "$12|volatile-lru")]
    {
        let server = Fixture::of(crate::fixture::shards(1).max_entries(2).evict_keys(which));
        let info: redis::InfoDict = crate::fixture::ask(&mut server.redis(""), "info memory");
        assert_eq!(info.get::<String>("maxmemory_policy").unwrap(), policy[4..]);
        server.raw().play(&format!(
            "config get maxmemory-policy => *2|$16|maxmemory-policy|{policy}
             mset a 1 b 2 => +OK
             set c 3 => -OOM command not allowed…
             set c 3 get => -OOM command not allowed…
             append c 3 => -OOM command not allowed…
             incr c => -OOM command not allowed…
             append a 0 => :2
             get a => $2|10
             del b => :1
             set c 3 => +OK"
        ));
    }
}
