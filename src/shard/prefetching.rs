//! Where the memory of a key is, so that it can be fetched before it is needed.

use super::entry::Position;
use super::key::KeyHash;
use super::state::Shard;
use super::view::View;
use crate::base::burst::{Address, prefetch_all};

/// The bytes past an address at which more lines are fetched: for the bucket after a key's own,
/// which up to one key in four has spilled into; for a header and a key; and for a small entry.
pub(crate) const SPILL_LINES: [usize; 1] = [64];
pub(super) const KEY_LINES: [usize; 1] = [24];
pub(crate) const ENTRY_LINES: [usize; 2] = [64, 120];

impl View {
    #[inline(always)]
    pub(crate) fn bucket_address(&self, hash: KeyHash) -> Address {
        self.index.address(hash)
    }

    /// Where the entry of `hash` probably is. Best called once its bucket has arrived.
    #[inline(always)]
    pub(crate) fn entry_address(&self, hash: KeyHash) -> Option<Address> {
        self.index.first(hash).map(|(_, _, position)| self.address_at(position))
    }

    #[inline(always)]
    pub(super) fn address_at(&self, position: Position) -> Address {
        Address::of(self.ring.as_ptr().wrapping_add(position.word()))
    }
}

impl Shard {
    /// Starts loading what writes of `hashes` look at first.
    #[inline]
    pub(crate) fn prefetch_slots(&self, hashes: impl Iterator<Item = KeyHash> + Clone) {
        let (view, ghosts) = (&*self.view, &self.policy.ghosts);
        prefetch_all(hashes.clone().map(|hash| view.bucket_address(hash)), SPILL_LINES);
        if ghosts.capacity() > 0 {
            prefetch_all(hashes.map(|hash| ghosts.address(hash)), []);
        }
    }

    /// Starts loading what they look at next, once that has arrived.
    #[inline]
    pub(crate) fn prefetch_keys(&self, hashes: impl Iterator<Item = KeyHash>) {
        let view = &*self.view;
        prefetch_all(hashes.filter_map(|hash| view.entry_address(hash)), KEY_LINES);
    }
}
