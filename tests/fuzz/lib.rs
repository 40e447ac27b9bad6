//! What the targets that open files share.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use rondel::{Builder, Cache, Error, Fsync, IoMode, ManualClock};

/// In memory if possible, since each input makes and syncs files.
pub fn folder() -> tempfile::TempDir {
    tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap()
}

/// Its clock stands still, so that an input always does the same.
pub fn builder() -> Builder {
    let clock = ManualClock::starting_at(SystemTime::UNIX_EPOCH + Duration::from_secs(1 << 24));
    Cache::builder().pin_threads(false).manual_clock(clock)
}

/// Every key that the cache lists, with what a read of it gives.
pub fn contents(cache: &Cache) -> BTreeMap<Vec<u8>, Option<Vec<u8>>> {
    let keys = cache.keys("").map(Result::unwrap);
    keys.map(|key| (key.clone(), cache.get(key).unwrap())).collect()
}

/// Recovers a directory that holds these files. Damage must not stop that or yield an entry that the
/// first file does not hold, and a second recovery must find what the first did.
pub fn recover(files: &[(String, Vec<u8>)]) {
    let folder = folder();
    for (name, file) in files {
        std::fs::write(folder.path().join(name), file).unwrap();
    }
    let file = &files[0].1;
    let verified = match rondel::verify(folder.path()) {
        Err(Error::Format { .. }) => return,
        verified => verified.unwrap(),
    };
    let open = |shards| {
        let builder = builder().shards(shards).max_bytes(16 << 20).data_dir(folder.path());
        builder.io(IoMode::Portable).fsync(Fsync::No).build().unwrap()
    };
    let cache = open(1);
    assert!(!verified.is_intact() || cache.recovery_report().unwrap().is_intact());
    let recovered = contents(&cache);
    for (key, value) in &recovered {
        let entry = [&key[..], value.as_ref().expect("a listed key has a value")].concat();
        assert!(entry.is_empty() || file.windows(entry.len()).any(|bytes| bytes == entry));
    }
    cache.close().unwrap();
    assert_eq!(contents(&open(2)), recovered);
}
