//! File writes through io_uring, by a glommio executor that belongs to the calling thread.
//!
//! Glommio 0.9 can park although a task is ready to run. So while any operation is under way, one
//! watchdog thread wakes its executor from outside, at first every few milliseconds.

use std::cell::OnceCell;
use std::io;
use std::mem::ManuallyDrop;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd};
use std::panic::{AssertUnwindSafe, catch_unwind};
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

const WATCH_INTERVAL: Duration = Duration::from_millis(5);
/// The least that glommio takes. It is locked memory, and we use none of it.
const IO_MEMORY_BYTES: usize = 64 << 10;
const RING_DEPTH: usize = 32;
/// There is only ever one task, and being preempted is what makes glommio park wrongly.
const PREEMPT_AFTER: Duration = Duration::from_secs(3600);

struct Watched {
    /// Odd while an operation is under way.
    turns: AtomicU64,
    waker: Waker,
}

/// What the watchdog knows of one executor.
#[derive(Default)]
struct Notes {
    turns: u64,
    /// The rounds for which it has been at the same operation, and at which it is woken next.
    stuck: u64,
    wake_at: u64,
}

/// Every executor of the process.
static WATCHED: Mutex<Vec<(Arc<Watched>, Notes)>> = Mutex::new(Vec::new());
static WATCHDOG: OnceLock<Thread> = OnceLock::new();
static WATCHDOG_ASLEEP: AtomicBool = AtomicBool::new(false);

/// Wakes the executors that are still at the same operation. Returns whether any has been active.
fn make_round() -> bool {
    let mut active = false;
    for (watched, notes) in WATCHED.lock().unwrap_or_else(PoisonError::into_inner).iter_mut() {
        let turns = watched.turns.load(SeqCst);
        active |= turns % 2 == 1 || turns != notes.turns;
        if turns % 2 == 0 || turns != notes.turns {
            *notes = Notes { turns, ..Notes::default() };
            continue;
        }
        notes.stuck += 1;
        if notes.stuck > notes.wake_at {
            // Ever more rarely: glommio counts the wake-ups that it has not seen in 16 bits.
            notes.wake_at = notes.stuck + notes.stuck / 16;
            watched.waker.wake_by_ref();
        }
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

pub(super) struct Executor {
    glommio: LocalExecutor,
    watched: Arc<Watched>,
}

thread_local! {
    static CURRENT: OnceCell<Rc<Executor>> = const { OnceCell::new() };
}

pub(super) fn current() -> Option<Rc<Executor>> {
    CURRENT.try_with(|current| current.get().cloned()).ok()?
}

/// Gives this thread an executor. Glommio cannot free one, so the thread must never end.
pub(super) fn install() -> io::Result<()> {
    let builder = LocalExecutorBuilder::default().io_memory(IO_MEMORY_BYTES);
    let builder = builder.ring_depth(RING_DEPTH).preempt_timer(PREEMPT_AFTER);
    // It panics where a ring cannot be set up.
    let glommio = catch_unwind(AssertUnwindSafe(|| builder.make().map_err(system_error)))
        .map_err(|_| io::Error::other("glommio could not set up its rings"))??;
    // This run needs no watchdog: new rings hold no event that could preempt it.
    let waker = glommio.run(async {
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
    all.push((watched.clone(), Notes::default()));
    CURRENT.with(|current| drop(current.set(Rc::new(Executor { glommio, watched }))));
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
            WATCHDOG.get().into_iter().for_each(Thread::unpark);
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

    pub(super) fn write_at(
        &self,
        descriptor: BorrowedFd<'_>,
        bytes: Vec<u8>,
        offset: u64,
    ) -> io::Result<usize> {
        self.run(descriptor, async |file| file.write_at(bytes, offset).await)
    }

    pub(super) fn sync(&self, descriptor: BorrowedFd<'_>) -> io::Result<()> {
        self.run(descriptor, async |file| file.fdatasync().await)
    }
}
