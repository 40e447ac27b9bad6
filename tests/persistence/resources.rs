//! What persistence takes from its process, and which system calls it makes.

use std::fs;

use rondel::{Fsync, IoMode};
use rustix::process::{Resource, Rlimit, setrlimit};

use crate::support::*;

fn count(directory: &str) -> usize {
    fs::read_dir(directory).unwrap().count()
}

/// Leaves out the kernel's workers, which come and go.
fn threads() -> usize {
    let names = fs::read_dir("/proc/self/task").unwrap();
    let names = names.filter_map(|task| fs::read_to_string(task.ok()?.path().join("comm")).ok());
    names.filter(|name| !name.starts_with("iou-")).count()
}

#[test]
fn opening_and_closing_many_caches_leaks_no_threads_descriptors_or_memory() {
    alone(|| {
        let directory = directory();
        let cycle = |number: u64| {
            let io = if number % 4 == 3 { IoMode::Portable } else { IoMode::Auto };
            let builder =
                if number.is_multiple_of(3) { tiered(&directory) } else { builder(&directory) };
            let cache = builder.io(io).build().unwrap();
            assert_eq!(cache.increment("runs", 1).unwrap(), number as i64 + 1);
            cache.close().unwrap();
        };
        (0..21).for_each(cycle);
        let resident = || proc_field("/proc/self/status", "VmRSS:");
        let before = (threads(), count("/proc/self/fd"), resident());
        (21..21 + scale("RONDEL_REOPENS", 100)).for_each(cycle);
        wait_until(|| threads() <= before.0 && count("/proc/self/fd") <= before.1);
        assert!(resident() < before.2 + 4096, "{} KiB, from {}", resident(), before.2);
    });
}

/// The kernel counts the bytes that a process passes to `write` and its kin, and not those that it
/// writes through a ring.
#[test]
fn with_the_uring_driver_no_file_data_goes_through_write_calls() {
    alone(|| {
        for io in drivers() {
            let (directory, before) = (directory(), proc_field("/proc/self/io", "wchar:"));
            let cache = builder(&directory).io(io).build().unwrap();
            cache.set_many(pairs(40, 1, 100_000)).unwrap();
            cache.close().unwrap();
            let by_calls = proc_field("/proc/self/io", "wchar:") - before;
            assert!(file_bytes(&directory) > 4_000_000);
            match io {
                IoMode::Uring => assert!(by_calls < 100_000, "{by_calls}"),
                _ => assert!(by_calls > 8_000_000, "{by_calls}"),
            }
        }
    });
}

#[test]
fn where_glommio_cannot_start_auto_falls_back_and_uring_is_an_error() {
    alone(|| {
        setrlimit(Resource::Memlock, Rlimit { current: Some(65536), maximum: Some(65536) })
            .unwrap();
        let directory = directory();
        let error = builder(&directory).io(IoMode::Uring).build().unwrap_err();
        assert!(error.to_string().contains("io_uring"), "{error}");
        let cache = builder(&directory).fsync(Fsync::Always).build().unwrap();
        cache.set("key", "value").unwrap();
        assert_eq!(storage(&cache).io, IoMode::Portable);
    });
}
