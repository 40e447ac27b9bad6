//! Files that earlier builds wrote. A fixture is never rewritten: a new version gets a new one.

use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use rondel::{ManualClock, Ttl};

use crate::support::*;

/// When the fixtures were written, in Unix seconds.
pub const CREATED: u64 = 1_800_000_000;

pub fn clock() -> ManualClock {
    ManualClock::starting_at(SystemTime::UNIX_EPOCH + Duration::from_secs(CREATED))
}

pub fn fixture(name: &str) -> PathBuf {
    [env!("CARGO_MANIFEST_DIR"), "tests/fixtures", name].iter().collect()
}

/// Each fixture had these writes: `cleared`, a clear, `plain`, `empty`, `removed` and its removal,
/// `binary` twice, and `timed` for an hour.
pub fn assert_fixture_contents(cache: &rondel::Cache) {
    let expected = [
        ("plain", &b"value"[..]),
        ("empty", b""),
        ("binary", &[0, 255, 13, 10]),
        ("timed", b"for an hour"),
    ];
    let expected = expected.map(|(key, value)| (key.into(), value.to_vec()));
    assert_eq!(contents(cache), Contents::from(expected));
    assert_eq!(cache.ttl("timed").unwrap(), Some(Ttl::For(Duration::from_secs(3600))));
}

#[test]
fn each_format_version_is_still_read() {
    for name in ["log-0001", "cdb-0002"] {
        let directory = copy_of(fixture(name));
        assert_fixture_contents(
            &builder(&directory).manual_clock(clock()).strict_recovery(true).build().unwrap(),
        );
    }
}

#[test]
fn hints_of_each_version_are_still_read() {
    let directory = copy_of(fixture("hint-0001"));
    assert!(rondel::verify(&directory).unwrap().is_intact());
    assert_fixture_contents(&tiered(&directory).manual_clock(clock()).build().unwrap());
}

/// These had the same writes, and then `amended`: 300 bytes for a second, an append and a lifetime of an hour.
/// `plain` was read last. Each has a manifest, of version 0001.
#[test]
fn the_versions_with_amendments_are_still_read() {
    for (name, has_tier) in [("log-0002", false), ("cdb-0003", false), ("hint-0002", true)] {
        let open = |directory, entries| {
            let builder = if has_tier {
                tiered(directory)
            } else {
                builder(directory).shards(1).max_entries(entries)
            };
            builder.manual_clock(clock()).strict_recovery(true).build().unwrap()
        };
        let [whole, small] = [0, 1].map(|_| copy_of(fixture(name)));
        let cache = open(&whole, 100);
        assert_eq!(cache.get("amended").unwrap().unwrap(), [&[b'a'; 300][..], b"tail"].concat());
        assert_eq!(cache.ttl("amended").unwrap(), Some(Ttl::For(Duration::from_secs(3600))));
        assert!(cache.remove("amended").unwrap());
        assert_fixture_contents(&cache);
        assert!(has_tier || open(&small, 3).contains("plain").unwrap(), "{name}");
    }
}

#[test]
fn a_directory_of_the_first_versions_gets_a_manifest_with_its_first_new_file() {
    let directory = copy_of(fixture("log-0001"));
    let open = || log_only(&directory).manual_clock(clock()).strict_recovery(true).build().unwrap();
    open().remove("nothing").unwrap();
    assert_fixture_contents(&open());
    std::fs::remove_file(&files(&directory, ".log")[0]).unwrap();
    assert!(rondel::verify(&directory).unwrap().damage[0].is_missing);
}
