//! A small change to a long value: what it costs the log, and what a restart makes of it.

use std::path::Path;
use std::time::Duration;

use rondel::{Builder, ManualClock, Ttl};

use crate::support::*;

const STORES: [fn(&Path) -> Builder; 3] = [|it| log_only(it), |it| tiered(it), |it| disk_only(it)];

fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

#[test]
fn a_new_lifetime_logs_no_value() {
    for store in STORES {
        // A caller decides about the shorter one, and the owner about the longer.
        for len in [4000, 50_000] {
            let directory = directory();
            let cache = store(directory.path()).build().unwrap();
            cache.set("key", value("key", 1, len)).unwrap();
            for round in 0..500 {
                assert!(cache.set_ttl("key", seconds(1000 + round)).unwrap());
                cache.flush().unwrap();
            }
            let logged = storage(&cache).log_bytes_written;
            assert!(logged < len as u64 + 500 * 40, "{logged} bytes");
            assert_eq!(cache.stats().unwrap().disk.unwrap_or_default().reads, 0);
        }
    }
}

#[test]
fn an_entry_that_was_renewed_outlives_its_first_deadline_and_no_other_does() {
    for (writer, reader) in
        STORES.into_iter().flat_map(|writer| STORES.map(|reader| (writer, reader)))
    {
        let (directory, clock) = (directory(), ManualClock::new());
        let cache = writer(directory.path()).manual_clock(clock.clone()).build().unwrap();
        for key in ["renewed", "persisted", "shortened", "expired", "lapsed"] {
            cache
                .set_with_ttl(
                    key,
                    value(key, 1, 20_000),
                    seconds(if key == "shortened" { 900 } else { 10 }),
                )
                .unwrap();
        }
        let changes = [("renewed", 15), ("renewed", 100), ("shortened", 20), ("lapsed", 30)];
        changes.iter().for_each(|&(key, ttl)| assert!(cache.set_ttl(key, seconds(ttl)).unwrap()));
        assert!(cache.set_ttl("persisted", Ttl::Forever).unwrap());
        cache.close().unwrap();

        clock.advance(seconds(40));
        let cache = reader(directory.path()).manual_clock(clock.clone()).build().unwrap();
        let expected = ["persisted", "renewed"].map(|key| (key.into(), value(key, 1, 20_000)));
        assert!(contents(&cache) == expected.into());
        assert_eq!(cache.len().unwrap(), 2);
        assert_eq!(
            ["renewed", "persisted"].map(|key| cache.ttl(key).unwrap().unwrap()),
            [Ttl::For(seconds(60)), Ttl::Forever]
        );
    }
}

#[cfg(feature = "cli")]
#[test]
fn appends_cost_the_log_about_their_own_bytes_and_survive_a_kill() {
    use redis::Commands;

    for flags in [&[][..], &["--disk", "256mb"]] {
        let flags = [&["--data-dir", "data", "--memory", "64mb"], flags].concat();
        let mut server = crate::server::Server::start(&flags);
        let whole = value("log", 1, 500_000);
        let mut pipeline = redis::pipe();
        whole.chunks(100).for_each(|chunk| _ = pipeline.append("log", chunk));
        let lengths: Vec<usize> = pipeline.query(&mut server.redis()).unwrap();
        assert!(lengths.into_iter().eq((100..=500_000).step_by(100)));
        wait_until(|| {
            let stats = ureq::get(server.url("/v1/stats"))
                .call()
                .unwrap()
                .body_mut()
                .read_to_string()
                .unwrap();
            let stats: serde_json::Value = serde_json::from_str(&stats).unwrap();
            stats["storage"]["log_bytes_pending"] == 0
        });
        let logged = file_bytes(server.path("data"));
        assert!(logged < 4 * 500_000, "{logged} bytes with {flags:?}");
        server.restart();
        assert!(server.redis().get::<_, Vec<u8>>("log").unwrap() == whole);
    }
}
