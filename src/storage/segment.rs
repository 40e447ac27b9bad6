//! Writing one segment of the log.

use std::sync::Arc;

use super::appender::Place;
use super::depot::Depot;
use super::files::{Access, File, Source};
use super::header::SegmentHeader;
use super::names::SegmentName;
use super::options::Fsync;
use super::record::sealed;
use super::scanner::WINDOW_BYTES;
use crate::error::Result;
use crate::handoff::LogPosition;

/// The disk is started on each stretch of this size, so that the sync finds little left to do.
const WRITEBACK_BYTES: u64 = 1 << 20;
/// Under `always`, a chunk smaller than this has so many zeros put ahead of it. Later ones then
/// change neither the file's size nor its blocks, and are durable in half the time.
const SMALL_CHUNK_BYTES: usize = 32 << 10;
const ZEROS_BYTES: u64 = 256 << 10;

/// What follows the writing of a chunk.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Then {
    GoOn,
    Sync,
}

/// Whole records, not sealed yet.
pub(super) struct Chunk {
    pub(super) place: Place,
    pub(super) end: LogPosition,
    pub(super) bytes: Vec<u8>,
    pub(super) then: Then,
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

/// The segment being written. The lengths are in descending order.
pub(super) struct OpenSegment {
    pub(super) name: SegmentName,
    pub(super) file: Arc<dyn File>,
    /// Under `always`, the file again: it makes a write and its sync one trip to the kernel.
    through: Option<Arc<dyn File>>,
    /// Where the zeros end, if that is past the records.
    padded: u64,
    written: u64,
    writing_back: u64,
    durable: u64,
}

impl OpenSegment {
    pub(super) fn create(depot: &Depot, name: SegmentName) -> Result<Self> {
        let (file, start) = (install(depot, name, None, &[])?, SegmentHeader::BYTES);
        let open_again = || depot.directory.open(&name.file(), Access::WriteThrough).ok();
        let through = (depot.options.fsync == Fsync::Always).then(open_again).flatten();
        let [padded, written, writing_back, durable] = [start; 4];
        Ok(Self { name, file, through, padded, written, writing_back, durable })
    }

    pub(super) fn unsynced_bytes(&self) -> u64 {
        self.written - self.durable
    }

    pub(super) fn write(&mut self, depot: &Depot, chunk: &Chunk) -> Result<()> {
        let is_alone = chunk.then == Then::Sync && self.unsynced_bytes() == 0;
        let through = self.through.clone().filter(|_| is_alone);
        // A disk tier's budget has no room for zeros.
        if let Some(through) = through.as_ref().filter(|_| depot.options.room.is_none()) {
            self.pad(&**through, chunk, depot.options.segment_bytes);
        }
        chunk
            .write_to(&**through.as_ref().unwrap_or(&self.file))
            .map_err(|error| depot.directory.failed("write", &self.name.file())(error))?;
        self.written = chunk.end_offset();
        if through.is_some() {
            (self.durable, self.writing_back) = (self.written, self.written);
        } else if self.written - self.writing_back >= WRITEBACK_BYTES {
            self.file.start_writeback(self.writing_back, self.written - self.writing_back);
            self.writing_back = self.written;
        }
        Ok(())
    }

    /// Recovery cuts zeros off like any unfinished tail, so it does no harm if this fails.
    fn pad(&mut self, through: &dyn File, chunk: &Chunk, segment_bytes: u64) {
        let (start, end) = (chunk.end_offset(), segment_bytes.min(self.written + ZEROS_BYTES));
        if chunk.bytes.len() < SMALL_CHUNK_BYTES && self.padded < start && start < end {
            let _ = through.write_at(vec![0; (end - start) as usize], start);
            self.padded = end;
        }
    }

    pub(super) fn sync(&mut self, depot: &Depot) -> Result<()> {
        if self.unsynced_bytes() > 0 {
            self.file
                .sync()
                .map_err(|error| depot.directory.failed("sync", &self.name.file())(error))?;
            (self.durable, self.writing_back) = (self.written, self.written);
        }
        Ok(())
    }

    /// A header that lags behind is still true, so a failure here changes nothing.
    pub(super) fn mark(&self) {
        // Writes through sync only their own bytes, so no later one would cover it.
        let file = self.through.as_ref().unwrap_or(&self.file);
        let _ = file.write_at(SegmentHeader { durable: self.durable }.encode(), 0);
    }

    /// It must have been synced.
    pub(super) fn finish(self) {
        if self.padded > self.written {
            let _ = self.file.truncate(self.written);
        }
        self.mark();
    }

    /// Cuts off what is not durable. A disk that fails this too is past helping.
    pub(super) fn take_back(&self) {
        let _ = self.file.truncate(self.durable).and_then(|()| self.file.sync());
    }
}

/// Makes a durable segment of `chunks`, and of what comes before them in `old`.
pub(super) fn install(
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
