//! Points in time, as entries store them.

use std::time::Duration;

/// Milliseconds since the Unix epoch. An entry misses once the clock reaches its deadline.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Timestamp(u64);

impl Timestamp {
    pub(crate) const EPOCH: Self = Self(0);
    /// The deadline of an entry that does not expire.
    pub(crate) const NEVER: Self = Self(u64::MAX);
    /// The last finite time. It fits an `i64`, as Redis clients expect.
    const LAST: u64 = i64::MAX as u64;

    #[inline]
    pub(crate) const fn from_millis(millis: u64) -> Self {
        Self(millis)
    }

    #[inline]
    pub(crate) const fn as_millis(self) -> u64 {
        self.0
    }

    #[inline]
    pub(crate) fn is_never(self) -> bool {
        self == Self::NEVER
    }

    /// Whether this deadline has come. The clock is read only if there is a deadline.
    #[inline]
    pub(crate) fn has_passed(self, now: impl FnOnce() -> Self) -> bool {
        !self.is_never() && self <= now()
    }

    /// The finite time `span` later, rounded up so that a short lifetime is not zero.
    #[inline]
    pub(crate) fn after(self, span: Duration) -> Self {
        let fraction = u64::from(span.subsec_nanos().div_ceil(1_000_000));
        let millis = span.as_secs().saturating_mul(1000).saturating_add(fraction);
        Self(self.0.saturating_add(millis).min(Self::LAST))
    }

    /// The time from `earlier` to this, or zero.
    pub(crate) fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0))
    }

    /// This time moved by `millis`. Never stays never.
    pub(crate) fn shifted(self, millis: i64) -> Self {
        if self.is_never() {
            self
        } else {
            Self(self.0.saturating_add_signed(millis).min(Self::LAST))
        }
    }
}
