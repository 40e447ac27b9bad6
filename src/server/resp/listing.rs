//! Walking a database's keys, for `SCAN` and `KEYS`.

use super::fault::{Fault, Handled};
use super::limits::REPLY_BYTES_MAX;
use super::wire::{Dialect, Writer};
use crate::engine::{Engine, ShardId};
use crate::shard::HashCursor;

/// A point in the walk: the shards in order, and the hashes of each in order.
///
/// Clients see `shard << 32 | place`, which JavaScript's numbers hold exactly.
#[derive(Clone, Copy, Debug)]
pub(super) struct Cursor {
    pub(super) shard: ShardId,
    pub(super) place: HashCursor,
}

impl Cursor {
    /// `None` is past the end.
    pub(super) fn from_number(engine: &Engine, number: u64) -> Option<Self> {
        let shard = engine.shard((number >> 32) as usize).ok()?;
        Some(Self { shard, place: HashCursor::from_bits(number & u64::from(u32::MAX)) })
    }

    /// Where to go on after `shard` has reached `place`, which may be its end.
    pub(super) fn after(engine: &Engine, shard: ShardId, place: u64) -> Option<Self> {
        Self::from_number(engine, ((shard.index() as u64) << 32) + place)
    }

    pub(super) fn number(self) -> u64 {
        (self.shard.index() as u64) << 32 | self.place.bits()
    }
}

/// The keys that `KEYS` has found so far. They wait here because their count goes first.
#[derive(Default)]
pub(super) struct Listing {
    count: usize,
    bulks: Vec<u8>,
    pub(super) next: Option<Cursor>,
}

impl Listing {
    pub(super) fn add<'a>(&mut self, keys: impl Iterator<Item = &'a [u8]>) -> Handled {
        let mut bulks = Writer { out: &mut self.bulks, dialect: Dialect::default() };
        for key in keys {
            self.count += 1;
            if bulks.bulk(key).out.len() > REPLY_BYTES_MAX {
                *self = Self::default();
                return Err(Fault::new("too many keys match for one reply; use SCAN"));
            }
        }
        Ok(())
    }

    pub(super) fn write(self, reply: &mut Writer<'_>) {
        reply.array(self.count).raw(&self.bulks);
    }

    pub(super) fn held_bytes(&self) -> usize {
        self.bulks.capacity()
    }
}
