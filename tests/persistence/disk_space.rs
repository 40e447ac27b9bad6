//! The disk tier's budgets, ages and compaction.

use std::time::Duration;

use rondel::{Builder, Cache, Error, Eviction, ManualClock};

use crate::faults::limit_files;
use crate::support::*;

const BUDGET: u64 = 1 << 20;
const HOUR: Duration = Duration::from_secs(3600);

fn small(directory: impl AsRef<std::path::Path>) -> Builder {
    tiered(directory).disk_bytes(BUDGET)
}

#[test]
fn the_files_stay_within_the_budget_and_the_oldest_entries_go_first() {
    let directory = directory();
    let cache = small(&directory).build().unwrap();
    cache.set_many(pairs(3000, 1, 1000).take(100)).unwrap();
    for (number, (key, value)) in pairs(3000, 2, 1000).enumerate() {
        cache.set(key, value).unwrap();
        if number % 100 == 0 {
            cache.set("large", vec![0; BUDGET as usize / 8]).unwrap();
            assert!(disk(&cache).file_bytes <= BUDGET && file_bytes(&directory) <= BUDGET);
        }
    }
    assert!(matches!(
        cache.set("huge", vec![0; BUDGET as usize]),
        Err(Error::ValueTooLarge { .. })
    ));
    cache.remove("large").and_then(|_| cache.compact()).unwrap();
    let held = contents(&cache);
    let stats = disk(&cache);
    assert!(
        held.len() > 300 && held.contains_key(&b"key2999"[..]) && !cache.contains("key0").unwrap()
    );
    assert!(stats.segments_dropped > 0 && stats.evictions >= 3000 - stats.keys, "{stats:?}");
    held.iter().for_each(|(key, found)| assert_eq!(version_of(key, found), 2));
    cache.close().unwrap();
    assert_eq!(contents(&small(&directory).shards(3).build().unwrap()), held);
}

/// Writes 20 keys, and reads them while other keys wrap the disk three times. Returns how many are left.
fn read_through_wraps(cache: &Cache) -> usize {
    let hot = Vec::from_iter((0..20).map(|number| format!("hot{number}")));
    cache.set_many(hot.iter().map(|key| (key, value(key, 1, 5000)))).unwrap();
    let read = || {
        let found = hot.iter().filter_map(|key| Some((key, cache.get(key).unwrap()?)));
        found.inspect(|(key, value)| assert_eq!(version_of(key, value), 1)).count()
    };
    for (number, (key, value)) in pairs(12_000, 1, 1000).enumerate() {
        cache.set(key, value).unwrap();
        if number % 20 == 0 {
            read();
        }
    }
    assert!(disk(cache).segments_dropped > 60 && !cache.contains("key0").unwrap());
    read()
}

#[test]
fn keys_in_use_outlive_the_wraps_of_the_disk_and_a_restart() {
    // The first memory evicts, and the second holds all that the disk does.
    let cases = [Eviction::Auto, Eviction::Lru, Eviction::Lfu, Eviction::TwoGeneration]
        .map(|eviction| (eviction, 2 << 20));
    for (eviction, memory_bytes) in cases.into_iter().chain([(Eviction::Auto, 16 << 20)]) {
        let directory = directory();
        let open = || {
            let builder = tiered(&directory).disk_bytes(4 * BUDGET).max_bytes(memory_bytes);
            builder.shards(1).eviction(eviction).build().unwrap()
        };
        let cache = open();
        assert_eq!(read_through_wraps(&cache), 20, "{eviction}");
        assert!(file_bytes(&directory) <= 4 * BUDGET);
        cache.close().unwrap();
        assert_eq!(open().keys("hot").count(), 20, "{eviction}");
    }
}

#[test]
fn being_in_use_does_not_renew_an_entry_under_a_maximum_age() {
    let directory = directory();
    let builder = tiered(&directory).disk_bytes(4 * BUDGET).shards(1).disk_max_age(HOUR);
    assert_eq!(read_through_wraps(&builder.build().unwrap()), 0);
}

#[test]
fn a_tier_in_which_every_key_is_in_use_still_makes_room_at_bounded_cost() {
    let directory = directory();
    let cache = small(&directory).build().unwrap();
    for (key, value) in pairs(4000, 1, 1000) {
        cache.set(&key, value).and_then(|()| cache.get(&key)).unwrap();
    }
    let written = storage(&cache).log_bytes_written;
    assert!((4_500_000..7_500_000).contains(&written), "{written} bytes were logged for 4 MB");
    assert!(cache.contains("key3999").unwrap() && file_bytes(&directory) <= BUDGET);
}

#[test]
fn overwrites_of_a_few_keys_do_not_push_the_others_out() {
    let directory = directory();
    let cache = small(&directory).build().unwrap();
    cache.set_many(pairs(300, 1, 1000)).unwrap();
    (0..300).for_each(|version| cache.set_many(pairs(10, version, 1000)).unwrap());
    cache.compact().unwrap();
    assert_eq!((cache.len().unwrap(), disk(&cache).evictions), (300, 0));
    assert!(file_bytes(&directory) < 450_000);
}

#[test]
fn a_removal_or_expiry_outlives_its_segment_while_an_older_value_is_on_disk() {
    let directory = directory();
    let clock = ManualClock::new();
    let open = || tiered(&directory).manual_clock(clock.clone()).shards(1).build().unwrap();
    open().set_many(pairs(10, 1, 100)).unwrap();
    let cache = open();
    cache.remove("key0").unwrap();
    cache.set_with_ttl("key1", [0; 5000], HOUR).and_then(|()| cache.flush()).unwrap();
    clock.advance(HOUR);
    cache.compact().unwrap();
    cache.compact().unwrap();
    assert_eq!((disk(&cache).segments_rewritten, disk(&cache).segments), (1, 2));
    cache.close().unwrap();
    assert_eq!(open().len().unwrap(), 8);
}

#[test]
fn segments_past_the_maximum_age_go_at_the_interval_from_memory_too() {
    let directory = directory();
    let clock = ManualClock::new();
    let builder = tiered(&directory).manual_clock(clock.clone()).disk_max_age(HOUR);
    let cache = builder.disk_compaction_interval(Duration::from_millis(5)).build().unwrap();
    cache.set_many(pairs(50, 1, 100)).and_then(|()| cache.snapshot()).unwrap();
    clock.advance(HOUR / 2);
    cache.set("young", "1").and_then(|()| cache.compact()).unwrap();
    assert_eq!(cache.len().unwrap(), 51);
    clock.advance(HOUR / 2);
    wait_until(|| cache.len().unwrap() == 1);
    assert_eq!(cache.get("key0").unwrap(), None);
}

#[test]
fn a_budget_full_of_young_segments_refuses_writes_until_they_come_of_age() {
    let directory = directory();
    let clock = ManualClock::new();
    let cache = small(&directory).manual_clock(clock.clone()).disk_min_age(HOUR).build().unwrap();
    let stored =
        pairs(2000, 1, 1000).take_while(|(key, value)| cache.set(key, value).is_ok()).count();
    let error = cache.set("key0", [0; 100_000]).unwrap_err();
    assert!(
        matches!(error, Error::Storage { .. }) && error.to_string().contains("minimum age"),
        "{error}"
    );
    assert!(
        (800..1000).contains(&stored)
            && storage(&cache).failing
            && file_bytes(&directory) <= BUDGET
    );
    assert_eq!(contents(&cache).len(), stored);
    assert!(cache.remove("key1").unwrap());

    clock.advance(HOUR);
    wait_until(|| !storage(&cache).failing);
    cache.set("more", [0; 100_000]).unwrap();
}

#[test]
fn a_crowded_index_costs_another_shard_none_of_its_newer_keys() {
    let directory = directory();
    let cache = tiered(&directory).disk_index_bytes(64 << 10).build().unwrap();
    let write = |shard, range: std::ops::Range<usize>| {
        let own = pairs(9000, 1, 10).filter(|(key, _)| cache.shard_of(key) == shard);
        let pairs: Vec<_> = own.take(range.end).skip(range.start).collect();
        cache.set_many(pairs.clone()).unwrap();
        pairs
    };
    write(0, 0..800);
    let newer = write(1, 0..300);
    write(0, 800..1400);
    cache.compact().unwrap();
    assert!(disk(&cache).segments_dropped > 0);
    assert!(newer.iter().all(|(key, _)| cache.contains(key).unwrap()));
}

#[test]
fn a_full_index_drops_the_oldest_keys_and_stays_in_its_memory() {
    const INDEX: usize = 64 << 10;
    let directory = directory();
    let open = |index| tiered(&directory).disk_index_bytes(index).build().unwrap();
    let cache = open(INDEX);
    for version in 0..2 {
        // In small calls, so that neither shard runs far ahead and makes the other's keys the oldest.
        for pairs in pairs(5000, version, 10).collect::<Vec<_>>().chunks(100) {
            cache.set_many(pairs.iter().cloned()).unwrap();
        }
        let stats = disk(&cache);
        assert!(
            (1200..=2048).contains(&stats.keys) && stats.index_bytes <= INDEX as u64,
            "{stats:?}"
        );
    }
    cache.close().unwrap();

    let cache = open(INDEX / 4);
    let held = contents(&cache);
    assert!(cache.recovery_report().unwrap().evicted > 0 && held.len() <= 512);
    assert!(held.contains_key(&b"key4999"[..]));
    held.iter().for_each(|(key, found)| assert_eq!(version_of(key, found), 1));
}

#[test]
fn code_on_an_owner_waits_for_room_without_stopping_the_compaction_that_makes_it() {
    let directory = directory();
    let cache = small(&directory).shards(1).build().unwrap();
    let fill = |shard: &mut rondel::Local<'_>| {
        pairs(3000, 1, 1000).try_for_each(|(key, value)| shard.set(key, value))
    };
    cache.run_on(0, fill).unwrap().unwrap();
    assert!(disk(&cache).segments_dropped > 0 && file_bytes(&directory) <= BUDGET);
}

#[test]
fn entries_stay_readable_through_a_full_disk_and_its_repair() {
    alone(|| {
        for io in drivers() {
            let directory = directory();
            let cache = disk_only(&directory).io(io).build().unwrap();
            cache.set_many(pairs(10, 1, 1000)).and_then(|()| cache.sync()).unwrap();
            assert_eq!(contents(&cache).len(), 10);
            limit_files(Some(20_000));
            cache.set_many(pairs(100, 2, 1000)).unwrap();
            assert!(cache.sync().is_err());
            let held = contents(&cache);
            limit_files(None);
            wait_until(|| cache.sync().is_ok());
            assert_eq!((held.len(), &contents(&cache)), (100, &held));
        }
    });
}

#[test]
fn the_index_takes_memory_from_the_ring_when_entries_are_small() {
    const MEMORY: usize = 4 << 20;
    let directory = directory();
    // The index starts with a quarter of the memory, which is enough for 32,000 keys.
    let open = || builder(&directory).max_bytes(MEMORY).disk_bytes(32 << 20).build().unwrap();
    let assert_holds_all = |cache: &rondel::Cache| {
        let stats = cache.stats().unwrap();
        assert_eq!((cache.len().unwrap(), stats.bytes_allowed), (75_000, MEMORY as u64));
        assert!(stats.bytes_allocated <= stats.bytes_allowed, "{stats:?}");
    };
    let cache = open();
    cache.set_many(pairs(75_000, 1, 20)).unwrap();
    assert_holds_all(&cache);
    // This fitted the ring at first, and now lives on disk alone.
    cache.set("key0", value("key0", 2, 700_000)).unwrap();
    assert_eq!(version_of("key0", &cache.get("key0").unwrap().unwrap()), 2);
    cache.close().unwrap();
    assert_holds_all(&open());
}
