//! The clock that deadlines are measured on.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use super::time::Timestamp;

/// A smaller gap between the wall clock and ours is reading noise, not a step.
const SMALLEST_STEP_MS: i64 = 100;

/// A clock that moves only when told to, for testing expiry without waiting.
///
/// ```
/// use std::time::Duration;
///
/// let clock = rondel::ManualClock::new();
/// let cache = rondel::Cache::builder().manual_clock(clock.clone()).build()?;
/// cache.set_with_ttl("session", "data", Duration::from_secs(60))?;
/// clock.advance(Duration::from_secs(60));
/// assert_eq!(cache.get("session")?, None);
/// # Ok::<(), rondel::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct ManualClock(Arc<AtomicU64>);

impl ManualClock {
    /// A clock stopped at the present time.
    pub fn new() -> Self {
        Self::starting_at(SystemTime::now())
    }

    /// A clock stopped at `time`.
    pub fn starting_at(time: SystemTime) -> Self {
        let since_epoch = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        Self(Arc::new(AtomicU64::new(Timestamp::EPOCH.after(since_epoch).as_millis())))
    }

    /// Moves this clock and its clones forward.
    pub fn advance(&self, by: Duration) {
        // Relaxed: the time is one word and publishes nothing else.
        self.0.update(Ordering::Relaxed, Ordering::Relaxed, |now| {
            Timestamp::from_millis(now).after(by).as_millis()
        });
    }
}

impl Default for ManualClock {
    fn default() -> Self {
        Self::new()
    }
}

/// Unix time as it stood when the cache opened, plus the monotonic time since.
///
/// The kernel caches its coarse clocks at each tick (1 to 10 ms), so a reading takes a few
/// nanoseconds and no thread of ours has to run to keep it fresh. A step of the wall clock neither
/// shortens a lifetime nor brings an expired entry back.
#[derive(Clone, Debug)]
pub(crate) enum Clock {
    System { offset_ms: i64 },
    Manual(ManualClock),
}

#[inline]
fn read_ms(clock: libc::clockid_t) -> i64 {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: it writes only to `time`. It cannot fail for the clocks that we name.
    unsafe { libc::clock_gettime(clock, &raw mut time) };
    time.tv_sec * 1000 + time.tv_nsec / 1_000_000
}

fn wall_offset_ms() -> i64 {
    read_ms(libc::CLOCK_REALTIME) - read_ms(libc::CLOCK_MONOTONIC)
}

impl Clock {
    pub(crate) fn system() -> Self {
        Self::System { offset_ms: wall_offset_ms() }
    }

    #[inline]
    pub(crate) fn now(&self) -> Timestamp {
        Timestamp::from_millis(match self {
            Self::System { offset_ms } => {
                (read_ms(libc::CLOCK_MONOTONIC_COARSE) + offset_ms) as u64
            }
            // Relaxed: see `ManualClock::advance`.
            Self::Manual(clock) => clock.0.load(Ordering::Relaxed),
        })
    }

    /// How far the wall clock has been stepped since the cache opened.
    pub(crate) fn skew(&self) -> Skew {
        let step = match self {
            Self::System { offset_ms } => wall_offset_ms() - offset_ms,
            Self::Manual(_) => 0,
        };
        Skew(if step.abs() < SMALLEST_STEP_MS { 0 } else { step })
    }
}

/// Converts between our clock and the wall clock, which files and clients speak.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Skew(i64);

impl Skew {
    pub(crate) fn from_millis(millis: i64) -> Self {
        Self(millis)
    }

    pub(crate) fn as_millis(self) -> i64 {
        self.0
    }

    /// `time` on the wall clock.
    pub(crate) fn onto_wall(self, time: Timestamp) -> Timestamp {
        time.shifted(self.0)
    }

    /// The wall-clock `time` on our clock.
    pub(crate) fn off_wall(self, time: Timestamp) -> Timestamp {
        time.shifted(-self.0)
    }
}
