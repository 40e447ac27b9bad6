//! Statistics.

use std::thread;
use std::time::Duration;

use rondel::{Cache, ManualClock, Stats};

use crate::support::{Constant, builder, key, keys_on};

fn traffic(stats: &Stats) -> [u64; 5] {
    [stats.hits, stats.misses, stats.writes, stats.delete_hits, stats.delete_misses]
}

fn exercise(cache: &Cache) {
    cache.set_many([("a", "1"), ("b", "2"), ("c", "3")]).unwrap();
    cache.set("a", "4").unwrap();
    cache.get("a").unwrap();
    cache.get_many(&["a", "b", "x", "y", "c", "b"], |_, _| {}).unwrap();
    cache.contains("a").unwrap();
    cache.contains("x").unwrap();
    cache.remove("c").unwrap();
    for _ in 0..3 {
        cache.remove_nowait("c").unwrap();
    }
}

#[test]
fn each_call_is_counted_once_on_either_path() {
    for routed in [false, true] {
        let cache = builder().route_reads(routed).build().unwrap();
        exercise(&cache);
        let stats = cache.stats().unwrap();
        assert_eq!(traffic(&stats), [5, 2, 4, 1, 3]);
        assert_eq!(stats.hit_ratio(), 5.0 / 7.0);
        assert_eq!((stats.entries, stats.bytes_allowed), (2, 96 << 20));
        assert!(0 < stats.bytes_used && stats.bytes_used < stats.bytes_allocated);
    }
}

#[test]
fn counters_can_be_turned_off_and_sizes_remain() {
    let cache = builder().stats(false).build().unwrap();
    exercise(&cache);
    let stats = cache.stats().unwrap();
    assert_eq!((traffic(&stats), stats.entries), ([0; 5], 2));
}

/// The statistics after a workload that gives each of the [`counters`] something to count.
fn stats_of_a_busy_disk_tier(is_counting: bool) -> Stats {
    let directory = tempfile::tempdir().unwrap();
    let clock = ManualClock::new();
    let builder = Cache::builder().max_bytes(4 << 20).shards(1).stats(is_counting);
    let builder = builder.data_dir(directory.path()).disk_bytes(64 << 20);
    let builder = builder.hasher(Constant(1)).manual_clock(clock.clone());
    let cache = builder.admission_filter(|key, _| key != b"refused").build().unwrap();
    for number in 0..200 {
        cache.set(key(number), [0; 50_000]).unwrap();
    }
    exercise(&cache);
    cache.set("refused", "v").unwrap();
    cache.set_with_ttl("expired", "v", Duration::from_secs(1)).unwrap();
    clock.advance(Duration::from_secs(2));
    assert_eq!(cache.get("expired").unwrap(), None);
    cache.sync().unwrap();
    assert!(cache.get(key(0)).unwrap().is_some());
    // Gaps between the entries, for compaction to close.
    (0..200).step_by(2).for_each(|number| assert!(cache.remove(key(number)).unwrap()));
    cache.compact().unwrap();
    cache.stats().unwrap()
}

fn counters(stats: &Stats) -> Vec<(&'static str, u64)> {
    let storage = stats.storage.as_ref().unwrap();
    let disk = stats.disk.as_ref().unwrap();
    vec![
        ("hits", stats.hits),
        ("misses", stats.misses),
        ("writes", stats.writes),
        ("delete hits", stats.delete_hits),
        ("delete misses", stats.delete_misses),
        ("collisions", stats.collisions),
        ("evictions", stats.evictions),
        ("expirations", stats.expirations),
        ("refusals", stats.refusals),
        ("rotations", stats.rotations),
        ("compactions", stats.compactions),
        ("bytes moved", stats.bytes_moved),
        ("log bytes", storage.log_bytes_written),
        ("log syncs", storage.log_syncs),
        ("memory hits", disk.memory_hits),
        ("disk hits", disk.hits),
        ("disk reads", disk.reads),
        ("disk writes", disk.writes),
        ("disk deletes", disk.deletes),
    ]
}

#[test]
fn without_statistics_neither_the_shard_nor_its_storage_reports_a_count() {
    for is_counting in [true, false] {
        let stats = stats_of_a_busy_disk_tier(is_counting);
        let mut wrong = counters(&stats);
        wrong.retain(|&(_, count)| (count > 0) != is_counting);
        assert_eq!(wrong, [], "with stats({is_counting})");
        assert_eq!(stats.entries, 103);
    }
}

#[test]
fn each_shard_reports_its_own_keys() {
    let cache = builder().build().unwrap();
    for shard in 0..3 {
        for key in keys_on(&cache, shard).take(shard + 1) {
            cache.set(&key, "v").unwrap();
            cache.get(&key).unwrap();
        }
    }
    let shards = cache.shard_stats().unwrap();
    let counts: Vec<_> = shards.iter().map(|stats| (stats.entries, stats.hits)).collect();
    assert_eq!(counts, [(1, 1), (2, 2), (3, 3)]);
}

#[test]
fn counts_outlive_the_threads_that_made_them() {
    let cache = builder().build().unwrap();
    for _ in 0..10 {
        thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| (0..100).for_each(|n| assert_eq!(cache.get(key(n)).unwrap(), None)));
            }
        });
    }
    assert_eq!(cache.stats().unwrap().misses, 4000);
}
