//! Loom's primitives under the production names.

use std::cell::RefCell;
use std::collections::VecDeque;
// Not loom's: its reference counts would order accesses that the code must order by itself.
pub(crate) use std::sync::Arc;
use std::sync::Mutex;

pub(crate) use loom::cell::UnsafeCell;
pub(crate) use loom::sync::atomic::{
    AtomicBool, AtomicU8, AtomicU16, AtomicU32, AtomicU64, AtomicUsize, Ordering,
};

thread_local! {
    /// All of a model's threads share one system thread, and so this.
    static FENCES: RefCell<Option<Arc<AtomicUsize>>> = const { RefCell::new(None) };
}

pub(crate) fn begin_execution() {
    FENCES.set(Some(Arc::default()));
}

/// Loom never switches threads at a fence, and so would not try sequentially consistent ones in
/// every order. Touching one shared word first makes it.
pub(crate) fn fence(ordering: Ordering) {
    if ordering == Ordering::SeqCst {
        let fences = FENCES.with_borrow(Clone::clone).expect("a model runs inside `explore`");
        fences.fetch_add(0, Ordering::Relaxed);
    }
    loom::sync::atomic::fence(ordering);
}

/// The least that crossbeam's queue promises: a push may stay unseen until something orders it,
/// and seeing it makes visible what came before it. Loom does not see the mutex.
pub(crate) struct SegQueue<T> {
    pushed: AtomicUsize,
    /// The values, and how many have been popped.
    values: Mutex<(VecDeque<T>, usize)>,
}

impl<T> SegQueue<T> {
    pub(crate) fn new() -> Self {
        Self { pushed: AtomicUsize::new(0), values: Mutex::default() }
    }

    pub(crate) fn push(&self, value: T) {
        self.pushed.fetch_add(1, Ordering::Release);
        self.values.lock().unwrap().0.push_back(value);
    }

    pub(crate) fn is_empty(&self) -> bool {
        let pushed = self.pushed.load(Ordering::Acquire);
        pushed <= self.values.lock().unwrap().1
    }

    pub(crate) fn pop(&self) -> Option<T> {
        if self.is_empty() {
            return None;
        }
        let (values, popped) = &mut *self.values.lock().unwrap();
        *popped += 1;
        values.pop_front()
    }
}

impl<T> Drop for SegQueue<T> {
    /// Shows loom the order that dropping the last `Arc` gives to the values left inside.
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.pushed.fetch_add(0, Ordering::Acquire);
        }
    }
}
