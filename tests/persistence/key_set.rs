//! A restart finds the keys that were there: no evicted one comes back, and those in use go last.

use std::path::Path;
use std::time::Duration;

use rondel::{Builder, Cache, Eviction, Fsync, ManualClock, Persistence};

use crate::support::*;

#[test]
fn an_evicted_key_is_not_back_after_a_kill_and_the_hot_one_is() {
    for eviction in POLICIES {
        let options = |path: &Path| builder(path).shards(1).max_entries(3).eviction(eviction);
        let directory = directory();
        let cache = options(directory.path()).fsync(Fsync::Always).build().unwrap();
        cache.set("hot", "1").unwrap();
        cache.get("hot").unwrap();
        ["price", "a", "b"].iter().for_each(|key| cache.set(key, "old").unwrap());
        let held = key_set(&cache);
        assert!(eviction != Eviction::Auto || held == ["a", "b", "hot"].map(Vec::from).into());
        for entries in [3, 100] {
            let copy = copy_of(&directory);
            let recovered = options(copy.path()).max_entries(entries).build().unwrap();
            assert_eq!(key_set(&recovered), held, "{eviction}");
        }
    }
}

/// Writes, reads, renews and removes several times what fits, in values of all sizes.
fn churn(cache: &Cache, clock: &ManualClock, seed: u64) {
    let mut random = fastrand::Rng::with_seed(seed);
    for _ in 0..40_000 {
        let key = format!("key{}", 20_000_f64.powf(random.f64().sqrt()) as u32);
        let lifetime = Duration::from_secs(random.u64(1..200));
        let len = if random.u8(..100) == 0 { random.usize(..20_000) } else { random.usize(..900) };
        match random.u8(..100) {
            0..45 => cache.set(&key, value(&key, 1, len)).unwrap(),
            45..55 => cache.set_with_ttl(&key, value(&key, 1, len), lifetime).unwrap(),
            55..90 => drop(cache.get(&key).unwrap()),
            90..96 => drop(cache.set_ttl(&key, lifetime).unwrap()),
            96..99 => drop(cache.remove(&key).unwrap()),
            _ => clock.advance(Duration::from_secs(1)),
        }
    }
}

#[test]
fn a_full_cache_restarts_with_the_same_entries_under_every_policy_and_mode() {
    for (seed, eviction) in (0..).zip(POLICIES) {
        for (persistence, entries) in MODES.into_iter().zip([usize::MAX, usize::MAX, 3000]) {
            let (directory, clock) = (directory(), ManualClock::new());
            let open = |path: &Path| {
                let builder =
                    builder(path).max_bytes(4 << 20).max_entries(entries).eviction(eviction);
                builder.persistence(persistence).manual_clock(clock.clone()).build().unwrap()
            };
            let cache = open(directory.path());
            churn(&cache, &clock, seed);
            cache.compact().unwrap();
            cache.sync().unwrap();
            assert!(cache.stats().unwrap().evictions > 1000);
            let (held, killed) = (contents(&cache), copy_of(&directory));
            cache.close().unwrap();
            for path in [killed.path(), directory.path()] {
                let recovered = open(path);
                assert_eq!(
                    recovered.recovery_report().unwrap().evicted,
                    0,
                    "{eviction}, {persistence}"
                );
                assert!(contents(&recovered) == held, "{eviction}, {persistence}");
            }
        }
    }
}

const HOT: usize = 200;

/// Writes `count` keys of 1 kB, and reads the first few all along.
fn write_and_use_the_oldest(cache: &Cache, count: usize) {
    let all = Vec::from_iter(pairs(count, 1, 1000));
    for chunk in all.chunks(HOT) {
        cache.set_many(chunk.iter().cloned()).unwrap();
        all[..HOT].iter().for_each(|(key, _)| assert!(cache.get(key).unwrap().is_some()));
    }
}

fn assert_holds_the_oldest(cache: &Cache, context: impl std::fmt::Debug) {
    let held =
        pairs(HOT, 1, 1000).filter(|(key, value)| cache.get(key).unwrap().as_ref() == Some(value));
    assert_eq!(held.count(), HOT, "{context:?}");
}

#[test]
fn with_less_room_the_keys_in_use_go_last() {
    let smaller: [fn(Builder) -> Builder; 2] =
        [|it| it.max_bytes(1 << 20), |it| it.max_entries(600)];
    for eviction in POLICIES.into_iter().filter(|&eviction| eviction != Eviction::Fifo) {
        for persistence in MODES {
            // The first of these never fills.
            for count in [2000, 12_000] {
                let directory = directory();
                let options = |path: &Path| {
                    builder(path).max_bytes(4 << 20).eviction(eviction).persistence(persistence)
                };
                let cache = options(directory.path()).build().unwrap();
                write_and_use_the_oldest(&cache, count);
                cache.sync().unwrap();
                // A log learns what is in use from evictions, snapshots and a clean close.
                let killed = (count > 2000).then(|| copy_of(&directory));
                cache.close().unwrap();
                for (source, shrink) in killed
                    .iter()
                    .chain([&directory])
                    .flat_map(|it| smaller.map(|shrink| (it, shrink)))
                {
                    let copy = copy_of(source);
                    let recovered = shrink(options(copy.path())).build().unwrap();
                    assert!(recovered.recovery_report().unwrap().evicted > 0);
                    assert_holds_the_oldest(&recovered, (eviction, persistence, count));
                }
            }
        }
    }
}

#[test]
fn a_disk_tier_with_less_room_keeps_the_keys_in_use_and_the_rest_stay_gone() {
    let smaller: [fn(Builder) -> Builder; 2] =
        [|it| it.disk_bytes(3 << 20), |it| it.disk_index_bytes(80 << 10)];
    for shrink in smaller {
        let directory = directory();
        let options = || tiered(&directory).segment_bytes(64 << 10);
        write_and_use_the_oldest(&options().build().unwrap(), 8000);
        let cache = shrink(options()).build().unwrap();
        cache.compact().unwrap();
        let held = key_set(&cache);
        assert!(held.len() < 3000);
        let killed = copy_of(&directory);
        assert_holds_the_oldest(&cache, "smaller");
        assert!(key_set(&tiered(&killed).build().unwrap()) == held);
    }
}

#[test]
fn what_a_smaller_cache_left_out_is_not_back_after_a_kill() {
    let smaller: [fn(Builder) -> Builder; 3] = [
        |it| it.max_entries(100),
        |it| it.max_value_size(500),
        |it| it.admission_filter(|key, _| key.len() < 5),
    ];
    for shrink in smaller {
        let directory = directory();
        log_only(&directory).build().unwrap().set_many(pairs(1000, 1, 1000)).unwrap();
        let cache = shrink(log_only(&directory)).build().unwrap();
        assert!(cache.len().unwrap() <= 100);
        assert_eq!(key_set(&as_if_killed(&directory)), key_set(&cache));
    }
}

#[test]
fn a_write_that_the_filter_refused_is_not_back_without_the_filter() {
    let directory = directory();
    let builder = builder(&directory).persistence(Persistence::Aof);
    let cache = builder.admission_filter(|_, value| value != b"refused").build().unwrap();
    cache.set_many([("a", "kept"), ("b", "replaced"), ("b", "refused")]).unwrap();
    cache.sync().unwrap();
    assert_eq!(key_set(&as_if_killed(&directory)), [b"a".to_vec()].into());
}
