//! An owner's part in a snapshot: capturing its shard, and passing that on as fast as it is taken.

use std::sync::Arc;

use crossbeam::channel::{Receiver, Sender, bounded};

use super::shared::PostHold;
use super::store::Store;
use crate::handoff::LogPosition;
use crate::shard::Shard;
use crate::storage::{Generation, entry_encoder};

/// What one step captures. It takes some tens of microseconds.
const PIECE_BYTES: usize = 128 << 10;
const PIECES_AHEAD: usize = 4;
/// Writes and upkeep add to a capture's output, so they wait while it holds this much.
const OUTPUT_BYTES_MAX: usize = 1 << 20;

/// A channel that closes before [`Piece::End`] means that the shard's capture was given up.
pub(super) enum Piece {
    Records(Vec<u8>),
    /// With the number of changes that the shard had made by its cut.
    End(u64),
}

pub(super) fn pieces() -> (Sender<Piece>, Receiver<Piece>) {
    bounded(PIECES_AHEAD)
}

/// Tells an owner to cut.
pub(super) struct Order {
    pub(super) generation: Generation,
    pub(super) pieces: Sender<Piece>,
    /// Posting resumes when the last owner has cut, and dropped this.
    pub(super) _posts: Arc<PostHold>,
}

pub(super) fn is_backed_up(shard: &mut Shard) -> bool {
    shard.capture_output().is_some_and(|output| output.len() >= OUTPUT_BYTES_MAX)
}

pub(super) struct Saving {
    pieces: Sender<Piece>,
    changes: u64,
    /// The log's position at the cut. A write before it could still fail and have to be undone.
    through: LogPosition,
}

pub(super) enum Pumped {
    Nothing,
    Piece,
    /// The capture has ended, and its [`Saving`] must be dropped.
    All,
}

impl Saving {
    pub(super) fn begin(store: &mut Store, pieces: Sender<Piece>) -> Self {
        let encoder = entry_encoder(store.id.index(), store.engine.clock.skew());
        store.shard.begin_capture(Box::new(encoder));
        let through = store.log.as_ref().map(|log| log.position()).unwrap_or_default();
        Self { pieces, changes: store.changes, through }
    }

    /// Passes on one piece if there is room. The keeper wakes the owner when it takes one.
    pub(super) fn pump(&mut self, store: &mut Store) -> Pumped {
        // Only an attempt to send tells a full channel from one whose keeper has given up.
        let probe = || self.pieces.try_send(Piece::Records(Vec::new()));
        if self.pieces.is_full() && probe().is_err_and(|refused| refused.is_full()) {
            return Pumped::Nothing;
        }
        let is_durable =
            store.log.as_ref().is_none_or(|log| log.progress().durable >= self.through);
        self.send_next(&mut store.shard, is_durable)
    }

    /// Passes on all of the capture, blocking as needed.
    pub(super) fn finish(mut self, shard: &mut Shard) {
        while let Pumped::Piece = self.send_next(shard, true) {}
    }

    fn send_next(&mut self, shard: &mut Shard, may_end: bool) -> Pumped {
        shard.capture_output().into_iter().for_each(|output| output.reserve(PIECE_BYTES * 9 / 8));
        shard.capture_step(PIECE_BYTES);
        let (piece, pumped) = match shard.capture_output().map(std::mem::take) {
            Some(records) if !records.is_empty() => (Piece::Records(records), Pumped::Piece),
            _ if may_end => (Piece::End(self.changes), Pumped::All),
            _ => return Pumped::Nothing,
        };
        self.pieces.send(piece).map_or(Pumped::All, |()| pumped)
    }
}
