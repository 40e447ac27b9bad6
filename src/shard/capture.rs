//! Reading out the shard as it was at one instant, while it goes on changing.
//!
//! Entries never change in place, so the instant is just the written part of each block. A walk
//! saves those entries in order, and one that is about to die or move is saved out of turn.

use super::entry::{BLOCK_WORDS, Entry, Era, Position};
use super::key::Database;
use super::state::Shard;
use crate::base::time::Timestamp;

/// Appends an entry to a buffer, in whatever format the capture is for.
pub(crate) type Encode = Box<dyn FnMut(Entry<'_>, &mut Vec<u8>) + Send>;

pub(super) struct Capture {
    encode: Encode,
    output: Vec<u8>,
    eras: [Era; Database::COUNT],
    began: Timestamp,
    next_block: usize,
}

impl Capture {
    fn save(&mut self, entry: Entry<'_>) {
        if entry.header.era() == self.eras[entry.database().index()]
            && entry.deadline() > self.began
        {
            (self.encode)(entry, &mut self.output);
        }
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

    /// Saves entries until the output holds `bytes`. Returns true once all are saved.
    pub(crate) fn capture_step(&mut self, bytes: usize) -> bool {
        let Some(capture) = &mut self.capture else { return true };
        while capture.next_block < self.ring.blocks.count() {
            let mut owed = self.ring.blocks.get(capture.next_block).owed.clone();
            for part in self.ring.parts(capture.next_block, owed.clone()) {
                if capture.output.len() >= bytes {
                    break;
                }
                owed.start += part.header.words() as u16;
                if !part.header.is_dead() && !part.header.is_piece() {
                    capture.save(part);
                }
            }
            self.ring.blocks.get_mut(capture.next_block).owed = owed.clone();
            if !owed.is_empty() {
                return false;
            }
            capture.next_block += 1;
        }
        true
    }

    /// Ends the capture, finished or not, and returns the rest of its output.
    pub(crate) fn end_capture(&mut self) -> Vec<u8> {
        self.capture.take().map(|capture| capture.output).unwrap_or_default()
    }

    #[inline]
    pub(super) fn is_owed(&self, position: Position) -> bool {
        let offset = (position.word() % BLOCK_WORDS) as u16;
        self.capture.is_some() && self.ring.blocks.get(position.block()).owed.contains(&offset)
    }

    /// Must be called before an entry is marked dead.
    #[inline]
    pub(super) fn save_if_owed(&mut self, position: Position) {
        if self.is_owed(position)
            && let Some(capture) = &mut self.capture
        {
            capture.save(self.ring.entry(position));
        }
    }
}
