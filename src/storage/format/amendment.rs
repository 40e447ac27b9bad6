//! The value of an amendment: a record that changes a key's entry without repeating it.
//!
//! Every amendment gives the entry its own deadline, and shows that the entry is in use.

use crate::shard::{UseLevel, VALUE_BYTES_MAX};

/// A value up to this long is logged again whole. That costs little, and spares recovery a second reading
/// of the files, which it needs to bring back an entry that was renewed past its first deadline.
pub(crate) const WHOLE_VALUE_BYTES_MAX: usize = 256;

const CARRIED: u32 = 1 << 31;
const RECENT: u32 = 1 << 30;
const _: () = assert!(VALUE_BYTES_MAX < RECENT as usize);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Amendment<'a> {
    /// The length of the value that a suffix follows. Any other length means that a record is missing.
    pub(crate) kept_len: usize,
    pub(crate) suffix: &'a [u8],
    /// Compaction has written this in place of all amendments since the key's put. So the value may be
    /// longer than `kept_len`, and is cut to that.
    pub(crate) is_carried: bool,
    pub(crate) is_recent_use: bool,
}

impl<'a> Amendment<'a> {
    /// The record's value, in two parts.
    pub(crate) fn encode<'b>(self, word: &'b mut [u8; 4]) -> [&'b [u8]; 2]
    where
        'a: 'b,
    {
        let flags =
            if self.is_carried { CARRIED } else { 0 } | if self.is_recent_use { RECENT } else { 0 };
        *word = (flags | self.kept_len as u32).to_be_bytes();
        [if flags == 0 && self.suffix.is_empty() { &[] } else { word }, self.suffix]
    }

    pub(crate) fn decode(value: &'a [u8]) -> Self {
        let Some((word, suffix)) = value.split_first_chunk() else { return Self::default() };
        let word = u32::from_be_bytes(*word);
        Self {
            kept_len: (word % RECENT) as usize,
            suffix,
            is_carried: word & CARRIED != 0,
            is_recent_use: word & RECENT != 0,
        }
    }

    pub(crate) fn use_level(self) -> UseLevel {
        if self.is_recent_use { UseLevel::Recent } else { UseLevel::Earlier }
    }

    /// Whether this can follow a value of `len` bytes.
    pub(crate) fn follows(self, len: usize) -> bool {
        self.suffix.is_empty() || self.kept_len == len || self.is_carried && self.kept_len < len
    }
}
