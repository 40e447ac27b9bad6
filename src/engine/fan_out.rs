//! Streaming any number of writes to their owners in batches, with several under way at once.

use std::cell::Cell;

use super::batch::Batch;
use super::placement::Cpu;
use super::port::{Port, Ticket};
use super::request::Request;
use super::shared::{Engine, ShardId};
use crate::error::Result;

/// A batch goes as soon as it has this many requests or bytes, so that its owner works while the
/// next one is filled.
const BATCH_REQUESTS: usize = 128;
const BATCH_BYTES: usize = 64 << 10;
/// An owner on the caller's CPU cannot work meanwhile, and waking it keeps the caller from feeding
/// the others. So its batches are larger, and the last of them goes last.
const SAME_CPU_BATCH_REQUESTS: usize = 1024;
const SAME_CPU_BATCH_BYTES: usize = 128 << 10;
/// Batches under way to each shard.
const WINDOW: usize = 4;

#[derive(Default)]
struct Stream {
    filling: Option<Box<Batch>>,
    sent: [Option<Ticket>; WINDOW],
    next: usize,
}

thread_local! {
    /// Kept between calls so that they do not allocate.
    static SPARE_STREAMS: Cell<Vec<Stream>> = const { Cell::new(Vec::new()) };
}

/// Requests for one shard run in the order that they were pushed.
pub(crate) struct FanOut<'a> {
    engine: &'a Engine,
    port: &'a Port,
    streams: Vec<Stream>,
    cpu: Cpu,
}

impl<'a> FanOut<'a> {
    pub(crate) fn new(engine: &'a Engine, port: &'a Port) -> Self {
        let mut streams = SPARE_STREAMS.try_with(Cell::take).unwrap_or_default();
        streams.resize_with(engine.shard_count(), Stream::default);
        Self { engine, port, streams, cpu: Cpu::current() }
    }

    #[inline(always)]
    pub(crate) fn push(&mut self, shard: ShardId, request: &Request<'_>) -> Result<()> {
        let batch = self.streams[shard.index()].filling.get_or_insert_with(|| self.port.batch());
        batch.push(request);
        let reaches = |requests, bytes| batch.len() >= requests || batch.request_bytes() >= bytes;
        if reaches(BATCH_REQUESTS, BATCH_BYTES)
            && (!self.engine.placement.shares_cpu(shard.index(), self.cpu)
                || reaches(SAME_CPU_BATCH_REQUESTS, SAME_CPU_BATCH_BYTES))
        {
            self.send(shard)?;
        }
        Ok(())
    }

    #[inline(never)]
    fn send(&mut self, shard: ShardId) -> Result<()> {
        let stream = &mut self.streams[shard.index()];
        let Some(batch) = stream.filling.take() else { return Ok(()) };
        let ticket = self.port.send(self.engine, shard, batch)?;
        stream.next = (stream.next + 1) % WINDOW;
        let oldest = stream.sent[stream.next].replace(ticket);
        oldest.map_or(Ok(()), |ticket| self.collect(ticket))
    }

    fn collect(&self, ticket: Ticket) -> Result<()> {
        let batch = self.port.wait(self.engine, ticket)?;
        let refusal = batch.first_refusal();
        self.port.recycle(batch);
        refusal.map_or(Ok(()), |refusal| Err(self.engine.error(refusal)))
    }

    /// Sends what is left and waits for everything. Returns the first error.
    pub(crate) fn finish(&mut self) -> Result<()> {
        let mut result = Ok(());
        self.cpu = Cpu::current();
        let (engine, cpu) = (self.engine, self.cpu);
        let on = |same_cpu| {
            engine
                .shards()
                .filter(move |shard| engine.placement.shares_cpu(shard.index(), cpu) == same_cpu)
        };
        for shard in on(false).chain(on(true)) {
            result = result.and(self.send(shard));
        }
        // Polling for another owner would keep the one on this CPU from running.
        for shard in on(true).chain(on(false)) {
            for slot in 0..WINDOW {
                if let Some(ticket) = self.streams[shard.index()].sent[slot].take() {
                    result = result.and(self.collect(ticket));
                }
            }
        }
        result
    }
}

impl Drop for FanOut<'_> {
    /// After an error or a panic in the caller's iterator, what was pushed still runs.
    fn drop(&mut self) {
        let _ = self.finish();
        let _ = SPARE_STREAMS.try_with(|spare| spare.set(std::mem::take(&mut self.streams)));
    }
}
