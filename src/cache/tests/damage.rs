//! A small log and a small snapshot, cut at each length and flipped at each byte.

use super::crashes::on;
use crate::storage::format::names::MANIFEST_FILE;
use crate::storage::tests::simulated_disk::{Image, SimulatedDisk};
use crate::{DamageKind, Error, Persistence, RecoveryReport};

const KEYS: [&str; 4] = ["a", "b", "c", "d"];
const NEWEST: [Option<&str>; 4] = [Some("the second a"), None, Some("only c"), Some("only d")];

/// The name of the log or snapshot, its bytes, and the manifest.
fn written(persistence: Persistence) -> (String, Vec<u8>, Vec<u8>) {
    let disk = SimulatedDisk::new(Image::default(), 0);
    let cache = on(&disk).persistence(persistence).build().unwrap();
    cache
        .set_many([("a", "first a"), ("b", "first b"), ("c", "only c"), ("a", "the second a")])
        .unwrap();
    cache.remove("b").unwrap();
    cache.set_with_ttl("d", "only d", std::time::Duration::from_secs(3600)).unwrap();
    cache.close().unwrap();
    let mut files = disk.image().files();
    let (name, bytes) = files.pop_first().unwrap();
    (name, bytes, files.remove(MANIFEST_FILE).unwrap())
}

/// Returns the report and how many keys differ from their newest values. Unless `recovers_stale`, each of
/// those must be missing.
fn recover(
    (name, bytes, manifest): (&str, Vec<u8>, &[u8]),
    recovers_stale: bool,
) -> Result<(RecoveryReport, usize), Error> {
    let files = [(name.to_owned(), bytes.clone()), (MANIFEST_FILE.to_owned(), manifest.to_vec())];
    let disk = SimulatedDisk::new(Image::of_files(files), 0);
    let checked = crate::storage::check(&disk)?;
    assert!(matches!(on(&disk).strict_recovery(true).build(), Err(Error::Damaged { .. })));
    let cache = on(&disk).recover_stale(recovers_stale).build()?;
    let report = cache.recovery_report().unwrap().clone();
    // Recovery does not look at the values that a loss has ended.
    if recovers_stale || !report.keys_unknown || report.snapshot.is_some() {
        assert_eq!((checked.damaged, checked.records), (report.damaged, report.records));
    }
    assert_eq!(disk.image().files()[&format!("damaged/{name}")], bytes);
    let mut differing = 0;
    for (key, newest) in KEYS.into_iter().zip(NEWEST) {
        let found = cache.get(key)?.map(|value| String::from_utf8(value).unwrap());
        if found.as_deref() != newest {
            differing += 1;
            let named = DamageKind::Value { key: key.into() };
            let is_named = report.damage.iter().any(|damage| damage.kind == named);
            let is_older = recovers_stale && found == Some(format!("first {key}"));
            assert!(
                found.is_none() && is_named || (found.is_none() || is_older) && report.keys_unknown,
                "{key}: {found:?}, {report:?}"
            );
        }
    }
    Ok((report, differing))
}

#[test]
fn a_flipped_byte_is_always_reported_and_gives_no_old_value_or_else_costs_at_most_one_key() {
    for (name, whole, manifest) in [Persistence::Aof, Persistence::Snapshot].map(written) {
        for (at, bits) in (0..whole.len()).flat_map(|at| [(at, 0x01), (at, 0xff)]) {
            let mut bytes = whole.clone();
            bytes[at] ^= bits;
            drop(recover((&name, bytes.clone(), &manifest), false));
            match recover((&name, bytes, &manifest), true) {
                Ok((report, differing)) => {
                    assert!(report.damaged == 1 && differing <= 1, "{at}: {report:?}")
                }
                Err(error) => {
                    assert!(matches!(error, Error::Format { .. }) && (7..11).contains(&at))
                }
            }
        }
    }
}

#[test]
fn a_file_cut_short_is_always_reported_and_keeps_what_is_before_the_cut() {
    for (name, whole, manifest) in [Persistence::Aof, Persistence::Snapshot].map(written) {
        (0..whole.len())
            .for_each(|len| drop(recover((&name, whole[..len].to_vec(), &manifest), false)));
        let records: Vec<_> = (0..whole.len())
            .map(|len| recover((&name, whole[..len].to_vec(), &manifest), true).unwrap().0.records)
            .collect();
        assert!(records.windows(2).all(|pair| pair[0] <= pair[1] && pair[1] <= pair[0] + 1));
        assert_eq!(records.last(), Some(if name.ends_with(".log") { &5 } else { &3 }));
    }
}
