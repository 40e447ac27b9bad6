//! Posted writes and their marks. One relaxed word stands for the shard, so that only the marks
//! and the lanes order what happens to it.

use loom::thread;

use super::{Owner, explore};
use crate::base::sync::Ordering::{Acquire, Relaxed, Release};
use crate::base::sync::{Arc, AtomicBool, AtomicU64};
use crate::handoff::{Channel, Closed, Inbox, Post, Poster, PosterId, Receipt};

const KEY: u64 = 1 << 63;
/// Shares the cell of `KEY` with another fingerprint.
const NEIGHBOUR: u64 = 1 << 62;

struct Writer {
    inbox: Arc<Inbox<(), ()>>,
    poster: Poster,
}

impl Writer {
    fn post(&mut self, hash: u64, argument: u64) -> Result<Receipt, Closed> {
        self.poster.post(&self.inbox, &Post { hash, kind: 0, argument, key: &[], value: &[] })
    }

    fn own_write(&mut self) -> Option<u64> {
        self.poster.own_write(&self.inbox, KEY, &[]).map(|post| post.argument)
    }
}

struct Cache {
    owner: Owner<(), ()>,
    /// The value of `KEY`.
    value: Arc<AtomicU64>,
}

impl Cache {
    fn new() -> Self {
        Self { owner: Owner::new(), value: Arc::default() }
    }

    /// All writers share one channel.
    fn writer(&self, number: usize) -> Writer {
        let (inbox, id) = (self.owner.inbox.clone(), PosterId::new(number));
        let poster = Poster::join(&inbox, Channel::for_lane(0), 8, id, Box::new(())).unwrap();
        Writer { inbox, poster }
    }

    /// Follows `Owner::settle`.
    fn settle(&mut self) -> bool {
        self.owner.board.drain_posts(|posts| {
            for post in posts {
                if post.hash == KEY && post.kind < Post::FIRST_HINT {
                    self.value.store(post.argument, Relaxed);
                }
                self.owner.inbox.marks.unmark(post.hash);
            }
        })
    }

    /// Follows `Engine::read`: `None` means that the owner must be asked.
    fn reader(&self) -> impl Fn() -> Option<u64> + use<> {
        let (inbox, value) = (self.owner.inbox.clone(), self.value.clone());
        move || (!inbox.marks.is_marked(KEY)).then(|| value.load(Relaxed))
    }

    fn value(&self) -> u64 {
        self.value.load(Relaxed)
    }
}

/// Runs `post` on a thread, and then raises the flag. The writer is not dropped, which would ring.
fn in_background(
    mut writer: Writer,
    post: impl FnOnce(&mut Writer) -> bool + 'static,
) -> (Arc<AtomicBool>, thread::JoinHandle<Writer>) {
    let returned = Arc::new(AtomicBool::new(false));
    let flag = returned.clone();
    let run = move || {
        flag.store(post(&mut writer), Release);
        writer
    };
    (returned, thread::spawn(run))
}

fn queues(hash: u64, argument: u64) -> impl FnOnce(&mut Writer) -> bool {
    move |writer| writer.post(hash, argument) == Ok(Receipt::Queued)
}

#[test]
fn a_sleeping_owner_applies_a_post() {
    explore(3, || {
        let mut cache = Cache::new();
        let (_, poster) = in_background(cache.writer(0), queues(KEY, 1));
        while !cache.settle() {
            cache.owner.rest(|| false);
        }
        assert_eq!(cache.value(), 1);
        poster.join().unwrap();
    });
}

#[test]
fn no_reader_gets_the_old_value_after_a_post_returns() {
    explore(3, || {
        let mut cache = Cache::new();
        let (mut writer, read) = (cache.writer(0), cache.reader());
        assert!(queues(KEY, 1)(&mut writer));
        let reader = thread::spawn(move || assert_ne!(read(), Some(0)));
        let (_, neighbour) = in_background(cache.writer(1), queues(NEIGHBOUR, 9));
        cache.settle();
        reader.join().unwrap();
        let _neighbour = neighbour.join().unwrap();
        cache.settle();
        assert_eq!(cache.reader()(), Some(1), "every mark comes off");
    });
}

#[test]
fn a_request_finds_the_mark_and_the_post_of_a_write_that_returned() {
    explore(3, || {
        let mut cache = Cache::new();
        let (returned, poster) = in_background(cache.writer(0), queues(KEY, 1));
        cache.owner.board.retire_idle();
        if returned.load(Acquire) {
            assert_eq!(cache.reader()(), None);
            cache.settle();
            assert_eq!(cache.reader()(), Some(1));
        }
        poster.join().unwrap();
    });
}

#[test]
fn a_later_post_from_another_thread_never_overtakes() {
    explore(4, || {
        let mut cache = Cache::new();
        // The owner drains the later writer's lane first.
        let (later, mut earlier) = (cache.writer(0), cache.writer(1));
        assert!(queues(KEY, 1)(&mut earlier));
        let (queued, poster) = in_background(later, queues(KEY, 2));
        cache.settle();
        let _later = poster.join().unwrap();
        cache.settle();
        assert_eq!(cache.value(), if queued.load(Acquire) { 2 } else { 1 });
    });
}

#[test]
fn a_writer_does_not_read_its_own_post_once_a_request_has_replaced_it() {
    explore(4, || {
        let (mut cache, replaced) = (Cache::new(), Arc::new(AtomicBool::new(false)));
        let (mut writer, has_replaced) = (cache.writer(0), replaced.clone());
        assert!(queues(KEY, 1)(&mut writer));
        assert_eq!(writer.own_write(), Some(1));
        let (_, reader) = in_background(writer, move |writer| {
            // A hint puts the writer's mark back on the key.
            let hint =
                Post { hash: KEY, kind: Post::FIRST_HINT, argument: 9, key: &[], value: &[] };
            let _ = writer.poster.post(&writer.inbox, &hint);
            let allowed = (!has_replaced.load(Acquire)).then_some(1);
            assert!([None, allowed].contains(&writer.own_write()));
            true
        });
        cache.settle();
        cache.value.store(2, Relaxed);
        replaced.store(true, Release);
        reader.join().unwrap();
    });
}

#[test]
fn a_writer_does_not_read_its_own_post_once_another_has_posted() {
    explore(3, || {
        let mut cache = Cache::new();
        let (mut first, second) = (cache.writer(0), cache.writer(1));
        assert!(queues(KEY, 1)(&mut first));
        let (_, writers) = in_background(second, move |second| {
            assert!(!queues(KEY, 2)(second) || first.own_write().is_none());
            true
        });
        cache.settle();
        writers.join().unwrap();
    });
}

#[test]
fn closing_applies_every_post_that_was_accepted() {
    explore(2, || {
        let mut cache = Cache::new();
        let (first, second) = (cache.writer(0), cache.writer(1));
        let (_, neighbour) = in_background(first, queues(NEIGHBOUR, 9));
        let (accepted, poster) = in_background(second, queues(KEY, 1));
        cache.owner.inbox.bell.close();
        cache.settle();
        let _writers = (neighbour.join().unwrap(), poster.join().unwrap());
        assert!(!accepted.load(Acquire) || cache.value() == 1);
    });
}

#[test]
fn no_post_returns_unapplied_while_the_owner_holds_them() {
    explore(2, || {
        let mut cache = Cache::new();
        let (first, second) = (cache.writer(0), cache.writer(1));
        let (_, neighbour) = in_background(first, queues(NEIGHBOUR, 9));
        let (returned, poster) = in_background(second, queues(KEY, 1));
        cache.owner.board.hold_posters();
        cache.settle();
        cache.owner.board.pause_posts();
        let _writers = (neighbour.join().unwrap(), poster.join().unwrap());
        assert!(!cache.settle());
        assert!(!returned.load(Acquire) || cache.value() == 1);
        cache.owner.board.resume_posts();
    });
}
