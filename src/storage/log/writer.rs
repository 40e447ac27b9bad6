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

use super::segment::{Chunk, OpenSegment, Then, install};
use crate::base::time::Timestamp;
use crate::error::Result;
use crate::handoff::{LogPosition, LogReceiver};
use crate::storage::data_dir::DataDir;
use crate::storage::format::hint::Hint;
use crate::storage::format::names::SegmentName;
use crate::storage::format::record::{StreamId, trusted_heads};
use crate::storage::format::sealed::{Condition, SealedSegment, Summary};
use crate::storage::fs::directory::Source;
use crate::storage::modes::Fsync;

/// The wait before a sync, which leaves the sync itself some of the second that `everysec`
/// promises.
const SYNC_AFTER: Duration = Duration::from_millis(800);
/// A segment's header is brought up to date this long after a sync, so a run of them shares that.
const MARK_AFTER: Duration = Duration::from_millis(50);
const RETRY_FIRST: Duration = Duration::from_millis(1);
const RETRY_LAST: Duration = Duration::from_millis(500);

#[derive(Clone)]
pub(crate) enum LogMessage {
    Records(Arc<Chunk>),
    Sync,
    /// With the time of the segment's last write.
    EndOfSegment(SegmentName, Timestamp),
    /// The owner's answer to a fault, which follows the end of a segment.
    Undone,
}

pub(crate) struct Writer {
    data_dir: Arc<DataDir>,
    stream: StreamId,
    receiver: LogReceiver<LogMessage>,
    unsynced_bytes_max: u64,
    /// All that is not durable yet, kept in case it must be written again.
    messages: VecDeque<LogMessage>,
    /// How many of the messages have been carried out.
    done: usize,
    durable: LogPosition,
    open: Option<OpenSegment>,
    sync_due: Option<Instant>,
    mark_due: Option<Instant>,
    /// With a disk tier, what is durable of the segment being written.
    listed: (Hint, Summary),
}

impl Writer {
    pub(crate) fn new(
        data_dir: Arc<DataDir>,
        stream: StreamId,
        receiver: LogReceiver<LogMessage>,
        unsynced_bytes_max: u64,
    ) -> Self {
        Self {
            data_dir,
            stream,
            receiver,
            unsynced_bytes_max,
            messages: VecDeque::default(),
            done: 0,
            durable: LogPosition::default(),
            open: None,
            sync_due: None,
            mark_due: None,
            listed: (Hint::default(), Summary::default()),
        }
    }

    /// Returns once the owner has finished, with an error if the log's end is not durable.
    pub(crate) fn run(mut self) -> Result<()> {
        loop {
            let finished = self.receiver.is_finished();
            self.receiver.drain(|message| self.messages.push_back(message));
            if let Err(error) = self.work() {
                let mut outage = None;
                self.data_dir.health.fail(&mut outage, &error);
                self.take_back();
                self.receiver.fail();
                self.repair(error)?;
                tracing::info!("the log can be written again");
                drop(outage);
                self.retire();
            } else if finished {
                return Ok(());
            } else {
                let due = self.sync_due.into_iter().chain(self.mark_due).min();
                self.receiver.wait(due.map(|due| due.saturating_duration_since(Instant::now())));
            }
        }
    }

    fn work(&mut self) -> Result<()> {
        while let Some(message) = self.messages.get(self.done).cloned() {
            self.done += 1;
            match message {
                LogMessage::Records(chunk) => self.write(&chunk)?,
                LogMessage::Sync | LogMessage::Undone => self.sync()?,
                LogMessage::EndOfSegment(..) => self.sync_and(|writer| {
                    if let Some(open) = writer.open.take() {
                        open.finish();
                    }
                    writer.mark_due = None;
                })?,
            }
        }
        let now = Instant::now();
        if self.sync_due.is_some_and(|due| due <= now) {
            self.sync()?;
        }
        if self.mark_due.take_if(|due| *due <= now).is_some()
            && let Some(open) = &self.open
        {
            open.mark();
        }
        Ok(())
    }

    fn write(&mut self, chunk: &Chunk) -> Result<()> {
        let open = match &mut self.open {
            Some(open) => open,
            vacant => vacant.insert(OpenSegment::create(
                &self.data_dir,
                chunk.place.segment,
                self.stream,
            )?),
        };
        open.write(&self.data_dir, chunk)?;
        if chunk.then == Then::Sync || open.unsynced_bytes() >= self.unsynced_bytes_max {
            return self.sync();
        }
        if self.data_dir.options.fsync != Fsync::No {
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
        if let Some(open) = &mut self.open {
            open.sync(&self.data_dir)?;
            self.mark_due.get_or_insert_with(|| Instant::now() + MARK_AFTER);
        }
        then(self);
        self.retire();
        Ok(())
    }

    /// Lets go of the messages that are done, which must be durable, and tells the owner.
    fn retire(&mut self) {
        let has_tier = self.data_dir.options.watermarks.is_some();
        let mut finished = Vec::new();
        for message in self.messages.drain(..std::mem::take(&mut self.done)) {
            match message {
                LogMessage::Records(chunk) => {
                    self.durable = chunk.end;
                    for (at, head) in trusted_heads(&chunk.bytes).take_while(|_| has_tier) {
                        let hinted = head.hinted(&chunk.bytes[at..]);
                        self.listed.0.add(head, hinted);
                        self.listed.1.add(head, hinted);
                    }
                }
                LogMessage::EndOfSegment(name, written) if has_tier => {
                    finished.push((name, written, std::mem::take(&mut self.listed)));
                }
                _ => {}
            }
        }
        self.data_dir.free_space.measure();
        self.receiver.confirm(self.durable);
        for (name, written, (hint, summary)) in finished {
            // A segment without a hint is scanned instead.
            let wrote = hint
                .write(&*self.data_dir.directory, name)
                .inspect_err(|error| self.data_dir.health.note(error));
            let segment = SealedSegment {
                name,
                bytes: hint.segment_bytes(),
                hint_bytes: hint.file_bytes(),
                has_hint: wrote.is_ok(),
                condition: Condition::Sound,
                is_unreadable: false,
                written,
                summary,
            };
            let _ = self.data_dir.finished.0.send(segment);
        }
    }

    /// Under `always`, the writers of what is not durable are about to be told that they failed,
    /// so a crash should not find their records.
    fn take_back(&mut self) {
        self.sync_due = None;
        self.mark_due = None;
        if let Some(open) =
            self.open.as_ref().filter(|_| self.data_dir.options.fsync == Fsync::Always)
        {
            open.take_back();
        }
    }

    /// Retries the repair until it works, or one last time once the owner has finished.
    fn repair(&mut self, mut error: crate::Error) -> Result<()> {
        let mut pause = RETRY_FIRST;
        let mut due = Instant::now();
        loop {
            let finished = self.receiver.is_finished();
            self.receiver.drain(|message| self.messages.push_back(message));
            let answered =
                self.messages.iter().position(|message| matches!(message, LogMessage::Undone));
            // Under the other modes no write waits to be told, so none needs undoing.
            let last_chance = finished && self.data_dir.options.fsync != Fsync::Always;
            let messages = answered.map(|at| at + 1).or(last_chance.then_some(self.messages.len()));
            if let Some(messages) = messages.filter(|_| finished || due <= Instant::now()) {
                let Err(again) = self.rewrite(messages) else {
                    self.open = None;
                    self.done = messages;
                    return Ok(());
                };
                self.data_dir.health.note(&again);
                error = again;
                due = Instant::now() + pause;
                pause = (pause * 2).min(RETRY_LAST);
            }
            if finished {
                return Err(error);
            }
            self.receiver.wait(messages.map(|_| due.saturating_duration_since(Instant::now())));
        }
    }

    /// Replaces each segment that the first `messages` messages touch. Offsets stay as they were. Under
    /// `always` the last goes first, since it holds the removals that undo failed writes in the others.
    /// Otherwise they go in order, or a crash could keep an amendment and lose the value that it amends.
    fn rewrite(&self, messages: usize) -> Result<()> {
        let chunks = self.messages.iter().take(messages).filter_map(|message| match message {
            LogMessage::Records(chunk) => Some(&**chunk),
            _ => None,
        });
        let chunks: Vec<_> = chunks.collect();
        let mut segments =
            Vec::from_iter(chunks.chunk_by(|a, b| a.place.segment == b.place.segment));
        if self.data_dir.options.fsync == Fsync::Always {
            segments.reverse();
        }
        for chunks in segments {
            let name = chunks[0].place.segment;
            let old = self.open.as_ref().filter(|open| open.name == name);
            install(
                &self.data_dir,
                (name, self.stream),
                old.map(|open| &*open.file as &dyn Source),
                chunks,
            )?;
        }
        Ok(())
    }
}
