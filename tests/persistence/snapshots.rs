//! Snapshots and the compaction of the log.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use rondel::Persistence;

use crate::support::*;

/// One thread writes versions 1, 2, 3… to the keys in turn. At any instant the keys therefore hold
/// an unbroken run of versions, whichever shards they are on.
#[test]
fn a_snapshot_shows_one_instant_across_shards_while_writes_go_on() {
    const KEYS: u64 = 3000;
    let directory = directory();
    let builder = builder(&directory).persistence(Persistence::Snapshot);
    let cache = builder.shards(4).max_bytes(8 << 20).build().unwrap();
    let write = |version: u64| {
        let key = format!("key{}", version % KEYS);
        cache.set(&key, value(&key, version, 200)).unwrap();
    };
    (0..KEYS).for_each(write);
    let stop = AtomicBool::new(false);
    let mut copies = Vec::new();
    std::thread::scope(|scope| {
        scope.spawn(|| (KEYS..).take_while(|_| !stop.load(Ordering::Relaxed)).for_each(write));
        for _ in 0..20 {
            cache.snapshot().unwrap();
            copies.push(copy_of(&directory));
        }
        stop.store(true, Ordering::Relaxed);
    });
    for copy in copies {
        let held = contents(&crate::support::builder(&copy).build().unwrap());
        let mut versions: Vec<_> = held.iter().map(|(key, found)| version_of(key, found)).collect();
        versions.sort();
        assert_eq!(
            (versions.len() as u64, versions[KEYS as usize - 1] - versions[0]),
            (KEYS, KEYS - 1)
        );
    }
}

#[test]
fn a_snapshot_of_a_full_cache_under_eviction_holds_only_whole_values() {
    let directory = directory();
    let cache = builder(&directory).persistence(Persistence::Snapshot).max_bytes(4 << 20);
    let cache = cache.build().unwrap();
    cache.set_many(pairs(2000, 1, 6000)).unwrap();
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| cache.set_many(pairs(10_000, 2, 6000)).unwrap());
        while !writer.is_finished() {
            cache.snapshot().unwrap();
            let copy = as_if_killed(&directory);
            let held = contents(&copy);
            assert!(held.len() > 300);
            assert_eq!(held.len() as u64, copy.recovery_report().unwrap().records);
            held.iter().for_each(|(key, found)| _ = version_of(key, found));
        }
    });
}

#[test]
fn with_both_recovery_is_the_snapshot_and_the_log_after_it() {
    let directory = directory();
    let cache = builder(&directory).shards(1).build().unwrap();
    cache.set_many(pairs(100, 1, 10).chain(pairs(100, 2, 10))).unwrap();
    cache.snapshot().unwrap();
    assert_eq!((files(&directory, ".cdb").len(), files(&directory, ".log").len()), (1, 0));
    cache.remove("key0").unwrap();
    assert_eq!(storage(&cache).changes_since_save, 1);
    cache.sync().unwrap();

    let copy = as_if_killed(&directory);
    let report = copy.recovery_report().unwrap();
    assert_eq!((report.snapshot.is_some(), report.segments, report.records), (true, 1, 101));
    assert_eq!(contents(&copy), contents(&cache));
    assert_eq!(storage(&copy).last_save, storage(&cache).last_save);
}

#[test]
fn snapshots_come_at_the_interval_and_at_close_only_after_a_change() {
    let directory = directory();
    let open = || builder(&directory).snapshot_interval(Duration::from_millis(5)).build().unwrap();
    let cache = open();
    cache.set("key", "value").unwrap();
    wait_until(|| storage(&cache).snapshots == 1);
    let saved = image(&directory);
    cache.close().unwrap();
    open().get("key").unwrap().unwrap();
    assert_eq!(image(&directory), saved);
}

#[test]
fn the_files_follow_the_live_data_and_not_the_history() {
    let directory = directory();
    let cache =
        log_only(&directory).log_slack_bytes(200_000).segment_bytes(64 << 10).build().unwrap();
    (0..100).for_each(|version| cache.set_many(pairs(1000, version, 100)).unwrap());
    cache.sync().unwrap();
    wait_until(|| file_bytes(&directory) < 600_000);
    cache.clear().unwrap();
    cache.set_many(std::iter::repeat_n(("key", "value"), 5000)).unwrap();
    cache.sync().unwrap();
    wait_until(|| file_bytes(&directory) < 210_000);
    cache.close().unwrap();
    assert_eq!(log_only(&directory).build().unwrap().len().unwrap(), 1);
}

#[test]
fn many_short_runs_do_not_pile_up_segments() {
    let directory = directory();
    for run in 0..80 {
        log_only(&directory).shards(1).build().unwrap().set(format!("key{run}"), "x").unwrap();
    }
    assert!(files(&directory, "").len() < 70);
    assert_eq!(log_only(&directory).build().unwrap().len().unwrap(), 80);
}

#[test]
fn leftovers_are_removed_at_start_and_other_files_are_not() {
    let directory = directory();
    builder(&directory).build().unwrap().set("key", "value").unwrap();
    let names = ["00000001-00000009.cdb.tmp", "00000000-00000001.cdb", "notes.tmp", "1-1.cdb"];
    let paths = names.map(|name| directory.path().join(name));
    paths.iter().for_each(|path| std::fs::write(path, "junk").unwrap());
    assert_eq!(builder(&directory).build().unwrap().len().unwrap(), 1);
    assert_eq!(paths.map(|path| path.exists()), [false, false, true, true]);
}
