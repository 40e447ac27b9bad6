//! Which entries each policy keeps.

use std::time::Duration;

use rondel::{Cache, Eviction};

use crate::{POLICIES, held, key, one_shard, read, value, write};

fn limited(entries: usize, eviction: Eviction) -> Cache {
    one_shard(16 << 20, eviction).max_entries(entries).build().unwrap()
}

#[test]
fn fifo_drops_the_oldest_whether_or_not_they_were_read() {
    let cache = one_shard(1 << 20, Eviction::Fifo).build().unwrap();
    for round in 0..30 {
        write(&cache, round * 1000..(round + 1) * 1000, 100);
        read(&cache, 0..100);
    }
    let first_kept = 30_000 - cache.len().unwrap() as u64;
    assert_eq!(held(&cache, 0..first_kept), 0);
    assert_eq!(read(&cache, first_kept..30_000), cache.len().unwrap());
}

#[test]
fn every_other_policy_keeps_what_is_read_on_the_lock_free_path() {
    for eviction in POLICIES.into_iter().filter(|&eviction| eviction != Eviction::Fifo) {
        let cache = one_shard(1 << 20, eviction).build().unwrap();
        write(&cache, 0..100, 100);
        for round in 1..100 {
            assert_eq!(read(&cache, 0..100), 100, "{eviction} in round {round}");
            write(&cache, round * 400..(round + 1) * 400, 100);
        }
        assert_eq!(held(&cache, 400..800), 0, "{eviction}");
    }
}

#[test]
fn a_large_value_that_is_read_stays_whole_through_many_wraps() {
    for eviction in [Eviction::Auto, Eviction::Lru, Eviction::Lfu, Eviction::TwoGeneration] {
        let cache = one_shard(4 << 20, eviction).build().unwrap();
        write(&cache, [1], 300_000);
        for round in 1..100 {
            assert_eq!(cache.get(key(1)).unwrap(), Some(value(1, 300_000)), "{eviction}");
            write(&cache, round * 200..(round + 1) * 200, 1000);
        }
    }
}

#[test]
fn lru_drops_the_entry_that_was_not_read() {
    let cache = limited(3, Eviction::Lru);
    write(&cache, 0..3, 8);
    read(&cache, 0..1);
    write(&cache, [3], 8);
    assert_eq!([0, 1, 2, 3].map(|number| held(&cache, number..number + 1)), [1, 0, 1, 1]);
}

#[test]
fn lfu_prefers_the_often_read_and_forgets_them_in_time() {
    let cache = limited(1000, Eviction::Lfu);
    write(&cache, 0..200, 8);
    (0..10).for_each(|_| assert_eq!(read(&cache, 0..100), 100));
    read(&cache, 100..200);
    write(&cache, 1000..5000, 8);
    assert_eq!((held(&cache, 0..100), held(&cache, 100..200)), (100, 0));
    write(&cache, 5000..20_000, 8);
    assert_eq!(held(&cache, 0..100), 0);
}

#[test]
fn auto_keeps_its_working_set_through_a_scan_that_flushes_lru() {
    let kept = [Eviction::Auto, Eviction::Lru].map(|eviction| {
        let cache = limited(1000, eviction);
        write(&cache, 0..500, 8);
        read(&cache, 0..500);
        write(&cache, 1000..21_000, 8);
        held(&cache, 0..500)
    });
    assert_eq!(kept, [500, 0]);
}

#[test]
fn auto_learns_to_wait_for_keys_that_return_once_and_late() {
    // Each key is used again after 350 others, and then never: more than probation starts with.
    let cache = limited(1000, Eviction::Auto);
    let mut late_hits = 0;
    for step in 0..3000 {
        write(&cache, 350 + step * 10..360 + step * 10, 8);
        let returning = step * 10..step * 10 + 10;
        let hits = read(&cache, returning.clone());
        write(&cache, returning.filter(|&number| held(&cache, number..number + 1) == 0), 8);
        late_hits += if step >= 2000 { hits } else { 0 };
    }
    assert!(late_hits > 9000, "{late_hits} of the last 10,000 returns were hits");
}

#[test]
fn two_generation_drops_the_older_half_but_for_what_was_read_there() {
    let cache = limited(200, Eviction::TwoGeneration);
    write(&cache, 0..100, 8);
    read(&cache, 50..60);
    write(&cache, 100..150, 8);
    read(&cache, 0..10);
    write(&cache, 150..201, 8);
    cache.compact().unwrap();
    assert_eq!((held(&cache, 0..10), held(&cache, 10..100), held(&cache, 100..201)), (10, 0, 101));
}

#[test]
fn an_entry_limit_holds_under_every_policy_and_shard_count() {
    for eviction in POLICIES {
        for shards in [1, 3] {
            let cache =
                one_shard(16 << 20, eviction).shards(shards).max_entries(1000).build().unwrap();
            for round in 0..20 {
                write(&cache, round * 500..(round + 1) * 500, 20);
                assert!(cache.len().unwrap() <= 1000, "{eviction}");
            }
            let least = if eviction == Eviction::TwoGeneration { 500 } else { 1000 };
            assert!(cache.len().unwrap() >= least, "{eviction}");
        }
    }
}

#[test]
fn a_cache_in_which_everything_is_hot_still_takes_new_keys() {
    for eviction in POLICIES {
        let cache = one_shard(32 << 20, eviction).build().unwrap();
        write(&cache, 0..36_000, 1000);
        (0..15).for_each(|_| assert!(read(&cache, 0..36_000) > 12_000));
        for number in 100_000..100_020 {
            let before = cache.stats().unwrap().bytes_moved;
            write(&cache, [number], 50_000);
            assert_eq!(read(&cache, number..number + 1), 1);
            let moved = cache.stats().unwrap().bytes_moved - before;
            assert!(moved < 8 << 20 || eviction == Eviction::TwoGeneration, "{eviction}: {moved}");
        }
    }
}

#[test]
fn renewing_a_lease_is_a_use_under_every_policy() {
    let lease = |seconds| Duration::from_secs(seconds);
    for eviction in POLICIES {
        // The owner changes a deadline in place, and a caller queues a new entry.
        for is_on_owner in [true, false] {
            let cache = limited(100, eviction);
            assert!(cache.set_if_absent_with_ttl("lock", "me", lease(600)).unwrap());
            for round in 0..40 {
                write(&cache, round * 20..(round + 1) * 20, 8);
                let renewed = if is_on_owner {
                    cache.run_on(0, move |shard| shard.set_ttl("lock", lease(700 + round))).unwrap()
                } else {
                    cache.set_ttl("lock", lease(700 + round))
                };
                assert!(renewed.unwrap(), "{eviction} lost the lease in round {round}");
                cache.flush().unwrap();
            }
        }
    }
}

#[test]
fn a_renewed_lease_outlasts_the_keys_written_before_the_renewal() {
    for eviction in POLICIES {
        let cache = limited(3, eviction);
        let run = |shard: &mut rondel::Local<'_>| -> rondel::Result<[bool; 2]> {
            shard.set_with_ttl("lock", "me", Duration::from_secs(600))?;
            shard.set("a", "1").and(shard.set("b", "1"))?;
            let was_renewed = shard.set_ttl("lock", Duration::from_secs(700))?;
            shard.set("c", "1")?;
            Ok([was_renewed, shard.contains("lock")?])
        };
        let [was_renewed, is_held] = cache.run_on(0, run).unwrap().unwrap();
        // Two generations of three entries can drop the lock before it is renewed.
        assert!(was_renewed || eviction == Eviction::TwoGeneration, "{eviction}");
        assert_eq!(is_held, was_renewed, "{eviction}");
    }
}

#[test]
fn auto_lets_stale_entries_give_way_to_keys_that_are_read_once_and_late() {
    for (delay, route_reads) in [(1500, false), (2200, true)] {
        let cache = one_shard(7 << 20, Eviction::Auto).route_reads(route_reads).build().unwrap();
        for first in (0..8000).step_by(100) {
            write(&cache, first..first + 100, 1000);
            read(&cache, first..first + 100);
        }
        // A miss is not followed by a write, so only the reads can tell the policy.
        let step = |first: u64| {
            write(&cache, first + delay..first + delay + 100, 1000);
            read(&cache, first..first + 100)
        };
        let hits = Vec::from_iter((10_000..30_000).step_by(100).map(step));
        let late_hits: usize = hits[100..].iter().sum();
        assert!(late_hits > 9000, "{late_hits} hits of 10,000 at a delay of {delay}");
    }
}

#[test]
fn auto_keeps_a_part_of_a_loop_that_is_larger_than_the_cache() {
    let cache = limited(2000, Eviction::Auto);
    let replay = |shard: &mut rondel::Local<'_>| {
        let mut is_hit = |number: &u64| {
            let is_hit = shard.get(key(*number)).unwrap().is_some();
            if !is_hit {
                shard.set(key(*number), "v").unwrap();
            }
            is_hit
        };
        Vec::from_iter((0..20).map(|_| (0..3000).filter(&mut is_hit).count()))
    };
    let hits = cache.run_on(0, replay).unwrap();
    assert!(hits[10..].iter().all(|&hits| hits > 1200), "{hits:?}");
}

/// Such a loop's keys return just after probation has lost them, however large that grows.
#[test]
fn a_loop_among_other_keys_does_not_turn_auto_into_lru() {
    const TURNS: usize = 200_000;
    for loop_keys in [3500, 4000, 4500] {
        let cache = one_shard(1 << 20, Eviction::Auto).build().unwrap();
        let replay = move |shard: &mut rondel::Local<'_>| {
            let mut random = fastrand::Rng::with_seed(1);
            let mut request = |number: u64| {
                let is_hit = shard.get(key(number)).unwrap().is_some();
                if !is_hit {
                    shard.set(key(number), [0; 110]).unwrap();
                }
                is_hit
            };
            let is_loop_hit = |&turn: &u64| {
                request(loop_keys + (random.f64().powi(3) * 50_000.0) as u64);
                request(turn % loop_keys)
            };
            (0..TURNS as u64).filter(is_loop_hit).count()
        };
        let hits = cache.run_on(0, replay).unwrap();
        assert!(hits > TURNS * 3 / 5, "{hits} hits with {loop_keys} keys");
    }
}

#[test]
fn a_long_run_of_entries_in_use_is_passed_in_bounded_steps_and_loses_none() {
    for eviction in [Eviction::Auto, Eviction::Lru, Eviction::Lfu] {
        for (bytes, entries) in [(32 << 20, usize::MAX), (64 << 20, 29_000)] {
            let cache = one_shard(bytes, eviction).max_entries(entries).build().unwrap();
            write(&cache, 0..29_000, 1000);
            assert_eq!(read(&cache, 0..20_000), 20_000);
            let mut moved = 0;
            for number in 29_000..34_000 {
                write(&cache, [number], 1000);
                // Statistics end an overdraft of the entry limit, however long that takes.
                if entries == usize::MAX {
                    let before = std::mem::replace(&mut moved, cache.stats().unwrap().bytes_moved);
                    assert!(
                        moved - before < 1 << 20,
                        "{eviction} moved {} bytes at once",
                        moved - before
                    );
                }
            }
            assert!(cache.stats().unwrap().evictions > 2000 && cache.len().unwrap() <= entries);
            assert_eq!(held(&cache, 0..20_000), 20_000, "{eviction}, {entries} entries");
        }
    }
}

#[test]
fn stale_entries_give_way_to_keys_that_are_read_a_while_after_they_are_written() {
    for eviction in POLICIES {
        let cache = one_shard(16 << 20, eviction).build().unwrap();
        for first in (0..20_000).step_by(50) {
            write(&cache, first..first + 50, 1000);
            read(&cache, first..first + 50);
        }
        write(&cache, 100_000..103_750, 1000);
        let step = |first: u64| {
            write(&cache, first + 3750..first + 3800, 1000);
            read(&cache, first..first + 50)
        };
        let hits: usize = (100_000..120_000).step_by(50).map(step).sum();
        // To `lfu`, a key that was read once is worth more than one that was not, however long ago.
        let least = if eviction == Eviction::Lfu { 15_000 } else { 18_000 };
        assert!(hits >= least, "{eviction}: {hits} hits of 20,000");
    }
}
