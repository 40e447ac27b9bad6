//! The thread that writes one shard's log.
//!
//! ```text
//! working ──a write or sync fails──► failing ──the owner has undone the writes──► repairing
//!    ▲                                          that it could not acknowledge        │
//!    └────────────── every chunk that was not durable is in a fresh file ────────────┘
//! ```

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::appender::Place;
use super::depot::Depot;
use super::files::{File, Source};
use super::header::SegmentHeader;
use super::names::SegmentName;
use super::options::Fsync;
use super::record::{sealed, trusted_heads};
use super::scanner::WINDOW_BYTES;
use super::tier::{Hint, Shelved, Summary};
use crate::base::time::Timestamp;
use crate::error::Result;
use crate::handoff::{LogPosition, Taker};

/// It leaves the sync itself some of the second that `everysec` promises.
const SYNC_AFTER: Duration = Duration::from_millis(800);
/// A segment's header is brought up to date this long after a sync, so a run of them shares that.
const MARK_AFTER: Duration = Duration::from_millis(50);
/// The disk is started on each stretch of this size, so that the sync finds little left to do.
const WRITEBACK_BYTES: u64 = 1 << 20;
/// Under `always`, a sync of fewer bytes than this keeps so many zeros ahead of the records. Later
/// syncs then change neither the file's size nor its blocks, and take half as long.
const SMALL_SYNC_BYTES: u64 = 32 << 10;
const ZEROS_BYTES: u64 = 256 << 10;
const RETRY_FIRST: Duration = Duration::from_millis(1);
const RETRY_LAST: Duration = Duration::from_millis(500);

/// Whole records, not sealed yet.
pub(super) struct Chunk {
    pub(super) place: Place,
    pub(super) end: LogPosition,
    pub(super) bytes: Vec<u8>,
}

impl Chunk {
    fn end_offset(&self) -> u64 {
        self.place.offset + self.bytes.len() as u64
    }

    fn write_to(&self, file: &dyn File) -> std::io::Result<()> {
        let Place { segment, offset } = self.place;
        file.write_all_at(&|| sealed(&self.bytes, segment.salt, offset), offset)
    }
}

#[derive(Clone)]
pub(super) enum Load {
    Records(Arc<Chunk>),
    Sync,
    /// With the time of its last write.
    EndOfSegment(SegmentName, Timestamp),
    /// The owner's answer to a fault. It follows the end of a segment.
    Undone,
}

/// The segment being written. The lengths are in descending order.
struct Open {
    name: SegmentName,
    file: Arc<dyn File>,
    /// Where the zeros end, if that is past the records.
    padded: u64,
    written: u64,
    writing_back: u64,
    durable: u64,
}

impl Open {
    /// A header that lags behind is still true, so a failure here changes nothing.
    fn mark(&self) {
        let _ = self.file.write_at(SegmentHeader { durable: self.durable }.encode(), 0);
    }

    /// Recovery cuts zeros off like any unfinished tail, so neither this nor its undoing can fail.
    fn pad(&mut self, segment_bytes: u64) {
        let end = (self.written + ZEROS_BYTES).min(segment_bytes);
        let is_small = (1..SMALL_SYNC_BYTES).contains(&(self.written - self.durable));
        if is_small && self.padded <= self.written && self.written < end {
            let _ = self.file.write_at(vec![0; (end - self.written) as usize], self.written);
            self.padded = end;
        }
    }

    fn finish(&self) {
        if self.padded > self.written {
            let _ = self.file.truncate(self.written);
        }
        self.mark();
    }
}

pub(super) struct Writer {
    depot: Arc<Depot>,
    taker: Taker<Load>,
    unsynced_bytes_max: u64,
    /// All that is not durable yet, kept in case it must be written again.
    loads: VecDeque<Load>,
    /// How many of the loads have been carried out.
    done: usize,
    durable: LogPosition,
    open: Option<Open>,
    sync_due: Option<Instant>,
    mark_due: Option<Instant>,
    /// With a disk tier, what is durable of the segment being written.
    listed: (Hint, Summary),
}

impl Writer {
    pub(super) fn new(depot: Arc<Depot>, taker: Taker<Load>, unsynced_bytes_max: u64) -> Self {
        let (loads, done, durable, open, sync_due, mark_due, listed) = Default::default();
        Self {
            depot,
            taker,
            unsynced_bytes_max,
            loads,
            done,
            durable,
            open,
            sync_due,
            mark_due,
            listed,
        }
    }

    /// Returns once the owner has finished, with an error if the log's end is not durable.
    pub(super) fn run(mut self) -> Result<()> {
        loop {
            let finished = self.taker.is_finished();
            self.taker.drain(|load| self.loads.push_back(load));
            if let Err(error) = self.work() {
                let mut outage = None;
                self.depot.health.fail(&mut outage, &error);
                self.take_back();
                self.taker.fail();
                self.repair(error)?;
                tracing::info!("the log can be written again");
                drop(outage);
                self.retire();
            } else if finished {
                return Ok(());
            } else {
                let due = self.sync_due.into_iter().chain(self.mark_due).min();
                self.taker.wait(due.map(|due| due.saturating_duration_since(Instant::now())));
            }
        }
    }

    fn work(&mut self) -> Result<()> {
        while let Some(load) = self.loads.get(self.done).cloned() {
            self.done += 1;
            match load {
                Load::Records(chunk) => self.write(&chunk)?,
                Load::Sync => {
                    let options = &self.depot.options;
                    // A disk tier's budget has no room for zeros.
                    let pads = options.fsync == Fsync::Always && options.room.is_none();
                    self.open
                        .iter_mut()
                        .filter(|_| pads)
                        .for_each(|open| open.pad(options.segment_bytes));
                    self.sync()?;
                }
                Load::Undone => self.sync()?,
                Load::EndOfSegment(..) => self.sync_and(|writer| {
                    writer.open.take().inspect(Open::finish);
                    writer.mark_due = None;
                })?,
            }
        }
        let now = Instant::now();
        if self.sync_due.is_some_and(|due| due <= now) {
            self.sync()?;
        }
        if self.mark_due.take_if(|due| *due <= now).is_some() {
            self.open.iter().for_each(Open::mark);
        }
        Ok(())
    }

    fn write(&mut self, chunk: &Chunk) -> Result<()> {
        let (name, directory) = (chunk.place.segment, &self.depot.directory);
        let open = match &mut self.open {
            Some(open) => open,
            vacant => {
                let (file, start) = (install(&self.depot, name, None, &[])?, SegmentHeader::BYTES);
                vacant.insert(Open {
                    name,
                    file,
                    padded: start,
                    written: start,
                    writing_back: start,
                    durable: start,
                })
            }
        };
        chunk
            .write_to(&*open.file)
            .map_err(|error| directory.failed("write", &name.file())(error))?;
        open.written = chunk.end_offset();
        if open.written - open.durable >= self.unsynced_bytes_max {
            return self.sync();
        }
        if open.written - open.writing_back >= WRITEBACK_BYTES {
            open.file.start_writeback(open.writing_back, open.written - open.writing_back);
            open.writing_back = open.written;
        }
        if self.depot.options.fsync != Fsync::No {
            self.sync_due.get_or_insert_with(|| Instant::now() + SYNC_AFTER);
        }
        Ok(())
    }

    fn sync(&mut self) -> Result<()> {
        self.sync_and(|_| {})
    }

    /// Makes what is written durable, runs `then`, and only after that tells the owner.
    fn sync_and(&mut self, then: impl FnOnce(&mut Self)) -> Result<()> {
        self.sync_due = None;
        if let Some(open) = self.open.as_mut().filter(|open| open.durable < open.written) {
            let directory = &self.depot.directory;
            open.file.sync().map_err(|error| directory.failed("sync", &open.name.file())(error))?;
            (open.durable, open.writing_back) = (open.written, open.written);
            self.mark_due.get_or_insert_with(|| Instant::now() + MARK_AFTER);
        }
        then(self);
        self.retire();
        Ok(())
    }

    /// Lets go of the loads that are done, which must be durable, and tells the owner.
    fn retire(&mut self) {
        let (has_tier, mut finished) = (self.depot.options.room.is_some(), Vec::new());
        for load in self.loads.drain(..std::mem::take(&mut self.done)) {
            match load {
                Load::Records(chunk) => {
                    self.durable = chunk.end;
                    for (at, head) in trusted_heads(&chunk.bytes).take_while(|_| has_tier) {
                        self.listed.0.add(head, head.key(&chunk.bytes[at..]));
                        self.listed.1.add(head);
                    }
                }
                Load::EndOfSegment(name, written) if has_tier => {
                    finished.push((name, written, std::mem::take(&mut self.listed)));
                }
                _ => {}
            }
        }
        self.taker.confirm(self.durable);
        for (name, written, (hint, summary)) in finished {
            // A segment without a hint is scanned instead.
            let wrote = hint
                .write(&*self.depot.directory, name)
                .inspect_err(|error| self.depot.health.note(error));
            let (bytes, hint_bytes, has_hint) =
                (hint.segment_bytes(), hint.file_bytes(), wrote.is_ok());
            let (is_damaged, is_unreadable) = (false, false);
            let segment = Shelved {
                name,
                bytes,
                hint_bytes,
                has_hint,
                is_damaged,
                is_unreadable,
                written,
                summary,
            };
            let _ = self.depot.finished.0.send(segment);
        }
    }

    /// Under `always`, the writers of what is not durable are about to be told that they failed,
    /// so a crash should not find their records. A disk that fails this too is past helping.
    fn take_back(&mut self) {
        (self.sync_due, self.mark_due) = (None, None);
        if let Some(open) = self.open.as_ref().filter(|_| self.depot.options.fsync == Fsync::Always)
        {
            let _ = open.file.truncate(open.durable).and_then(|()| open.file.sync());
        }
    }

    /// Tries until it works, or one last time once the owner has finished.
    fn repair(&mut self, mut error: crate::Error) -> Result<()> {
        let (mut pause, mut due) = (RETRY_FIRST, Instant::now());
        loop {
            let finished = self.taker.is_finished();
            self.taker.drain(|load| self.loads.push_back(load));
            let answered = self.loads.iter().position(|load| matches!(load, Load::Undone));
            // Under the other modes no write waits to be told, so none needs undoing.
            let last_chance = finished && self.depot.options.fsync != Fsync::Always;
            let loads = answered.map(|at| at + 1).or(last_chance.then_some(self.loads.len()));
            if let Some(loads) = loads.filter(|_| finished || due <= Instant::now()) {
                let Err(again) = self.rewrite(loads) else {
                    (self.open, self.done) = (None, loads);
                    return Ok(());
                };
                self.depot.health.note(&again);
                (error, due, pause) = (again, Instant::now() + pause, (pause * 2).min(RETRY_LAST));
            }
            if finished {
                return Err(error);
            }
            self.taker.wait(loads.map(|_| due.saturating_duration_since(Instant::now())));
        }
    }

    /// Replaces each segment that the first `loads` loads touch. Offsets stay as they were. The
    /// last goes first, since it holds the removals that undo failed writes in the others.
    fn rewrite(&self, loads: usize) -> Result<()> {
        let chunks = self.loads.iter().take(loads).filter_map(|load| match load {
            Load::Records(chunk) => Some(&**chunk),
            _ => None,
        });
        let chunks: Vec<_> = chunks.collect();
        for chunks in chunks.chunk_by(|a, b| a.place.segment == b.place.segment).rev() {
            let name = chunks[0].place.segment;
            let old = self.open.as_ref().filter(|open| open.name == name);
            install(&self.depot, name, old.map(|open| &*open.file as &dyn Source), chunks)?;
        }
        Ok(())
    }
}

/// Makes a durable segment of `chunks`, and of what comes before them in `old`.
fn install(
    depot: &Depot,
    name: SegmentName,
    old: Option<&dyn Source>,
    chunks: &[&Chunk],
) -> Result<Arc<dyn File>> {
    let fill = |file: &dyn File| {
        let durable = chunks.last().map_or(SegmentHeader::BYTES, |chunk| chunk.end_offset());
        file.write_all_at(&|| SegmentHeader { durable }.encode(), 0)?;
        if let Some((old, first)) = old.zip(chunks.first()) {
            copy(old, file, SegmentHeader::BYTES..first.place.offset)?;
        }
        chunks.iter().try_for_each(|chunk| chunk.write_to(file))
    };
    let name = name.file();
    depot
        .directory
        .install(&name, |file| fill(file).map_err(depot.directory.failed("write", &name)))
}

/// Copies `range` of one file to the same place in another, or onto itself.
pub(super) fn copy(
    from: &dyn Source,
    to: &dyn File,
    range: std::ops::Range<u64>,
) -> std::io::Result<()> {
    for offset in range.clone().step_by(WINDOW_BYTES) {
        let bytes = from.read_vec(offset, WINDOW_BYTES.min((range.end - offset) as usize))?;
        to.write_all_at(&|| bytes.clone(), offset)?;
    }
    Ok(())
}
