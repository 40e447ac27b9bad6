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
