//! Prefetching many places at once.
//!
//! A prefetch that misses the TLB holds up the CPU until its page is found, and only the hundred or
//! so instructions behind it run meanwhile. With the work of finding each address between them, two
//! or three pages are looked for at a time. So the addresses are found first, and then fetched in a
//! loop that does nothing else.

use super::memory::prefetch;

/// How many places are worth fetching together.
pub(crate) const BURST: usize = 32;

/// Where a prefetch goes. It is never read, so it need not be valid.
#[derive(Clone, Copy)]
pub(crate) struct Address(*const u8);

impl Address {
    #[inline(always)]
    pub(crate) fn of<T>(place: *const T) -> Self {
        Self(place.cast())
    }

    /// Starts loading the line at this address, and those so many bytes `further`.
    #[inline(always)]
    pub(crate) fn prefetch<const LINES: usize>(self, further: [usize; LINES]) {
        prefetch(self.0);
        self.prefetch_only(further);
    }

    #[inline(always)]
    fn prefetch_only<const LINES: usize>(self, further: [usize; LINES]) {
        for bytes in further {
            prefetch(self.0.wrapping_add(bytes));
        }
    }
}

/// Like [`Address::prefetch`] for each of `addresses`.
#[inline(always)]
pub(crate) fn prefetch_all<const LINES: usize>(
    addresses: impl Iterator<Item = Address>,
    further: [usize; LINES],
) {
    let fetch = |found: &[Address]| {
        found.iter().for_each(|address| address.prefetch([]));
        found.iter().for_each(|address| address.prefetch_only(further));
    };
    let (mut found, mut len) = ([Address(std::ptr::null()); BURST], 0);
    for address in addresses {
        if len == BURST {
            fetch(&found);
            len = 0;
        }
        found[len] = address;
        len += 1;
    }
    fetch(&found[..len]);
}
