//! Reading out the shard as it was at one instant, while it goes on changing.
//!
//! An entry does not change in place until it is saved, so the instant is just the written part of each
//! block. A walk saves those entries in order, and one that is about to die or move is saved out of turn.

use super::change::UseLevel;
use super::entry::{BLOCK_WORDS, Entry, Era, Position};
use super::key::{Database, KeyHash};
use super::state::Shard;
use crate::base::burst::BURST;
use crate::base::time::Timestamp;

/// Appends an entry to a buffer, in whatever format the capture is for.
pub(crate) type Encode = Box<dyn FnMut(Entry<'_>, UseLevel, &mut Vec<u8>) + Send>;

pub(super) struct Capture {
    encode: Encode,
    output: Vec<u8>,
    eras: [Era; Database::COUNT],
    began: Timestamp,
    next_block: usize,
}

impl Capture {
    /// Whether `entry` was alive at the instant.
    fn shows(&self, entry: Entry<'_>) -> bool {
        entry.header.era() == self.eras[entry.database().index()] && entry.deadline() > self.began
    }
}

impl Shard {
    /// Starts a capture of this instant, in place of any that is running. Each entry that is
    /// alive now will be given to `encode` exactly once.
    pub(crate) fn begin_capture(&mut self, encode: Encode) {
        for number in 0..self.ring.blocks.count() {
            let block = self.ring.blocks.get_mut(number);
            block.owed = block.hand..block.used;
        }
        let (eras, began) = (self.view.eras(), self.now());
        self.capture = Some(Capture { encode, output: Vec::new(), eras, began, next_block: 0 });
    }

    /// What the running capture has encoded so far, for the caller to take. Writes add to it
    /// too, so the caller must hold them back when it cannot keep up.
    pub(crate) fn capture_output(&mut self) -> Option<&mut Vec<u8>> {
        self.capture.as_mut().map(|capture| &mut capture.output)
    }

    /// The size of [`Shard::capture_output`].
    #[inline]
    pub(crate) fn capture_backlog_bytes(&self) -> usize {
        self.capture.as_ref().map_or(0, |capture| capture.output.len())
    }

    /// Saves entries until the output holds `bytes`. Returns true once all are saved.
    pub(crate) fn capture_step(&mut self, bytes: usize) -> bool {
        let Some(mut capture) = self.capture.take() else { return true };
        let mut is_done = false;
        while !is_done {
            let block = capture.next_block;
            if block == self.ring.blocks.count() {
                is_done = true;
            } else if self.ring.blocks.get(block).owed.is_empty() {
                capture.next_block += 1;
            } else if capture.output.len() >= bytes {
                break;
            } else {
                let saved_until = self.save_burst(&mut capture, bytes);
                self.ring.blocks.get_mut(block).owed.start = saved_until;
            }
        }
        self.capture = Some(capture);
        is_done
    }

    /// Saves the next few entries of the capture's block, and returns the offset after them.
    fn save_burst(&mut self, capture: &mut Capture, bytes: usize) -> u16 {
        let owed = self.ring.blocks.get(capture.next_block).owed.clone();
        let mut offset = owed.start;
        let mut burst = [(Position::at_word(0), KeyHash::default()); BURST];
        let mut len = 0;
        let mut value_bytes = 0;
        for part in self.ring.parts(capture.next_block, owed) {
            offset += part.header.words() as u16;
            if !part.header.is_dead() && !part.header.is_piece() && capture.shows(part) {
                burst[len] = (part.position, self.hash_of(part));
                len += 1;
                value_bytes += part.header.value_len();
                if len == BURST || capture.output.len() + value_bytes >= bytes {
                    break;
                }
            }
        }
        self.prefetch_slots(burst[..len].iter().map(|&(_, hash)| hash));
        for &(position, hash) in &burst[..len] {
            let entry = self.ring.entry(position);
            let level = self.use_level(entry, hash);
            (capture.encode)(entry, level, &mut capture.output);
            if level == UseLevel::Recent && !entry.header.is_marked() {
                self.ring.mark(position);
            }
        }
        offset
    }

    /// Ends the capture, finished or not, and returns the rest of its output.
    pub(crate) fn end_capture(&mut self) -> Vec<u8> {
        self.capture.take().map(|capture| capture.output).unwrap_or_default()
    }

    /// Whether a running capture has yet to save the entry at `position`, which therefore must not
    /// change in place.
    #[inline]
    pub(super) fn is_owed(&self, position: Position) -> bool {
        let offset = (position.word() % BLOCK_WORDS) as u16;
        self.capture.is_some() && self.ring.blocks.get(position.block()).owed.contains(&offset)
    }

    /// Must be called before an entry is marked dead, and while the index still leads to it.
    #[inline]
    pub(super) fn save_if_owed(&mut self, position: Position, hash: KeyHash) {
        if self.is_owed(position) {
            self.save_out_of_turn(position, hash);
        }
    }

    #[inline(never)]
    fn save_out_of_turn(&mut self, position: Position, hash: KeyHash) {
        let entry = self.ring.entry(position);
        let level = self.use_level(entry, hash);
        if let Some(capture) = self.capture.as_mut().filter(|capture| capture.shows(entry)) {
            (capture.encode)(entry, level, &mut capture.output);
        }
    }

    #[inline]
    fn use_level(&self, entry: Entry<'_>, hash: KeyHash) -> UseLevel {
        match self.view.index.heat(self.view.index.slot_of(hash, entry.position)) {
            0 if entry.header.is_marked() => UseLevel::Earlier,
            0 if self.policy.is_for_proven(self.queue_of(entry.position)) => UseLevel::Earlier,
            0 => UseLevel::Unused,
            _ => UseLevel::Recent,
        }
    }
}
