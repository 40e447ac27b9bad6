//! The `redis` crate, on both versions of the protocol.

use std::collections::HashMap;

use redis::{Commands, ExistenceCheck, InfoDict, SetExpiry, SetOptions, Value};

use crate::fixture::{Fixture, ask};

const PROTOCOLS: [&str; 2] = ["/?protocol=resp2", "/?protocol=resp3"];

#[test]
fn the_usual_calls_work() -> redis::RedisResult<()> {
    for protocol in PROTOCOLS {
        let server = Fixture::new();
        let redis = &mut server.redis(protocol);
        let binary: Vec<u8> = (0..=255).cycle().take(200_000).collect();
        let () = redis.set(&binary[..256], &binary)?;
        assert_eq!(redis.get::<_, Vec<u8>>(&binary[..256])?, binary);
        assert_eq!(server.cache.get(&binary[..256]).unwrap(), Some(binary));

        let lease = || {
            SetOptions::default()
                .conditional_set(ExistenceCheck::NX)
                .with_expiration(SetExpiry::EX(900))
        };
        assert_eq!(redis.set_options::<_, _, Value>("lock", "a", lease())?, Value::Okay);
        assert_eq!(redis.set_options::<_, _, Value>("lock", "b", lease())?, Value::Nil);
        assert!((800..=900).contains(&redis.ttl::<_, i64>("lock")?));

        let () = redis.mset(&[("a", 1), ("b", 2)])?;
        assert_eq!(
            redis.mget::<_, Vec<Option<u8>>>(&["a", "none", "b"])?,
            [Some(1), None, Some(2)]
        );
        assert_eq!(redis.incr::<_, _, f64>("a", 0.5)?, 1.5);
        let replies: (i64, bool) =
            redis::pipe().atomic().incr("b", 5).expire("b", 9).query(redis)?;
        assert_eq!(replies, (7, true));
        assert_eq!(redis.scan_match::<_, String>("l*")?.collect::<Result<Vec<_>, _>>()?, ["lock"]);
        assert_eq!(redis.del::<_, usize>(&["a", "b", "none"])?, 2);
    }
    Ok(())
}

#[test]
fn the_server_describes_itself() {
    for protocol in PROTOCOLS {
        let server = Fixture::new();
        let redis = &mut server.redis(protocol);
        let () = ask(redis, "set a 1 ex 100");
        let _: Vec<Option<u8>> = ask(redis, "mget a b c");
        let info: InfoDict = ask(redis, "info");
        assert_eq!(info.get("db0"), Some("keys=1,expires=1,avg_ttl=0".to_owned()));
        assert_eq!(info.get("connected_clients"), Some(1));
        assert_eq!((info.get("keyspace_hits"), info.get("keyspace_misses")), (Some(1), Some(2)));
        assert_eq!(info.get("tcp_port"), Some(server.address().port()));
        assert!(!ask::<InfoDict>(redis, "info MEMORY cpu").contains_key(&"redis_version"));

        let config: HashMap<String, String> = ask(redis, "config get DATA* nothing");
        assert_eq!(config, HashMap::from([("databases".into(), "16".into())]));
        let commands: Vec<Vec<Value>> = ask(redis, "command");
        assert_eq!(commands.len(), ask::<usize>(redis, "command count"));
        assert_eq!(commands.len(), ask::<HashMap<String, Value>>(redis, "command docs").len());
        let hello: HashMap<String, Value> = ask(redis, "hello");
        assert_eq!(hello["id"], ask(redis, "client id"));
        assert_ne!(hello["id"], ask(&mut server.redis(protocol), "client id"));
    }
}

#[test]
fn each_command_is_counted_once() {
    let server = Fixture::new();
    let redis = &mut server.redis("");
    let mut counts = || {
        let info: InfoDict = ask(redis, "info stats");
        ["total_commands_processed", "total_error_replies"]
            .map(|name| info.get::<u64>(name).unwrap())
    };
    let [commands, errors] = counts();
    server.raw().play(
        "mset a x b y c z => +OK
         mget a b => *2|$1|x|$1|y
         incr a => -ERR…
         nothing => -ERR…
         multi => +OK
         del a b c => +QUEUED
         exec => *1|:3
         keys * => *0
         ping => +PONG",
    );
    // The first INFO is among them.
    assert_eq!(counts(), [commands + 10, errors + 2]);
}
