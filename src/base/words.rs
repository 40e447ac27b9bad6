//! Moving bytes in and out of shared memory one atomic word at a time.
//!
//! A reader may look at words while their owner rewrites them. With `memcpy` that would be a data
//! race; with relaxed atomics it is only a stale or mixed result, which the reader then discards.
//! Every access here is relaxed: the callers' own fences and cursors give the order.

use std::mem::MaybeUninit;

use crate::base::sync::{AtomicU64, Ordering::Relaxed};

/// Bytes in a word.
pub(crate) const WORD_BYTES: usize = 8;

/// The words that `bytes` bytes fill.
#[inline(always)]
pub(crate) const fn words_for(bytes: usize) -> usize {
    bytes.div_ceil(WORD_BYTES)
}

/// The bytes after the last whole word of `bytes`, padded with zeros.
#[inline(always)]
fn last_word(bytes: &[u8]) -> u64 {
    let spare = bytes.len() % WORD_BYTES;
    match bytes.last_chunk::<WORD_BYTES>() {
        Some(last) => (u64::from_le_bytes(*last) >> (8 * (WORD_BYTES - spare))).to_le(),
        None => bytes.iter().rfold(0, |word, &byte| word << 8 | u64::from(byte)).to_le(),
    }
}

/// Writes `bytes` at the start of `words`, padding the last word with zeros.
#[inline(always)]
pub(crate) fn store(words: &[AtomicU64], bytes: &[u8]) {
    let (whole, spare) = bytes.as_chunks::<WORD_BYTES>();
    for (word, chunk) in words[..whole.len()].iter().zip(whole) {
        word.store(u64::from_ne_bytes(*chunk), Relaxed);
    }
    if !spare.is_empty() {
        words[whole.len()].store(last_word(bytes), Relaxed);
    }
}

/// Copies `source` to the start of `target`.
#[inline]
pub(crate) fn copy(target: &[AtomicU64], source: &[AtomicU64]) {
    for (to, from) in target[..source.len()].iter().zip(source) {
        to.store(from.load(Relaxed), Relaxed);
    }
}

/// Whether `words` begin with what [`store`] would write for `bytes`.
#[inline(always)]
pub(crate) fn equal(words: &[AtomicU64], bytes: &[u8]) -> bool {
    let Some(words) = words.get(..words_for(bytes.len())) else { return false };
    let (whole, spare) = bytes.as_chunks::<WORD_BYTES>();
    whole.iter().zip(words).all(|(chunk, word)| word.load(Relaxed) == u64::from_ne_bytes(*chunk))
        && (spare.is_empty() || words[whole.len()].load(Relaxed) == last_word(bytes))
}

/// Appends the first `len` bytes of `words` to `out`, or returns false if there are fewer.
#[inline(always)]
pub(crate) fn append(words: &[AtomicU64], len: usize, out: &mut Vec<u8>) -> bool {
    let Some(words) = words.get(..words_for(len)) else { return false };
    out.reserve(len);
    let (chunks, spare) = out.spare_capacity_mut().as_chunks_mut::<WORD_BYTES>();
    let load = |word: &AtomicU64| word.load(Relaxed).to_ne_bytes().map(MaybeUninit::new);
    for (chunk, word) in chunks.iter_mut().zip(words) {
        *chunk = load(word);
    }
    // Only a buffer with no room for the last word's padding takes this path.
    if let Some(word) = words.get(chunks.len()) {
        spare.iter_mut().zip(load(word)).for_each(|(to, from)| *to = from);
    }
    // SAFETY: `len` bytes were reserved, and the writes above cover all of `words` or all of the
    // spare capacity, each of which is at least `len` bytes.
    unsafe { out.set_len(out.len() + len) };
    true
}
