//! Bringing a cache back from its files, and making them fit to be written after.
//!
//! One thread reads the files in order and sorts their records by shard. The shards' threads check
//! the values and store them. No file is changed until all have been read.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::clears::{Clears, Moment};
use super::files::{Access, Directory};
use super::header::SegmentHeader;
use super::inventory::{Inventory, Part};
use super::loader::{Parcel, Target, load};
use super::names::Generation;
use super::options::StorageOptions;
use super::record::Kind;
use super::report::RecoveryReport;
use super::scanner::{Layout, Scanned, Scanner, Window};
use super::writer::copy;
use crate::base::clock::Clock;
use crate::base::time::Timestamp;
use crate::error::{Error, Result};
use crate::shard::KeyHasher;

/// Every run leaves each shard's last segment short. This many of those are worth a compaction.
const SHORT_SEGMENTS_MAX: usize = 64;

pub(crate) struct Recovered {
    pub(crate) report: RecoveryReport,
    /// The generation to go on in.
    pub(crate) generation: Generation,
    /// The instant that the snapshot shows, on the wall clock.
    pub(crate) saved: Option<Timestamp>,
    /// Whether the files are damaged, or so many that they should be compacted at once.
    pub(crate) untidy: bool,
}

pub(crate) struct Recovery<'a> {
    pub(crate) directory: &'a (dyn Directory + 'static),
    pub(crate) options: &'a StorageOptions,
    pub(crate) hasher: &'a KeyHasher,
    pub(crate) clock: &'a Clock,
}

/// What one reading of all the files came to.
#[derive(Default)]
struct Pass {
    records: u64,
    clears: Clears,
    parts: Vec<(Layout, Scanned)>,
}

/// Gives `each` the windows of `part`.
pub(super) fn scan_part(
    directory: &(dyn Directory + 'static),
    part: &Part,
    mut each: impl FnMut(Window) -> Result<()>,
) -> Result<(Layout, Scanned)> {
    let (file, layout) = part.open(directory)?;
    let mut scanner = Scanner::new(&*file, layout.clone());
    while let Some(window) =
        scanner.next_window().map_err(directory.failed("read", &part.file.name))?
    {
        each(window)?;
    }
    Ok((layout, scanner.finish()))
}

impl Recovery<'_> {
    pub(crate) fn run(&self, targets: &mut [impl Target]) -> Result<Recovered> {
        let inventory = Inventory::take(self.directory)?;
        let mut report = inventory.blank_report(self.directory);
        let (parts, shards) = (&inventory.parts, targets.len());
        let (mut pass, mut findings) =
            load(targets, self.clock, report.bytes, |send| self.scan(parts, None, shards, send))?;
        if !pass.clears.is_empty() {
            // What a clear ends must be known before it is loaded, so this starts over.
            targets.iter_mut().for_each(Target::reset);
            let known = Some(&pass.clears);
            (pass, findings) = load(targets, self.clock, report.bytes, |send| {
                self.scan(parts, known, shards, send)
            })?;
        }
        let mut flaws = Vec::new();
        for (number, (_, scanned)) in pass.parts.iter_mut().enumerate() {
            report.torn_bytes += scanned.torn_bytes;
            flaws.extend(scanned.flaws.drain(..).map(|flaw| (number, flaw)));
        }
        report.records = pass.records;
        for mut found in findings {
            report.records -= found.flaws.len() as u64;
            report.expired += found.expired;
            report.oversized += found.oversized;
            flaws.append(&mut found.flaws);
        }
        flaws.sort_by_key(|(number, (place, _))| (*number, place.start));
        let damaged: BTreeSet<usize> = flaws.iter().map(|(number, _)| *number).collect();
        for (number, flaw) in flaws {
            report.note(parts[number].damage(self.directory, flaw));
        }
        if self.options.strict && !report.is_intact() {
            return Err(Error::Damaged { report: Box::new(report) });
        }
        self.tidy(&inventory, &pass, &damaged, &mut report)?;
        let short = parts.iter().filter(|part| part.file.bytes < self.options.segment_bytes / 16);
        Ok(Recovered {
            untidy: !damaged.is_empty() || short.count() > SHORT_SEGMENTS_MAX + shards,
            report,
            generation: inventory.next_run,
            saved: pass.parts.first().and_then(|(layout, _)| layout.taken),
        })
    }

    /// Sends the shards their records. Unless the clears are `known`, it stops sending at the first.
    fn scan(
        &self,
        parts: &[Part],
        known: Option<&Clears>,
        shards: usize,
        send: &mut dyn FnMut(usize, Parcel),
    ) -> Result<Pass> {
        let mut pass = Pass::default();
        for (number, part) in parts.iter().enumerate() {
            let scanned = scan_part(self.directory, part, |window| {
                pass.records += window.items.len() as u64;
                let share = window.items.len() / shards * 9 / 8;
                let mut picks: Vec<_> = (0..shards).map(|_| Vec::with_capacity(share)).collect();
                for (index, record) in window.records().enumerate() {
                    let at =
                        Moment { run: part.generation.run, part: number, offset: record.offset };
                    if record.head.kind() == Kind::Clear {
                        pass.clears.note(record.head, at);
                    } else if known
                        .map_or(pass.clears.is_empty(), |all| !all.have_ended(record.head, at))
                    {
                        let hash = self.hasher.key(record.head.database(), record.key).hash;
                        picks[hash.shard(shards)].push((index, hash));
                    }
                }
                let window = Arc::new(window);
                for (shard, picks) in
                    picks.into_iter().enumerate().filter(|(_, picks)| !picks.is_empty())
                {
                    send(shard, Parcel { part: number, window: window.clone(), picks });
                }
                Ok(())
            });
            pass.parts.push(scanned?);
        }
        Ok(pass)
    }

    /// Makes all that was read durable, since after a kill it may be only in the page cache, and
    /// then removes what is of no use.
    fn tidy(
        &self,
        inventory: &Inventory,
        pass: &Pass,
        damaged: &BTreeSet<usize>,
        report: &mut RecoveryReport,
    ) -> Result<()> {
        let directory = self.directory;
        for (number, (part, (layout, scanned))) in
            inventory.parts.iter().zip(&pass.parts).enumerate()
        {
            let name = &part.file.name;
            if damaged.contains(&number) {
                let synced = directory.open(name, Access::Read).and_then(|file| file.sync());
                let kept = synced.and_then(|()| directory.keep_aside(name));
                report.kept_aside.push(kept.map_err(directory.failed("keep a copy of", name))?);
            } else if layout.records.end > layout.durable {
                self.finish_segment(name, layout, scanned)
                    .map_err(directory.failed("repair", name))?;
            }
        }
        if !inventory.parts.is_empty() {
            directory.sync().map_err(directory.failed("sync", ""))?;
        }
        inventory.obsolete.iter().try_for_each(|name| directory.discard(name))
    }

    fn finish_segment(
        &self,
        name: &str,
        layout: &Layout,
        scanned: &Scanned,
    ) -> std::io::Result<()> {
        let file = self.directory.open(name, Access::Write)?;
        file.truncate(scanned.end)?;
        // After a failed sync, pages can look clean without being on disk. This dirties them again.
        copy(&*file, &*file, layout.durable..scanned.end)?;
        file.sync()?;
        file.write_all_at(&|| SegmentHeader { durable: scanned.end }.encode(), 0)
    }
}
