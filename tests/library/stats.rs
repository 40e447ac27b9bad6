//! Statistics.

use std::thread;

use rondel::{Cache, Stats};

use crate::support::{builder, key, keys_on};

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
