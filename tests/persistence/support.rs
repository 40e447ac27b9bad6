//! What the tests share.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use rondel::{Builder, Cache, DiskStats, Eviction, IoMode, Persistence, StorageStats};
use tempfile::TempDir;

pub const MODES: [Persistence; 3] = [Persistence::Snapshot, Persistence::Aof, Persistence::Both];

pub const POLICIES: [Eviction; 5] =
    [Eviction::Auto, Eviction::Lru, Eviction::Lfu, Eviction::TwoGeneration, Eviction::Fifo];

pub type Contents = BTreeMap<Vec<u8>, Vec<u8>>;

pub fn directory() -> TempDir {
    tempfile::tempdir().unwrap()
}

pub fn builder(directory: impl AsRef<Path>) -> Builder {
    Cache::builder().max_bytes(16 << 20).shards(2).pin_threads(false).data_dir(directory.as_ref())
}

pub fn log_only(directory: impl AsRef<Path>) -> Builder {
    builder(directory).persistence(Persistence::Aof)
}

pub fn tiered(directory: impl AsRef<Path>) -> Builder {
    builder(directory).disk_bytes(256 << 20)
}

/// A disk tier whose memory admits nothing.
pub fn disk_only(directory: impl AsRef<Path>) -> Builder {
    tiered(directory).admission_filter(|_, _| false)
}

pub fn disk(cache: &Cache) -> DiskStats {
    cache.stats().unwrap().disk.unwrap()
}

/// Makes the next reads go to the disk, on a file system that has one.
pub fn drop_page_cache(directory: impl AsRef<Path>) {
    for file in files(directory, ".log").iter().filter_map(|path| fs::File::open(path).ok()) {
        file.sync_data().unwrap();
        rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
    }
}

/// Both drivers, or only the portable one where io_uring is not allowed.
pub fn drivers() -> Vec<IoMode> {
    let directory = directory();
    let chosen = storage(&builder(&directory).build().unwrap()).io;
    if chosen == IoMode::Uring { vec![IoMode::Portable, chosen] } else { vec![chosen] }
}

pub fn storage(cache: &Cache) -> StorageStats {
    cache.stats().unwrap().storage.unwrap()
}

/// A value that says which key and version it belongs to.
pub fn value(key: impl AsRef<[u8]>, version: u64, len: usize) -> Vec<u8> {
    let stamp = [format!("{version}:").as_bytes(), key.as_ref(), b";"].concat();
    stamp.iter().copied().cycle().take(len.max(stamp.len())).collect()
}

/// The version of a [`value`], whose every byte is checked.
pub fn version_of(key: impl AsRef<[u8]>, found: &[u8]) -> u64 {
    let digits = found.split(|&byte| byte == b':').next().unwrap();
    let version = std::str::from_utf8(digits).unwrap().parse().unwrap();
    assert!(found == value(key, version, found.len()), "wrong bytes");
    version
}

pub fn pairs(count: usize, version: u64, len: usize) -> impl Iterator<Item = (String, Vec<u8>)> {
    (0..count).map(move |number| format!("key{number}")).map(move |key| {
        let value = value(&key, version, len);
        (key, value)
    })
}

pub fn contents(cache: &Cache) -> Contents {
    let read = |key: Vec<u8>| cache.get(&key).unwrap().map(|value| (key, value));
    cache.keys("").map(Result::unwrap).filter_map(read).collect()
}

/// The keys, which the eviction policy does not take for a use.
pub fn key_set(cache: &Cache) -> BTreeSet<Vec<u8>> {
    cache.keys("").map(Result::unwrap).collect()
}

/// The files whose names end so, oldest first.
pub fn files(directory: impl AsRef<Path>, ending: &str) -> Vec<PathBuf> {
    let paths = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    let mut files: Vec<_> =
        paths.filter(|path| path.is_file() && path.to_str().unwrap().ends_with(ending)).collect();
    files.sort();
    files
}

pub fn file_bytes(directory: impl AsRef<Path>) -> u64 {
    files(directory, "").iter().filter_map(|path| Some(path.metadata().ok()?.len())).sum()
}

pub fn image(directory: impl AsRef<Path>) -> BTreeMap<PathBuf, Vec<u8>> {
    // An open cache may rename a file between the listing and the read.
    let read = |path: PathBuf| fs::read(&path).ok().map(|bytes| (path, bytes));
    files(directory, "").into_iter().filter_map(read).collect()
}

/// What a kill would leave of a directory in which nothing is being written.
pub fn copy_of(original: impl AsRef<Path>) -> TempDir {
    let copy = directory();
    for path in files(original, "").into_iter().filter(|path| path.extension().unwrap() != "tmp") {
        fs::copy(&path, copy.path().join(path.file_name().unwrap())).unwrap();
    }
    copy
}

/// A cache recovered from a copy of `directory`, for reading.
pub fn as_if_killed(directory: impl AsRef<Path>) -> Cache {
    let copy = copy_of(directory);
    log_only(&copy).strict_recovery(true).build().unwrap()
}

pub fn edit(path: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(path).unwrap();
    change(&mut bytes);
    fs::write(path, bytes).unwrap();
}

pub fn position_of(bytes: &[u8], part: impl AsRef<[u8]>) -> usize {
    bytes.windows(part.as_ref().len()).position(|window| window == part.as_ref()).unwrap()
}

#[track_caller]
pub fn wait_until(mut condition: impl FnMut() -> bool) {
    let began = Instant::now();
    while !condition() {
        assert!(began.elapsed() < Duration::from_secs(60), "the condition never came true");
        std::thread::sleep(Duration::from_millis(2));
    }
}

/// How much of a long test to run.
pub fn scale(variable: &str, quick: u64) -> u64 {
    std::env::var(variable).map_or(quick, |count| count.parse().unwrap())
}

/// Runs the calling test's `body` in a process of its own, for what is counted or limited by process.
pub fn alone(body: impl FnOnce()) {
    const MARK: &str = "RONDEL_TEST_ALONE";
    if std::env::var_os(MARK).is_some() {
        return body();
    }
    let test = std::thread::current().name().unwrap().to_owned();
    let mut command = Command::new(std::env::current_exe().unwrap());
    let output = command.args(["--exact", &test, "--nocapture"]).env(MARK, "1").output().unwrap();
    let said = [output.stdout, output.stderr].concat();
    let said = String::from_utf8_lossy(&said);
    assert!(output.status.success() && said.contains("1 passed"), "{said}");
}

/// A number from a file in `/proc`.
pub fn proc_field(file: &str, name: &str) -> u64 {
    let text = fs::read_to_string(file).unwrap();
    let line = text.lines().find_map(|line| line.strip_prefix(name)).unwrap();
    line.split_whitespace().next().unwrap().parse().unwrap()
}
