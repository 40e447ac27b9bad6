//! The mapped file beside anonymous memory and beside a snapshot:
//! `cargo bench --bench mapped [-- FOLDER]`. It needs 3.5 GiB in `FOLDER`, by default the system's
//! temporary one. Both restarts find their file in the page cache.

#[expect(dead_code, reason = "the library benchmark uses the rest")]
#[path = "common/contenders.rs"]
mod contenders;
#[path = "common/timing.rs"]
mod timing;

use contenders::{Contender, fill, uniform_keys};
use rondel::{Builder, Cache, Persistence};
use timing::{median, timed};

const VALUE: [u8; 100] = [7; 100];
const READ_ENTRIES: u64 = 2_000_000;
const READS: usize = 400_000;
/// They take 1 GiB of the ring.
const RESTART_ENTRIES: u64 = 8 << 20;

fn filled(builder: Builder, entries: u64) -> Cache {
    let cache = builder.build().unwrap();
    fill(&cache, entries, &VALUE);
    cache
}

fn main() {
    let parent = std::env::args().skip(1).find(|argument| !argument.starts_with('-'));
    let folder = tempfile::tempdir_in(parent.map_or_else(std::env::temp_dir, Into::into)).unwrap();
    println!("| work | mapped file | beside | ratio |\n|---|--:|--:|--:|");

    let builders = [Cache::builder().mmap_file(folder.path().join("reads")), Cache::builder()];
    let caches = builders.map(|builder| filled(builder.max_bytes(512 << 20), READ_ENTRIES));
    let rates = |seed| {
        let keys = uniform_keys(READ_ENTRIES, READS, seed);
        caches.each_ref().map(|cache| {
            READS as f64 / timed(|| assert_eq!(cache.read_each(&keys), READS)).as_secs_f64() / 1e6
        })
    };
    let [mapped, anonymous, ratio] = medians((0..15).map(rates).collect());
    println!(
        "| `get_into`, 2M entries | {mapped:.1}M/s | {anonymous:.1}M/s in anonymous memory | {ratio:.2}× |"
    );
    drop(caches);

    let roomy = Cache::builder().max_bytes(1280 << 20);
    let snapshot =
        roomy.clone().data_dir(folder.path().join("data")).persistence(Persistence::Snapshot);
    let builders = [snapshot, roomy.mmap_file(folder.path().join("restart"))];
    builders.iter().for_each(|builder| filled(builder.clone(), RESTART_ENTRIES).close().unwrap());
    let restart_seconds = |builder: &Builder| {
        let mut cache = None;
        let time = timed(|| cache = builder.clone().build().ok());
        assert_eq!(cache.unwrap().len().unwrap() as u64, RESTART_ENTRIES);
        time.as_secs_f64()
    };
    let [snapshot, mapped, ratio] =
        medians((0..3).map(|_| builders.each_ref().map(restart_seconds)).collect());
    println!(
        "| restart with 1 GiB | {mapped:.2} s | {snapshot:.2} s from a snapshot | {ratio:.2}× |"
    );
}

/// The medians of the first figures, of the second, and of their ratios.
fn medians(rounds: Vec<[f64; 2]>) -> [f64; 3] {
    let of = |figure: fn(&[f64; 2]) -> f64| median(rounds.iter().map(figure).collect());
    [of(|round| round[0]), of(|round| round[1]), of(|round| round[0] / round[1])]
}
