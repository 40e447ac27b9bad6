//! File writes through io_uring, by a glommio executor that belongs to the calling thread.
//!
//! Glommio can park although a task is ready to run: its `run_task_queues` reports no work when it
//! is preempted at once. So while any operation is under way, one watchdog thread wakes the executor
//! from outside every few milliseconds.
//!
//! The thread is inside glommio only during a write or a sync, so the iowait that the kernel counts
//! for it is a real wait for the disk.

use std::cell::{OnceCell, RefCell};
use std::io::{self, IoSlice};
use std::mem::ManuallyDrop;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd};
use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::task::{Poll, Waker};
use std::thread::{self, Thread};
use std::time::Duration;

use futures_lite::future::poll_fn;
use glommio::io::BufferedFile;
use glommio::{GlommioError, LocalExecutor, LocalExecutorBuilder};
use rustix::process::{Resource, getrlimit};

use super::fixed_buffers;
use super::write_ring::WriteRing;
use crate::error::Result;

const WATCH_INTERVAL: Duration = Duration::from_millis(5);
/// The least that glommio takes. We use none of it.
const IO_MEMORY_BYTES: usize = 64 << 10;
/// Glommio refuses a lower limit, in words that do not say what to do.
const MEMLOCK_BYTES_MIN: u64 = 512 << 10;
const RING_DEPTH: usize = 32;
/// There is only ever one task, and being preempted is what makes glommio park wrongly.
const PREEMPT_AFTER: Duration = Duration::from_secs(3600);

struct Watched {
    /// Odd while an operation is under way.
    turns: AtomicU64,
    waker: Waker,
}

/// Every executor of the process, with its `turns` at the watchdog's last round.
static WATCHED: Mutex<Vec<(Arc<Watched>, u64)>> = Mutex::new(Vec::new());
static WATCHDOG: OnceLock<Thread> = OnceLock::new();
static WATCHDOG_ASLEEP: AtomicBool = AtomicBool::new(false);

/// Wakes the executors that are still at the same operation. Returns whether any has been active.
fn make_round() -> bool {
    let mut active = false;
    for (watched, last_turns) in WATCHED.lock().unwrap_or_else(PoisonError::into_inner).iter_mut() {
        let turns = watched.turns.load(SeqCst);
        let is_busy = turns % 2 == 1;
        let has_moved = std::mem::replace(last_turns, turns) != turns;
        if is_busy && !has_moved {
            watched.waker.wake_by_ref();
        }
        active |= is_busy || has_moved;
    }
    active
}

fn watch() {
    loop {
        // SeqCst, here and in `Executor::run`: either this round sees an operation begin, or that
        // operation sees the flag.
        WATCHDOG_ASLEEP.store(true, SeqCst);
        if make_round() {
            WATCHDOG_ASLEEP.store(false, SeqCst);
            thread::sleep(WATCH_INTERVAL);
        } else {
            thread::park();
        }
    }
}

pub(crate) struct Executor {
    glommio: LocalExecutor,
    watched: Arc<Watched>,
    ring: RefCell<WriteRing>,
}

thread_local! {
    static CURRENT: OnceCell<Rc<Executor>> = const { OnceCell::new() };
}

pub(crate) fn current() -> Option<Rc<Executor>> {
    CURRENT.try_with(|current| current.get().cloned()).ok()?
}

/// Gives this thread an executor. Dropping one is not safe, so the thread must never end.
pub(crate) fn install() -> io::Result<()> {
    if getrlimit(Resource::Memlock).current.is_some_and(|limit| limit < MEMLOCK_BYTES_MIN) {
        let message = format!("glommio asks for a limit of {} KiB", MEMLOCK_BYTES_MIN / 1024);
        return Err(io::Error::new(io::ErrorKind::OutOfMemory, message));
    }
    let ring = WriteRing::new()?.into();
    let glommio = LocalExecutorBuilder::default()
        .io_memory(IO_MEMORY_BYTES)
        .ring_depth(RING_DEPTH)
        .preempt_timer(PREEMPT_AFTER)
        .make()
        .map_err(system_error)?;
    // This run needs no watchdog: new rings hold no event that could preempt it.
    let waker = glommio.run(async {
        let arena_address = glommio::allocate_dma_buffer(1).as_bytes().as_ptr().addr();
        if let Err(error) = fixed_buffers::unregister(arena_address) {
            tracing::debug!(%error, "glommio's buffers still count against the memlock limit");
        }
        let (sender, receiver) = futures_channel::oneshot::channel();
        let mut sender = Some(sender);
        let idle = poll_fn(move |context| {
            drop(sender.take().map(|sender| sender.send(context.waker().clone())));
            Poll::<()>::Pending
        });
        glommio::spawn_local(idle).detach();
        receiver.await
    });
    let waker = waker.map_err(io::Error::other)?;
    let mut all = WATCHED.lock().unwrap_or_else(PoisonError::into_inner);
    if WATCHDOG.get().is_none() {
        let watchdog = thread::Builder::new().name("rondel-io-watch".into()).spawn(watch)?;
        WATCHDOG.get_or_init(|| watchdog.thread().clone());
    }
    let watched = Arc::new(Watched { turns: AtomicU64::new(0), waker });
    all.push((watched.clone(), 0));
    CURRENT.with(|current| drop(current.set(Rc::new(Executor { glommio, watched, ring }))));
    Ok(())
}

/// Keeps the system's error code, which glommio's own conversion loses.
fn system_error(error: GlommioError<()>) -> io::Error {
    match error {
        GlommioError::IoError(source) | GlommioError::EnhancedIoError { source, .. } => source,
        other => io::Error::other(other.to_string()),
    }
}

impl Executor {
    fn run<T>(
        &self,
        descriptor: BorrowedFd<'_>,
        operation: impl AsyncFnOnce(&BufferedFile) -> Result<T, GlommioError<()>>,
    ) -> io::Result<T> {
        self.watched.turns.fetch_add(1, SeqCst);
        if WATCHDOG_ASLEEP.load(SeqCst) {
            WATCHDOG.get().expect("`install` starts the watchdog").unpark();
        }
        let result = self.glommio.run(async {
            // SAFETY: the descriptor is open for the whole operation, and the file is never
            // dropped, so it does not close what it only borrows.
            let file = unsafe { BufferedFile::from_raw_fd(descriptor.as_raw_fd()) };
            operation(&ManuallyDrop::new(file)).await
        });
        self.watched.turns.fetch_add(1, SeqCst);
        result.map_err(system_error)
    }

    pub(crate) fn write_at(
        &self,
        descriptor: BorrowedFd<'_>,
        bytes: Vec<u8>,
        offset: u64,
    ) -> io::Result<usize> {
        self.run(descriptor, async |file| file.write_at(bytes, offset).await)
    }

    pub(crate) fn write_slices_at(
        &self,
        descriptor: BorrowedFd<'_>,
        slices: &[IoSlice<'_>],
        offset: u64,
    ) -> io::Result<usize> {
        self.ring.borrow_mut().write_at(descriptor, slices, offset)
    }

    pub(crate) fn sync(&self, descriptor: BorrowedFd<'_>) -> io::Result<()> {
        self.run(descriptor, async |file| file.fdatasync().await)
    }
}
