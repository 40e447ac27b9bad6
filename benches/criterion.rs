//! Criterion's view of the three main operations, for tracking a change: `cargo bench --bench criterion`.
//!
//! The `library` benchmark runs the same contenders in alternation, which suits a noisy machine.

#[expect(dead_code, reason = "the library benchmark uses the rest")]
#[path = "common/contenders.rs"]
mod contenders;

use std::time::Duration;

use contenders::{Contender, Key, PEERS, fill, peer, uniform_keys};
use criterion::{Criterion, Throughput};

const ENTRIES: u64 = 2_000_000;
const KEYS_PER_ITERATION: usize = 4096;
const VALUE: [u8; 100] = [7; 100];

type Work = fn(&dyn Contender, &[Key]);

fn main() {
    let mut contenders: Vec<(&str, Box<dyn Contender>)> =
        vec![("rondel", Box::new(rondel::Cache::builder().build().unwrap()))];
    contenders.extend(PEERS[..3].iter().map(|&name| (name, peer(name, 2 * ENTRIES as usize))));
    contenders.iter().for_each(|(_, contender)| fill(&**contender, ENTRIES, &VALUE));
    let keys = uniform_keys(ENTRIES, 1024 * KEYS_PER_ITERATION, 1);
    let works: [(&str, Work); 3] = [
        ("get_into", |contender, keys| assert_eq!(contender.read_each(keys), keys.len())),
        ("get_many", |contender, keys| assert_eq!(contender.read_in_batches(keys), keys.len())),
        ("set_many", |contender, keys| contender.write_in_batches(keys, &VALUE)),
    ];
    let quick = Criterion::default()
        .warm_up_time(Duration::from_millis(300))
        .measurement_time(Duration::from_secs(1));
    let mut criterion = quick.sample_size(20).configure_from_args();
    for (work_name, work) in works {
        let mut group = criterion.benchmark_group(work_name);
        group.throughput(Throughput::Elements(KEYS_PER_ITERATION as u64));
        for (name, contender) in &contenders {
            let mut chunks = keys.chunks(KEYS_PER_ITERATION).cycle();
            group.bench_function(*name, |bencher| {
                bencher.iter(|| work(&**contender, chunks.next().unwrap()))
            });
        }
        group.finish();
    }
    criterion.final_summary();
}
