//! Keys that may not be evicted, across restarts and on the disk tier.

use std::path::Path;
use std::time::Duration;

use rondel::{Builder, Cache, Error, EvictKeys};

use crate::support::*;

const HOUR: Duration = Duration::from_secs(3600);

/// Writes keys with no lifetime until one is refused, and returns those that were not.
fn fill(cache: &Cache, len: usize) -> Contents {
    let is_stored = |(key, value): &(String, Vec<u8>)| match cache.set(key, value) {
        Err(Error::Full) => false,
        result => result.map(|()| true).unwrap(),
    };
    pairs(usize::MAX, 1, len)
        .take_while(is_stored)
        .map(|(key, value)| (key.into(), value))
        .collect()
}

fn small_tier(path: &Path) -> Builder {
    builder(path).max_bytes(2 << 20).disk_bytes(4 << 20)
}

#[test]
fn a_full_cache_restarts_whole_and_a_smaller_one_refuses_to_start() {
    let stores: [fn(&Path, usize) -> Builder; 4] = [
        |path, scale| builder(path).max_bytes(scale << 20),
        |path, scale| log_only(path).max_bytes(scale << 20),
        |path, scale| small_tier(path).disk_bytes((scale as u64) << 20),
        |path, scale| {
            Cache::builder().shards(2).max_bytes(scale << 20).mmap_file(path.join("rings"))
        },
    ];
    for (store, len) in stores.into_iter().flat_map(|store| [300, 6000].map(|len| (store, len))) {
        let directory = directory();
        let open = |scale| store(directory.path(), scale).evict_keys(EvictKeys::Volatile).build();
        let stored = fill(&open(4).unwrap(), len);
        assert!(stored.len() * len > 1 << 20, "{} keys of {len} bytes", stored.len());
        let before = image(&directory);
        let too_long = store(directory.path(), 8).evict_keys(EvictKeys::None).max_value_size(10);
        let is_mapped = directory.path().join("rings").exists();
        for error in [open(2).unwrap_err(), too_long.build().unwrap_err()] {
            assert!(
                matches!(error, Error::Config(_))
                    && error.to_string().contains("may not be evicted"),
                "{error}"
            );
        }
        assert!(is_mapped || image(&directory) == before);
        assert!(contents(&open(4).unwrap()) == stored);
    }
}

#[test]
fn protected_keys_outlast_many_turns_of_the_disk_tier() {
    let directory = directory();
    let open = || small_tier(directory.path()).evict_keys(EvictKeys::Volatile).build().unwrap();
    let cache = open();
    cache.set_many(pairs(1000, 1, 1000)).unwrap();
    cache.set_with_ttl("persisted", value("persisted", 1, 5000), HOUR).unwrap();
    cache.set_ttl("persisted", rondel::Ttl::Forever).unwrap();
    let protected = contents(&cache);
    cache.clear_memory().unwrap();
    (0..15_000).for_each(|number| {
        cache.set_with_ttl(format!("passing{number}"), [0; 1000], HOUR).unwrap()
    });
    assert!(disk(&cache).evictions > 10_000);
    cache.close().unwrap();
    let held = contents(&open());
    assert!(protected.iter().all(|(key, value)| held.get(key) == Some(value)));
}

#[test]
fn a_disk_tier_that_evicts_nothing_takes_overwrites_and_frees_what_is_removed() {
    for (len, index_bytes) in [(1000, 1 << 20), (10, 64 << 10)] {
        let directory = directory();
        let builder = small_tier(directory.path()).disk_index_bytes(index_bytes);
        let cache = builder.evict_keys(EvictKeys::None).build().unwrap();
        let count = fill(&cache, len).len();
        let mut random = fastrand::Rng::with_seed(1);
        for (key, value) in (0..5).flat_map(|_| pairs(count, 1, len)).filter(|_| random.bool()) {
            cache.set(key, value).unwrap();
        }
        assert_eq!((contents(&cache).len(), disk(&cache).evictions), (count, 0));
        pairs(count / 2, 1, 0).for_each(|(key, _)| assert!(cache.remove(key).unwrap()));
        cache
            .set_many((0..count / 4).map(|number| (format!("new{number}"), vec![0; len])))
            .unwrap();
    }
}

#[test]
fn a_maximum_age_cannot_be_combined_with_protection() {
    let directory = directory();
    let builder = tiered(&directory).disk_max_age(HOUR).evict_keys(EvictKeys::Volatile);
    assert!(matches!(builder.build(), Err(Error::Config(_))));
}

#[test]
fn the_smallest_shard_restarts_with_many_tiny_keys_among_dead_ones() {
    for churn in [2000, 3500, 4200] {
        let directory = directory();
        let open = || {
            log_only(&directory)
                .shards(1)
                .max_bytes(256 << 10)
                .evict_keys(EvictKeys::None)
                .build()
                .unwrap()
        };
        let cache = open();
        let write = |keys: std::ops::Range<u16>| {
            cache.set_many(keys.map(|key| (key.to_be_bytes(), ""))).unwrap()
        };
        write(0..500);
        (0..churn).for_each(|_| assert!(cache.set("temp", "").and(cache.remove("temp")).unwrap()));
        write(500..1500);
        cache.close().unwrap();
        assert_eq!(open().len().unwrap(), 1500);
    }
}

#[test]
fn a_key_that_was_renewed_counts_at_a_restart_but_not_for_an_earlier_life() {
    let (directory, clock) = (directory(), rondel::ManualClock::new());
    let open = |entries| {
        let builder =
            log_only(&directory).shards(1).max_entries(entries).manual_clock(clock.clone());
        builder.evict_keys(EvictKeys::None).build()
    };
    let cache = open(2).unwrap();
    cache.set_with_ttl("session", [1; 1000], HOUR).unwrap();
    clock.advance(HOUR);
    cache.set_many([("kept", ""), ("also kept", "")]).unwrap();
    cache.remove("kept").unwrap();
    cache.set_with_ttl("session", [2; 1000], HOUR).unwrap();
    [2, 9].into_iter().for_each(|hours| assert!(cache.set_ttl("session", hours * HOUR).unwrap()));
    cache.close().unwrap();
    clock.advance(3 * HOUR);
    assert!(matches!(open(1), Err(Error::Config(_))));
    assert_eq!(key_set(&open(2).unwrap()), ["also kept", "session"].map(Vec::from).into());
}

#[test]
fn a_segment_that_cannot_be_read_for_a_while_keeps_its_protected_keys() {
    let directory = directory();
    let cache = small_tier(directory.path()).evict_keys(EvictKeys::Volatile).build().unwrap();
    cache.set_many(pairs(100, 1, 1000)).unwrap();
    cache.snapshot().unwrap();
    cache.clear_memory().unwrap();
    let logs = files(&directory, ".log");
    let set_version = |digit| logs.iter().for_each(|log| edit(log, |bytes| bytes[10] = digit));
    let write = |number| cache.set_with_ttl(format!("passing{number}"), [0; 1000], HOUR);
    set_version(b'9');
    assert!((0..10_000).any(|number| write(number).is_err()));
    set_version(b'2');
    (0..5000).for_each(|number| wait_until(|| write(number).is_ok()));
    assert!(pairs(100, 1, 1000).all(|(key, value)| cache.get(key).unwrap() == Some(value)));
}
