//! Torn tails and damaged files. The simulated disk's tests cut and flip every byte.

use std::path::PathBuf;

use rondel::{DamageKind, Error};
use tempfile::TempDir;

use crate::support::*;

/// A closed directory with one segment, of these writes.
fn logged(writes: &[(&str, &[u8])]) -> (TempDir, PathBuf) {
    let directory = directory();
    log_only(&directory).shards(1).build().unwrap().set_many(writes.iter().copied()).unwrap();
    let log = files(&directory, ".log").remove(0);
    (directory, log)
}

const WRITES: &[(&str, &[u8])] =
    &[("victim", b"an older value"), ("first", b"1"), ("victim", b"newest"), ("last", b"2")];

#[test]
fn a_torn_or_zero_padded_tail_is_cut_and_reported_even_when_strict() {
    for tail in [&[0; 4096][..], b"half a rec"] {
        let (directory, log) = logged(WRITES);
        let whole = std::fs::read(&log).unwrap();
        edit(&log, |bytes| bytes.extend(tail));
        let cache = log_only(&directory).strict_recovery(true).build().unwrap();
        let report = cache.recovery_report().unwrap();
        assert_eq!((report.torn_bytes, report.entries), (tail.len() as u64, 3));
        assert_eq!(std::fs::read(&log).unwrap(), whole);
    }
}

#[test]
fn a_key_whose_newest_value_is_damaged_misses_and_the_file_is_kept() {
    let (directory, log) = logged(WRITES);
    edit(&log, |bytes| {
        let at = position_of(bytes, "newest");
        bytes[at] ^= 1;
    });
    let damaged = std::fs::read(&log).unwrap();
    let cache = log_only(&directory).build().unwrap();
    let report = cache.recovery_report().unwrap().clone();
    assert!(matches!(&report.damage[0].kind, DamageKind::Value { key, .. } if key == b"victim"));
    assert!(report.damaged == 1 && !report.keys_unknown);
    assert_eq!(contents(&cache).into_keys().collect::<Vec<_>>(), [&b"first"[..], b"last"]);
    cache.close().unwrap();

    assert_eq!(std::fs::read(&report.kept_aside[0]).unwrap(), damaged);
    let cache = log_only(&directory).strict_recovery(true).build().unwrap();
    assert_eq!(cache.get("victim").unwrap(), None);
}

#[test]
fn damage_that_hides_a_key_is_said_plainly_and_strict_recovery_changes_nothing() {
    let (directory, log) = logged(WRITES);
    edit(&log, |bytes| {
        let at = position_of(bytes, "victimnewest");
        bytes[at] ^= 1;
    });
    let before = image(&directory);
    let checked = rondel::verify(&directory).unwrap();
    assert!(checked.keys_unknown && checked.records == 3);
    assert_eq!(checked.damage[0].file, log);
    let error = log_only(&directory).strict_recovery(true).build().unwrap_err();
    assert!(matches!(error, Error::Damaged { .. }));
    assert!(error.to_string().contains("hides which keys"), "{error}");
    assert_eq!(image(&directory), before);

    let cache = log_only(&directory).build().unwrap();
    assert_eq!(cache.recovery_report().unwrap().damage, checked.damage);
    assert!(cache.contains("last").unwrap());
}

#[test]
fn a_value_that_looks_like_records_is_not_taken_for_them() {
    let (_other, other_log) = logged(&[("smuggled", b"1"), ("first", b"forged")]);
    let directory = directory();
    let cache = log_only(&directory).shards(1).build().unwrap();
    cache.set("first", "stale").unwrap();
    cache.sync().unwrap();
    let log = files(&directory, ".log").remove(0);
    let lookalike = [std::fs::read(&log).unwrap(), std::fs::read(other_log).unwrap()].concat();
    cache.set_many([("first", &b"true"[..]), ("carrier", &lookalike), ("last", b"2")]).unwrap();
    cache.close().unwrap();
    edit(&log, |bytes| {
        let key = position_of(bytes, "carrier");
        bytes[key - 24..key].fill(0);
    });
    let held = contents(&log_only(&directory).recover_stale(true).build().unwrap());
    assert_eq!(
        held,
        Contents::from([("first".into(), "true".into()), ("last".into(), "2".into())])
    );
}

#[test]
fn a_lying_length_costs_only_its_record() {
    let (directory, log) = logged(WRITES);
    edit(&log, |bytes| {
        let key = position_of(bytes, "first");
        bytes[key - 6..key].fill(0xff);
    });
    let cache = log_only(&directory).build().unwrap();
    assert_eq!((cache.len().unwrap(), cache.recovery_report().unwrap().damaged), (2, 1));
}

#[test]
fn a_wide_hole_in_a_large_snapshot_costs_only_the_records_that_it_touches() {
    let directory = directory();
    builder(&directory).build().unwrap().set_many(pairs(3000, 1, 1000)).unwrap();
    edit(&files(&directory, ".cdb")[0], |bytes| {
        bytes[..4096].fill(0);
        bytes[1_000_000..1_600_000].fill(0xaa);
    });
    let held = contents(&builder(&directory).build().unwrap());
    held.iter().for_each(|(key, found)| assert_eq!(version_of(key, found), 1));
    let touched = 604_096 / 1030;
    assert!((touched..=touched + 3).contains(&(3000 - held.len())), "{}", held.len());
}

#[test]
fn a_newer_version_is_refused_by_name() {
    for (ending, name) in [(".log", "log version 0009"), (".cdb", "CDB version 0009")] {
        let directory = directory();
        builder(&directory).build().unwrap().set("a", "1").unwrap();
        log_only(&directory).build().unwrap().set("b", "2").unwrap();
        edit(&files(&directory, ending)[0], |bytes| bytes[10] = b'9');
        let before = image(&directory);
        for error in
            [builder(&directory).build().unwrap_err(), rondel::verify(&directory).unwrap_err()]
        {
            assert!(
                matches!(error, Error::Format { .. }) && error.to_string().contains(name),
                "{error}"
            );
        }
        assert_eq!(image(&directory), before);
    }
}
