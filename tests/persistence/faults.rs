//! A disk that fills up. A limit on the size of this process's files stands in for it.

use rondel::{Cache, Error, Fsync, Persistence};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::support::*;

pub fn limit_files(bytes: Option<u64>) {
    // SAFETY: ignoring a signal runs no code of ours.
    unsafe { libc::signal(libc::SIGXFSZ, libc::SIG_IGN) };
    let maximum = getrlimit(Resource::Fsize).maximum;
    setrlimit(Resource::Fsize, Rlimit { current: bytes.or(maximum), maximum }).unwrap();
}

fn assert_failing_but_readable(cache: &Cache) {
    wait_until(|| cache.remove("absent").is_err());
    let error = cache.set("kept", "refused").unwrap_err();
    assert!(matches!(error, Error::Storage { .. }), "{error}");
    assert!(error.to_string().contains("too large"), "{error}");
    assert!(cache.set_nowait("kept", "refused").is_err() && cache.clear().is_err());
    assert_eq!(cache.get("kept").unwrap().unwrap(), b"before");
    assert!(cache.sync().is_err());
    let stats = storage(cache);
    assert!(stats.failing && stats.errors > 0 && stats.last_error.is_some(), "{stats:?}");
}

#[test]
fn a_full_disk_refuses_writes_and_loses_no_acknowledged_one_when_space_returns() {
    alone(|| {
        for (io, mode) in drivers().into_iter().flat_map(|io| MODES.map(|mode| (io, mode))) {
            let directory = directory();
            let cache = builder(&directory).io(io).persistence(mode).build().unwrap();
            cache.set("kept", "before").unwrap();
            cache.sync().unwrap();
            limit_files(Some(20_000));
            let acknowledged =
                pairs(200, 1, 1000).take_while(|(key, value)| cache.set(key, value).is_ok());
            let acknowledged = acknowledged.count();
            assert!(cache.sync().is_err());
            assert_failing_but_readable(&cache);

            limit_files(None);
            wait_until(|| !storage(&cache).failing);
            cache.set("after", "1").unwrap();
            cache.sync().unwrap();
            assert_eq!(cache.len().unwrap(), acknowledged + 2);
            let copy = as_if_killed(&directory);
            assert_eq!(contents(&copy), contents(&cache), "{mode} on {io}");
        }
    });
}

#[test]
fn under_always_a_failed_write_is_neither_in_memory_nor_back_after_a_restart() {
    alone(|| {
        for io in drivers() {
            let directory = directory();
            let cache = log_only(&directory).io(io).shards(1).fsync(Fsync::Always).build().unwrap();
            cache.set_many([("kept", "before"), ("small", "before")]).unwrap();
            limit_files(Some(20_000));
            // The first of these fits the file, and is there until it is taken back.
            assert!(cache.set_many([("small", vec![1; 10]), ("large", vec![1; 30_000])]).is_err());
            assert_failing_but_readable(&cache);
            assert_eq!(cache.len().unwrap(), 1);
            let killed = contents(&as_if_killed(&directory));
            assert!(killed.len() == 2 && killed.values().all(|value| value == b"before"));

            limit_files(None);
            wait_until(|| cache.set("after", "1").is_ok());
            let held = contents(&cache);
            cache.close().unwrap();
            assert_eq!(contents(&log_only(&directory).build().unwrap()), held);
        }
    });
}

#[test]
fn closing_on_a_full_disk_says_so_and_keeps_the_last_good_snapshot() {
    alone(|| {
        for mode in MODES {
            let directory = directory();
            builder(&directory).build().unwrap().set("kept", "before").unwrap();
            let cache = builder(&directory).persistence(mode).build().unwrap();
            limit_files(Some(20_000));
            cache.set("large", vec![1; 30_000]).unwrap();
            assert!(matches!(cache.close(), Err(Error::Storage { .. })), "{mode}");
            limit_files(None);
            assert!(files(&directory, ".tmp").is_empty());
            assert_eq!(
                builder(&directory).strict_recovery(true).build().unwrap().len().unwrap(),
                1
            );
        }
    });
}

#[test]
fn a_snapshot_that_fails_beside_a_working_log_shows_but_refuses_nothing() {
    alone(|| {
        let directory = directory();
        let builder = builder(&directory).persistence(Persistence::Both).segment_bytes(8192);
        let cache = builder.build().unwrap();
        limit_files(Some(20_000));
        cache.set_many(pairs(100, 1, 1000)).unwrap();
        assert!(matches!(cache.snapshot(), Err(Error::Storage { .. })));
        assert!(storage(&cache).failing);
        cache.set("more", "1").and_then(|()| cache.sync()).unwrap();
        limit_files(None);
        wait_until(|| !storage(&cache).failing);
        assert_eq!(storage(&cache).snapshots, 1);
    });
}
