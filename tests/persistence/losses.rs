//! Parts of the log that are missing or cannot be read. A miss is better than an old value.

use std::fs;
use std::path::{Path, PathBuf};

use rondel::{Builder, DamageKind, Error};
use tempfile::TempDir;

use crate::support::*;

const KEYS: usize = 60;

fn in_segments(path: &Path, has_tier: bool) -> Builder {
    if has_tier { tiered(path) } else { log_only(path) }.segment_bytes(4096)
}

/// A directory of two runs. Each key is written once in the first, and most are then replaced or removed.
fn history(has_tier: bool) -> (TempDir, Contents) {
    let directory = directory();
    let cache = in_segments(directory.path(), has_tier).build().unwrap();
    cache.set_many(pairs(KEYS, 1, 300)).unwrap();
    cache.snapshot().unwrap();
    cache.set_many(pairs(KEYS, 2, 300).step_by(5)).unwrap();
    cache.close().unwrap();
    let cache = in_segments(directory.path(), has_tier).build().unwrap();
    cache.set_many((0..KEYS).map(|number| (format!("early{number}"), [0; 300]))).unwrap();
    for (number, (key, value)) in
        pairs(KEYS, 3, 300).enumerate().filter(|(number, _)| number % 4 > 0)
    {
        if number % 4 == 1 { cache.remove(key).map(drop) } else { cache.set(key, value) }.unwrap();
    }
    cache.set_many((0..KEYS).map(|number| (format!("late{number}"), [0; 300]))).unwrap();
    let newest = contents(&cache);
    cache.close().unwrap();
    (directory, newest)
}

fn data_files(directory: &TempDir) -> Vec<PathBuf> {
    [files(directory, ".cdb"), files(directory, ".log")].concat()
}

fn assert_nothing_is_stale(found: &Contents, newest: &Contents, context: &Path) {
    for (key, value) in found {
        assert!(
            newest.get(key) == Some(value),
            "{:?} is stale without {context:?}",
            key.escape_ascii()
        );
    }
}

#[test]
fn any_missing_file_is_reported_and_brings_no_old_value_back_however_often_the_cache_restarts() {
    for has_tier in [false, true] {
        let (whole, newest) = history(has_tier);
        let mut most_held = 0;
        for number in 0..data_files(&whole).len() {
            let directory = copy_of(&whole);
            let lost = data_files(&directory).remove(number);
            fs::remove_file(&lost).unwrap();
            let checked = rondel::verify(&directory).unwrap();
            assert!(checked.keys_unknown && checked.damaged == 1, "{checked:?}");
            assert!(checked.damage[0].is_missing && checked.damage[0].file == lost);
            let before = image(&directory);
            let strict = in_segments(directory.path(), has_tier).strict_recovery(true).build();
            assert!(matches!(strict, Err(Error::Damaged { .. })) && image(&directory) == before);

            let cache = in_segments(directory.path(), has_tier).build().unwrap();
            let (found, report) = (contents(&cache), cache.recovery_report().unwrap().clone());
            assert_nothing_is_stale(&found, &newest, &lost);
            assert_eq!(report.superseded > 0, !report.kept_aside.is_empty());
            for kept in report.kept_aside {
                let original = &before[&directory.path().join(kept.file_name().unwrap())];
                assert_eq!(&fs::read(kept).unwrap(), original);
            }
            most_held = most_held.max(found.len());
            cache.compact().unwrap();
            cache.close().unwrap();
            let cache =
                in_segments(directory.path(), !has_tier).strict_recovery(true).build().unwrap();
            assert!(contents(&cache) == found, "without {lost:?}");
        }
        assert!(most_held >= 2 * KEYS, "losing the oldest file costs no later one");
    }
}

#[test]
fn a_loss_costs_the_other_shard_nothing_of_the_same_run() {
    let directory = directory();
    let cache = in_segments(directory.path(), false).build().unwrap();
    cache.set_many(pairs(200, 1, 300)).unwrap();
    let by_shard = [0, 1]
        .map(|shard| pairs(200, 1, 0).filter(|(key, _)| cache.shard_of(key) == shard).count());
    cache.close().unwrap();
    fs::remove_file(files(&directory, ".log").pop().unwrap()).unwrap();
    assert!(
        by_shard.contains(&in_segments(directory.path(), false).build().unwrap().len().unwrap())
    );
}

#[test]
fn a_damaged_record_head_brings_no_old_value_back() {
    let (whole, newest) = history(false);
    for has_tier in [false, true] {
        for number in 0..files(&whole, ".log").len() {
            let directory = copy_of(&whole);
            let log = files(&directory, ".log").remove(number);
            edit(&log, |bytes| bytes.iter_mut().skip(27).take(1500).for_each(|byte| *byte = 0));
            let cache = in_segments(directory.path(), has_tier).build().unwrap();
            let found = contents(&cache);
            assert_nothing_is_stale(&found, &newest, &log);
            cache.compact().unwrap();
            cache.close().unwrap();
            assert!(contents(&in_segments(directory.path(), has_tier).build().unwrap()) == found);
        }
    }
}

#[test]
fn compaction_does_not_remove_a_segment_whose_unreadable_records_hide_older_values() {
    let directory = directory();
    let open = || in_segments(directory.path(), true).shards(1).build().unwrap();
    open().set_many([("victim", vec![1; 10]), ("ballast", vec![1; 3000])]).unwrap();
    let cache = open();
    cache.remove("victim").unwrap();
    cache.set_many([("dead", vec![1; 3000]), ("dead", vec![])]).unwrap();
    cache.sync().unwrap();
    cache.snapshot().unwrap();
    edit(&files(&directory, ".log")[1], |bytes| bytes[27..60].fill(0));
    cache.compact().unwrap();
    cache.close().unwrap();
    assert_eq!(key_set(&open()), ["ballast", "dead"].map(Vec::from).into());
}

#[test]
fn an_operator_can_ask_for_the_old_values() {
    let directory = directory();
    for version in 1..=2 {
        log_only(&directory).shards(1).build().unwrap().set_many(pairs(10, version, 50)).unwrap();
    }
    fs::remove_file(&files(&directory, ".log")[1]).unwrap();
    let cache = log_only(&directory).recover_stale(true).build().unwrap();
    assert!(cache.recovery_report().unwrap().keys_unknown);
    assert_eq!(
        contents(&cache),
        pairs(10, 1, 50).map(|(key, value)| (key.into(), value)).collect()
    );
}

#[test]
fn a_manifest_that_is_missing_or_damaged_is_reported_and_costs_no_entry() {
    let spoil: [fn(&Path); 2] =
        [|path| fs::remove_file(path).unwrap(), |path| edit(path, |bytes| bytes[70] ^= 1)];
    for (has_tier, spoil) in
        [false, true].into_iter().flat_map(|has_tier| spoil.map(|spoil| (has_tier, spoil)))
    {
        let (directory, newest) = history(has_tier);
        spoil(&directory.path().join("files.manifest"));
        let checked = rondel::verify(&directory).unwrap();
        assert_eq!((checked.damaged, &checked.damage[0].kind), (1, &DamageKind::Framing));
        let cache = in_segments(directory.path(), has_tier).build().unwrap();
        assert!(contents(&cache) == newest);
        cache.compact().unwrap();
        cache.close().unwrap();
        assert!(rondel::verify(&directory).unwrap().is_intact());
    }
}
