//! Writing one segment of the log.

use std::sync::Arc;

use crate::error::Result;
use crate::handoff::LogPosition;
use crate::storage::data_dir::DataDir;
use crate::storage::format::address::RecordAddress;
use crate::storage::format::header::SegmentHeader;
use crate::storage::format::names::SegmentName;
use crate::storage::format::record::StreamId;
use crate::storage::format::scanner::WINDOW_BYTES;
use crate::storage::format::sealing::Sealer;
use crate::storage::fs::directory::{Access, File, Source};
use crate::storage::modes::Fsync;

/// The disk is started on each stretch of this size, so that the sync finds little left to do.
const WRITEBACK_BYTES: u64 = 1 << 20;
/// Under `always`, a chunk smaller than this has so many zeros put ahead of it. Later ones then
/// change neither the file's size nor its blocks, and are durable in half the time.
const SMALL_CHUNK_BYTES: usize = 32 << 10;
const ZEROS_BYTES: u64 = 256 << 10;

/// What follows the writing of a chunk.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Then {
    GoOn,
    Sync,
}

/// Whole records, not sealed yet.
pub(crate) struct Chunk {
    pub(crate) place: RecordAddress,
    pub(crate) end: LogPosition,
    pub(crate) bytes: Vec<u8>,
    pub(crate) then: Then,
}

impl Chunk {
    fn end_offset(&self) -> u64 {
        self.place.offset + self.bytes.len() as u64
    }

    fn write_to(&self, file: &dyn File, sealer: &mut Sealer) -> std::io::Result<()> {
        let RecordAddress { segment, offset } = self.place;
        file.write_all_slices_at(&mut sealer.seal(&self.bytes, segment.salt, offset), offset)
    }
}

/// The segment being written. The lengths are in descending order.
pub(crate) struct OpenSegment {
    pub(crate) name: SegmentName,
    pub(crate) file: Arc<dyn File>,
    /// Under `always`, a write-through handle, which makes a write and its sync one system call.
    through: Option<Arc<dyn File>>,
    /// Where the zeros end, if that is past the records.
    padded: u64,
    written: u64,
    writing_back: u64,
    durable: u64,
    sealer: Sealer,
}

impl OpenSegment {
    pub(crate) fn create(data_dir: &DataDir, name: SegmentName, stream: StreamId) -> Result<Self> {
        let file = install(data_dir, (name, stream), None, &[])?;
        let start = SegmentHeader::BYTES;
        let open_again = || data_dir.directory.open(&name.file(), Access::WriteThrough).ok();
        let through = (data_dir.options.fsync == Fsync::Always).then(open_again).flatten();
        Ok(Self {
            name,
            file,
            through,
            padded: start,
            written: start,
            writing_back: start,
            durable: start,
            sealer: Sealer::default(),
        })
    }

    pub(crate) fn unsynced_bytes(&self) -> u64 {
        self.written - self.durable
    }

    pub(crate) fn write(&mut self, data_dir: &DataDir, chunk: &Chunk) -> Result<()> {
        let is_alone = chunk.then == Then::Sync && self.unsynced_bytes() == 0;
        let through = self.through.clone().filter(|_| is_alone);
        // A disk tier's budget has no space for zeros.
        if let Some(through) = through.as_ref().filter(|_| data_dir.options.watermarks.is_none()) {
            self.pad(&**through, chunk, data_dir.options.segment_bytes);
        }
        data_dir.free_space.retrying(|| {
            chunk
                .write_to(&**through.as_ref().unwrap_or(&self.file), &mut self.sealer)
                .map_err(|error| data_dir.directory.failed("write", &self.name.file())(error))
        })?;
        self.written = chunk.end_offset();
        if through.is_some() {
            self.durable = self.written;
            self.writing_back = self.written;
        } else if self.written - self.writing_back >= WRITEBACK_BYTES {
            self.file.start_writeback(self.writing_back, self.written - self.writing_back);
            self.writing_back = self.written;
        }
        Ok(())
    }

    /// Recovery cuts zeros off like any unfinished tail, so it does no harm if this fails.
    fn pad(&mut self, through: &dyn File, chunk: &Chunk, segment_bytes: u64) {
        let start = chunk.end_offset();
        let end = segment_bytes.min(self.written + ZEROS_BYTES);
        if chunk.bytes.len() < SMALL_CHUNK_BYTES && self.padded < start && start < end {
            let _ = through.write_at(vec![0; (end - start) as usize], start);
            self.padded = end;
        }
    }

    pub(crate) fn sync(&mut self, data_dir: &DataDir) -> Result<()> {
        if self.unsynced_bytes() > 0 {
            self.file
                .sync()
                .map_err(|error| data_dir.directory.failed("sync", &self.name.file())(error))?;
            self.durable = self.written;
            self.writing_back = self.written;
        }
        Ok(())
    }

    /// A header that lags behind is still true, so a failure here changes nothing.
    pub(crate) fn mark(&self) {
        // A write-through syncs only its own bytes, so no later one would cover the header.
        let file = self.through.as_ref().unwrap_or(&self.file);
        let _ = file.write_at(SegmentHeader { durable: self.durable }.encode(), 0);
    }

    /// Cuts the zeros off and updates the header. The segment must have been synced.
    pub(crate) fn finish(self) {
        if self.padded > self.written {
            let _ = self.file.truncate(self.written);
        }
        self.mark();
    }

    /// Cuts off what is not durable. A disk that fails this too is past helping.
    pub(crate) fn take_back(&self) {
        let _ = self.file.truncate(self.durable).and_then(|()| self.file.sync());
    }
}

/// Makes a durable segment of `chunks`, and of what comes before them in `old`, and lists it.
pub(crate) fn install(
    data_dir: &DataDir,
    (name, stream): (SegmentName, StreamId),
    old: Option<&dyn Source>,
    chunks: &[&Chunk],
) -> Result<Arc<dyn File>> {
    let fill = |file: &dyn File| {
        let durable = chunks.last().map_or(SegmentHeader::BYTES, |chunk| chunk.end_offset());
        file.write_all_at(&|| SegmentHeader { durable }.encode(), 0)?;
        if let Some((old, first)) = old.zip(chunks.first()) {
            copy(old, file, SegmentHeader::BYTES..first.place.offset)?;
        }
        let mut sealer = Sealer::default();
        chunks.iter().try_for_each(|chunk| chunk.write_to(file, &mut sealer))
    };
    let directory = &data_dir.directory;
    let path = name.file();
    data_dir.save_manifest()?;
    let file = data_dir.free_space.retrying(|| {
        directory.install(&path, |file| fill(file).map_err(directory.failed("write", &path)))
    })?;
    data_dir.list(name, stream).map(|()| file)
}

/// Copies `range` of one file to the same place in another, or onto itself.
pub(crate) fn copy(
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
