//! Which keys may be evicted, and what a cache does when none may.

use std::time::Duration;

use rondel::{Builder, Cache, Error, EvictKeys, Eviction, ManualClock, Ttl};

use crate::{POLICIES, held, key, one_shard, read, value};

const HOUR: Duration = Duration::from_secs(3600);

/// Writes keys with no lifetime from `first` on, and returns the first that is refused.
fn fill(cache: &Cache, first: u64, len: usize) -> u64 {
    let is_refused = |&number: &u64| match cache.set(key(number), value(number, len)) {
        Err(Error::Full) => true,
        result => result.map(|()| false).unwrap(),
    };
    (first..).find(is_refused).unwrap()
}

fn protecting(bytes: usize, which: EvictKeys) -> Builder {
    one_shard(bytes, Eviction::Auto).evict_keys(which)
}

#[test]
fn a_full_cache_refuses_new_values_and_goes_on_with_all_else() {
    for (eviction, len) in POLICIES.into_iter().zip([8, 100, 1000, 5000, 100_000]) {
        let cache = one_shard(8 << 20, eviction).evict_keys(EvictKeys::None).build().unwrap();
        let count = fill(&cache, 0, len);
        let stats = cache.stats().unwrap();
        assert!(stats.bytes_used + stats.index_bytes > (8 << 20) * 7 / 10, "{eviction}: {stats:?}");
        assert_eq!((read(&cache, 0..count + 1) as u64, stats.evictions), (count, 0));
        let long = vec![0; len + 70_000];
        assert!(matches!(cache.set_with_ttl("new", &long, HOUR), Err(Error::Full)));
        assert!(matches!(cache.set(key(0), &long), Err(Error::Full)));
        assert_eq!(cache.get_or_insert_with("new", || Ok::<_, Error>(long.clone())).unwrap(), long);
        assert!(!cache.set_if_absent(key(0), &long).unwrap());
        for number in 0..count.min(20_000) {
            assert!(cache.set_ttl(key(number), HOUR).unwrap());
        }
        (0..count / 10).for_each(|number| assert!(cache.remove(key(number * 10)).unwrap()));
        assert!(fill(&cache, count, len) >= count + count / 10, "{eviction}");
        assert_eq!(read(&cache, 0..count) as u64, count - count / 10);
        cache.clear().unwrap();
        assert!(fill(&cache, 0, len) >= count);
    }
}

#[test]
fn an_entry_limit_refuses_new_keys_until_one_expires() {
    let clock = ManualClock::new();
    let builder = protecting(1 << 20, EvictKeys::None).max_entries(2).manual_clock(clock.clone());
    let cache = builder.cleanup_interval(HOUR).build().unwrap();
    cache.set_with_ttl("lease", "1", HOUR).and(cache.set("counter", "1")).unwrap();
    assert!(matches!(cache.increment("new", 1), Err(Error::Full)));
    assert_eq!(cache.increment("counter", 1).unwrap(), 2);
    clock.advance(HOUR);
    assert_eq!(cache.increment("new", 1).unwrap(), 1);
}

#[test]
fn only_keys_with_a_lifetime_give_way_under_volatile() {
    for eviction in POLICIES {
        for (bytes, entries) in [(4 << 20, usize::MAX), (64 << 20, 1000)] {
            let builder = one_shard(bytes, eviction).max_entries(entries);
            let cache = builder.evict_keys(EvictKeys::Volatile).build().unwrap();
            let len_of = |number: u64| if number.is_multiple_of(50) { 20_000 } else { 500 };
            (0..300)
                .for_each(|number| cache.set(key(number), value(number, len_of(number))).unwrap());
            for number in 300..600 {
                cache.set_with_ttl(key(number), value(number, len_of(number)), HOUR).unwrap();
                assert!(cache.set_ttl(key(number), Ttl::Forever).unwrap());
            }
            (0..100).for_each(|number| assert!(cache.set_ttl(key(number), HOUR).unwrap()));
            (1000..20_000).for_each(|number| {
                cache.set_with_ttl(key(number), value(number, 500), HOUR).unwrap()
            });
            assert_eq!(
                (read(&cache, 100..600), held(&cache, 19_990..20_000)),
                (500, 10),
                "{eviction}"
            );
            let refused = fill(&cache, 100_000, 500);
            assert_eq!(
                read(&cache, 100..600) + read(&cache, 100_000..refused),
                500 + refused as usize - 100_000
            );
            assert!(entries > 1000 || refused == 100_500, "{eviction}: {refused}");
            assert!(entries > 1000 || held(&cache, 0..100) == 0, "{eviction}");
        }
    }
}

#[test]
fn no_write_that_returned_is_lost_when_many_threads_fill_the_cache() {
    let cache = protecting(64 << 20, EvictKeys::None).shards(2).build().unwrap();
    let written: Vec<_> = std::thread::scope(|scope| {
        let cache = &cache;
        let threads = [0, 1, 2, 3].map(|thread| {
            let first = thread << 32;
            scope.spawn(move || first..fill(cache, first, 4000))
        });
        threads.map(|thread| thread.join().unwrap()).into()
    });
    for numbers in written {
        assert_eq!(read(&cache, numbers.clone()), numbers.count());
    }
}

#[test]
fn a_closure_that_fills_the_shard_leaves_no_pending_write_without_room() {
    const LIMIT: usize = 200_000;
    let cache = protecting(1 << 30, EvictKeys::None).max_entries(LIMIT).build().unwrap();
    let written = std::thread::scope(|scope| {
        let caller = scope.spawn(|| fill(&cache, 0, 8));
        let is_stored = |shard: &mut rondel::Local<'_>, number| shard.set(key(number), "").is_ok();
        let filled = cache.run_on(0, move |shard| {
            (1 << 32..).take_while(|&number| is_stored(shard, number)).count()
        });
        filled.unwrap() + caller.join().unwrap() as usize
    });
    assert_eq!((written, cache.len().unwrap()), (LIMIT, LIMIT));
}
