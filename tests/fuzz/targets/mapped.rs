//! Opening a mapped file that was closed cleanly and then patched. Under `cfg(fuzzing)` its
//! checksums are not compared, so the patches reach everything behind them.

#![no_main]

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::LazyLock;
use std::time::Duration;

use rondel::{Cache, Error};
use rondel_fuzz::{builder, contents, folder};

const BUDGET: usize = 384 << 10;
/// Where the header, the manifest, and the ring's first two blocks start, and how much of each is
/// patched.
const REGIONS: [(usize, usize); 4] =
    [(0, 80), (4096, 64), (2 << 20, 12 << 10), ((2 << 20) + (64 << 10), 12 << 10)];

fn open(path: &Path, shards: usize) -> rondel::Result<Cache> {
    builder().shards(shards).max_bytes(shards * BUDGET).mmap_file(path).build()
}

/// Live, dead, timed and chained entries, in two blocks.
static CLOSED_FILE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let folder = folder();
    let cache = open(&folder.path().join("cache"), 1).unwrap();
    for (key, len) in [("a", 0), ("b", 9), ("b", 30), ("chain", 5000), ("long", 62_000), ("c", 1)] {
        cache.set(key, vec![7; len]).unwrap();
        cache.set_with_ttl(format!("timed {key}"), "v", Duration::from_secs(9)).unwrap();
    }
    cache.close().unwrap();
    fs::read(folder.path().join("cache")).unwrap()
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((options, patches)) = input.split_first() else { return };
    let folder = folder();
    let path = folder.path().join("cache");
    let file = File::create(&path).unwrap();
    file.write_all_at(&CLOSED_FILE[..8192], 0).unwrap();
    file.write_all_at(&CLOSED_FILE[2 << 20..][..128 << 10], 2 << 20).unwrap();
    let mut len = CLOSED_FILE.len();
    for &[region, high, low, byte] in patches.as_chunks().0 {
        let (start, span) = REGIONS[usize::from(region) % REGIONS.len()];
        let at = start + usize::from(u16::from_be_bytes([high, low])) % span;
        match region {
            u8::MAX => len = at,
            _ => file.write_all_at(&[byte], at as u64).unwrap(),
        }
    }
    file.set_len(len as u64).unwrap();
    // With another number of shards the entries are copied, and otherwise used where they lie.
    let cache = match open(&path, 1 + usize::from(options % 2)) {
        Err(Error::Format { .. }) => return,
        opened => opened.unwrap(),
    };
    for key in contents(&cache).keys().step_by(2) {
        cache.remove(key).unwrap();
    }
    cache.compact().unwrap();
    cache.set_many((0..100).map(|key| ([key], [0; 4000]))).unwrap();
    cache.close().unwrap();
});
