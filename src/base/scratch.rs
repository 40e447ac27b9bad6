//! Buffers that are reused from one request to the next.

const BYTES_KEPT: usize = 128 << 10;

/// Frees `buffer` if one large value has made it grow. Returns whether it did.
#[inline]
pub(crate) fn trim(buffer: &mut Vec<u8>) -> bool {
    let is_large = buffer.capacity() > BYTES_KEPT;
    if is_large {
        *buffer = Vec::new();
    }
    is_large
}
