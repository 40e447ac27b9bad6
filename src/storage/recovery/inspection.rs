//! Looking at a data directory without changing it.

use std::path::Path;
use std::time::Instant;

use super::inventory::{Depth, Inventory};
use crate::error::Result;
use crate::report::{Damage, DamageKind, RecoveryReport};
use crate::storage::format::hint::Hint;
use crate::storage::fs::directory::Directory;
use crate::storage::fs::local::LocalDirectory;

/// Checks every checksum in the data directory `directory`, and that no file is missing. It changes nothing.
///
/// ```
/// # let directory = tempfile::tempdir().unwrap();
/// let cache = rondel::Cache::builder().data_dir(directory.path()).build()?;
/// cache.set("key", "value")?;
/// cache.close()?;
///
/// let report = rondel::verify(directory.path())?;
/// assert!(report.is_intact());
/// assert_eq!(report.records, 1);
/// # Ok::<(), rondel::Error>(())
/// ```
///
/// # Errors
///
/// Damage is not an error: the report names it. [`Error::Locked`](crate::Error::Locked) means that
/// a cache is using the directory, and [`Error::Format`](crate::Error::Format) that a file is of a
/// newer version.
pub fn verify(directory: impl AsRef<Path>) -> Result<RecoveryReport> {
    check(&LocalDirectory::for_reading(directory.as_ref())?)
}

pub(crate) fn check(directory: &(dyn Directory + 'static)) -> Result<RecoveryReport> {
    let began = Instant::now();
    let inventory = Inventory::take(directory)?;
    let mut report = inventory.blank_report(directory);
    let mut had_manifest = false;
    for part in &inventory.parts {
        let (layout, scanned) = part.scan(directory, Depth::Values, |_, window| {
            for record in window.records() {
                match record.value() {
                    Some(_) => report.records += 1,
                    None => report.note(part.damage(directory, record.flaw())),
                }
            }
            Ok(())
        })?;
        had_manifest |= layout.needs_manifest;
        report.torn_bytes += scanned.torn_bytes;
        scanned.flaws.into_iter().for_each(|flaw| report.note(part.damage(directory, flaw)));
        if let Some((segment, bytes)) = part.segment.zip(part.hint_bytes)
            && Hint::read(directory, segment, bytes).is_none()
        {
            let file = directory.path().join(segment.hint_file());
            report.note(Damage {
                file,
                offset: 0,
                bytes,
                kind: DamageKind::Framing,
                is_missing: false,
            });
        }
    }
    inventory
        .manifest_damage(directory, had_manifest)
        .into_iter()
        .for_each(|damage| report.note(damage));
    report.elapsed = began.elapsed();
    Ok(report)
}

/// What a cache must be prepared for to hold all of a directory.
#[cfg(feature = "cli")]
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Survey {
    /// The size of the files that hold the directory's state.
    pub(crate) bytes: u64,
    pub(crate) has_disk_tier: bool,
}

#[cfg(feature = "cli")]
pub(crate) fn survey(directory: &Path) -> Result<Survey> {
    if !directory.exists() {
        return Ok(Survey::default());
    }
    let inventory = Inventory::take(&LocalDirectory::for_reading(directory)?)?;
    let bytes = inventory.parts.iter().map(|part| part.file.bytes).sum();
    Ok(Survey {
        bytes,
        has_disk_tier: inventory.parts.iter().any(|part| part.hint_bytes.is_some()),
    })
}
