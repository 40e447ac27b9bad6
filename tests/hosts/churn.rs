//! Many persistent caches, one after another, in one process.

use rondel::{Cache, IoMode};

use crate::harness::in_own_process;
use crate::support::{descriptor_count, proc_status, wait_for};

const CACHES: i64 = 1000;
/// By then the allocator has its arenas, and glibc its cache of stacks.
const WARM_UP: i64 = 100;

#[derive(Debug)]
struct Held {
    threads: u64,
    descriptors: usize,
    mappings: usize,
    resident_kib: u64,
}

impl Held {
    fn now() -> Self {
        let pid = std::process::id();
        Self {
            threads: proc_status(pid, "Threads"),
            descriptors: descriptor_count(pid),
            mappings: std::fs::read_to_string("/proc/self/maps").unwrap().lines().count(),
            resident_kib: proc_status(pid, "VmRSS"),
        }
    }
}

fn open_and_close_many(io: IoMode) {
    // Thousands of syncs of a real disk would take minutes, and show nothing more.
    let dir = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
    let round = |round: i64| {
        let builder = Cache::builder().max_bytes(4 << 20).shards(2).io(io);
        let cache = builder.data_dir(dir.path()).build().unwrap();
        assert_eq!(cache.increment("rounds", 1).unwrap(), round);
        // Dropping must let go of as much as closing.
        if round % 2 == 0 {
            cache.close().unwrap();
        }
    };
    (1..=WARM_UP).for_each(round);
    let before = Held::now();
    (WARM_UP + 1..=CACHES).for_each(round);
    // io_uring's workers and rings go a moment after their descriptors.
    let after = wait_for("threads to end", || {
        Some(Held::now()).filter(|after| after.threads <= before.threads)
    });
    println!("{before:?}\n{after:?}");
    assert!(after.descriptors <= before.descriptors + 4);
    assert!(after.mappings <= before.mappings + 64);
    assert!(after.resident_kib <= before.resident_kib + 8192);
    assert!(std::fs::read_dir(dir.path()).unwrap().count() < 20, "files pile up");
}

#[test]
fn a_thousand_caches_leak_nothing_with_the_default_driver() {
    in_own_process(|| open_and_close_many(IoMode::Auto));
}

#[test]
fn a_thousand_caches_leak_nothing_with_the_portable_driver() {
    in_own_process(|| open_and_close_many(IoMode::Portable));
}
