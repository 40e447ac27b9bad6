use rondel::server::Server;

use crate::fixture::{Fixture, array, ask, shards};

fn guarded() -> Fixture {
    Fixture::with(shards(2), Server::builder().password("sesame"))
}

#[test]
fn nothing_runs_without_the_password() {
    let server = guarded();
    let mut client = server.raw();
    client.send(array(&[b"SET", b"k", b"v"])).expect("-NOAUTH Authentication required.\r\n");
    client.play(
        "ping => -NOAUTH…
         info => -NOAUTH…
         multi => -NOAUTH…
         hello 3 => -NOAUTH…
         auth sesam => -WRONGPASS…
         auth root sesame => -WRONGPASS…
         hello 3 auth default sesame! => -WRONGPASS…
         get k => -NOAUTH…
         auth sesame => +OK
         get k => $-1
         auth wrong => -WRONGPASS…
         dbsize => :0
         reset => +RESET
         get k => -NOAUTH…",
    );
}

#[test]
fn a_url_with_the_password_works_in_both_protocols() {
    let server = guarded();
    for (user, protocol) in [("", "resp2"), ("default", "resp2"), ("", "resp3")] {
        let url = format!("redis://{user}:sesame@{}/2?protocol={protocol}", server.address());
        let mut redis = redis::Client::open(url).unwrap().get_connection().unwrap();
        assert_eq!(ask::<String>(&mut redis, "ping"), "PONG");
    }
}

#[test]
fn limits_are_small_until_the_password_is_given() {
    let server = guarded();
    let large = array(&[b"SET", b"k", &[b'v'; 20_000]]);
    server.raw().send(&large).expect_line("-ERR Protocol error: unauthenticated bulk").expect_end();
    server.raw().send("*11\r\n").expect_line("-ERR Protocol error: unauthenticated").expect_end();
    server.raw().send([array(&[b"AUTH", b"sesame"]), large].concat()).expect("+OK\r\n+OK\r\n");

    let mut client = server.raw();
    client.send("auth guess\r\n".repeat(256) + "auth sesame\r\n");
    (0..256).for_each(|_| _ = client.expect_line("-WRONGPASS"));
    client.expect_line("-NOAUTH Too many commands").expect_end();
}

#[test]
fn auth_without_a_password_set_is_as_in_redis() {
    Fixture::new().raw().play("auth x => -ERR AUTH <password> called…\n auth default x => +OK");
}

#[test]
fn an_http_request_is_closed_before_its_body_runs() {
    let server = Fixture::new();
    for head in [
        "POST / HTTP/1.1\r\nHost: localhost",
        "PUT /v1/kv/a HTTP/1.0",
        "GET /a HTTP/1.1",
        "SET /a HTTP/1.1",
        "OPTIONS * HTTP/1.1",
        "host:localhost",
    ] {
        let mut client = server.raw();
        client.send(format!("{head}\r\n\r\nSET planted 1\r\n"));
        client.expect_line("-ERR Protocol error: this port speaks the Redis protocol").expect_end();
    }
    server.raw().play("dbsize => :0\n set version HTTP/1.1 => +OK");
}
