//! Eviction policies, the use of the budget, and the options around them.

mod hooks;
mod policies;
mod protection;
mod space;

use std::ops::Range;
use std::time::{Duration, Instant};

use rondel::{Builder, Cache, Eviction};

const POLICIES: [Eviction; 5] =
    [Eviction::Auto, Eviction::Fifo, Eviction::Lru, Eviction::Lfu, Eviction::TwoGeneration];
const COMPACTING_POLICIES: [Eviction; 3] = [Eviction::Auto, Eviction::Lru, Eviction::Lfu];

fn one_shard(bytes: usize, eviction: Eviction) -> Builder {
    Cache::builder().max_bytes(bytes).shards(1).pin_threads(false).eviction(eviction)
}

fn key(number: u64) -> [u8; 16] {
    u128::from(number).to_be_bytes()
}

/// A value that says whose it is.
fn value(number: u64, len: usize) -> Vec<u8> {
    number.to_le_bytes().into_iter().cycle().take(len).collect()
}

fn write(cache: &Cache, numbers: impl IntoIterator<Item = u64>, len: usize) {
    cache.set_many(numbers.into_iter().map(|number| (key(number), value(number, len)))).unwrap();
}

/// Reads the keys, which the policy counts as hits, and returns how many it found.
fn read(cache: &Cache, numbers: Range<u64>) -> usize {
    let checked = |&number: &u64| {
        cache
            .get(key(number))
            .unwrap()
            .inspect(|found| assert_eq!(*found, value(number, found.len())))
            .is_some()
    };
    numbers.filter(checked).count()
}

/// Counts the keys without the policy noticing.
fn held(cache: &Cache, numbers: Range<u64>) -> usize {
    numbers.filter(|&number| cache.contains(key(number)).unwrap()).count()
}

fn wait_until(what: &str, condition: impl Fn() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < Duration::from_secs(60), "gave up waiting until {what}");
        std::thread::yield_now();
    }
}
