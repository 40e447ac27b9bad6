//! The cache that lives in a mapped file.

mod faults;
mod reopening;
#[cfg(feature = "cli")]
mod server;
#[cfg(feature = "cli")]
#[path = "../support/mod.rs"]
mod support;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use rondel::{Builder, Cache};

type Contents = BTreeMap<Vec<u8>, Vec<u8>>;

/// A path in a folder that lasts as long as the first part.
fn scratch_path() -> (tempfile::TempDir, PathBuf) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("cache.map");
    (folder, path)
}

fn mapped(path: &Path, bytes: usize, shards: usize) -> Builder {
    Cache::builder().max_bytes(bytes).shards(shards).pin_threads(false).mmap_file(path)
}

fn contents(cache: &Cache) -> Contents {
    let keys = cache.keys("").map(Result::unwrap);
    keys.map(|key| (key.clone(), cache.get(key).unwrap().unwrap())).collect()
}

/// Sets, overwrites and removes about 2 MiB of keys at random, and does the same to `model`.
fn churn(cache: &Cache, model: &mut Contents, seed: u64) {
    let mut random = fastrand::Rng::with_seed(seed);
    for _ in 0..3000 {
        let key = format!("key {}", random.u32(..1000)).into_bytes();
        if random.u8(..5) == 0 {
            assert_eq!(cache.remove(&key).unwrap(), model.remove(&key).is_some());
            continue;
        }
        let longest = if random.u8(..40) == 0 { 150_000 } else { 300 };
        let mut value = vec![0; random.usize(..longest)];
        random.fill(&mut value);
        cache.set(&key, &value).unwrap();
        model.insert(key, value);
    }
}
