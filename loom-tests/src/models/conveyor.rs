//! An owner's buffers on their way to its log writer, and the durable acknowledgement.

use loom::thread;

use super::{bell, explore};
use crate::base::sync::Ordering::Relaxed;
use crate::base::sync::{Arc, AtomicU64, UnsafeCell};
use crate::handoff::{Bell, Feeder, LogPosition, Progress, Taker, conveyor};

/// Follows `Writer::run`: `work` is given each item, until the feeder has finished.
fn write_all<T>(mut taker: Taker<T>, mut work: impl FnMut(&mut Taker<T>, T)) {
    loop {
        let (finished, mut items) = (taker.is_finished(), Vec::new());
        taker.drain(|item| items.push(item));
        items.into_iter().for_each(|item| work(&mut taker, item));
        if finished {
            return;
        }
        taker.wait(None);
    }
}

/// Sleeps until the lane has room, as an owner with a waiting item does.
fn push<T>(feeder: &mut Feeder<T>, own: &Bell, item: T) {
    let mut item = Some(item);
    own.wait_for(|| feeder.push(item.take()?).map_err(|back| item = Some(back)).ok());
}

fn wait_for<T>(feeder: &Feeder<T>, own: &Bell, done: impl Fn(Progress) -> bool) -> Progress {
    own.wait_for(|| Some(feeder.progress()).filter(|&progress| done(progress)))
}

/// Loom fails the model if the writer's read of the buffer races either of the owner's writes.
#[test]
fn a_write_is_acknowledged_only_once_durable_and_its_buffer_is_then_free() {
    explore(2, || {
        let (own, disk) = (bell(), Arc::new(AtomicU64::new(0)));
        let (mut feeder, taker) = conveyor::<Arc<UnsafeCell<u64>>>(own.clone(), bell());
        let synced = disk.clone();
        let writer = thread::spawn(move || {
            write_all(taker, |taker, buffer| {
                // SAFETY: the owner leaves the buffer alone until it is confirmed.
                let end = buffer.with_mut(|bytes| unsafe { *bytes });
                synced.store(end, Relaxed);
                taker.confirm(LogPosition(end));
            });
        });
        let buffer = Arc::new(UnsafeCell::new(0));
        for end in 1..=2 {
            // SAFETY: the writer has not been given the buffer, or has confirmed it.
            buffer.with_mut(|bytes| unsafe { *bytes = end });
            push(&mut feeder, &own, buffer.clone());
            wait_for(&feeder, &own, |progress| progress.durable == LogPosition(end));
            assert_eq!(disk.load(Relaxed), end);
        }
        drop(feeder);
        writer.join().unwrap();
    });
}

#[test]
fn a_full_conveyor_wakes_its_feeder_and_a_finished_one_gives_everything() {
    explore(2, || {
        let own = bell();
        let (mut feeder, taker) = conveyor(own.clone(), bell());
        let writer = thread::spawn(move || {
            let mut taken = Vec::new();
            write_all(taker, |_, item| taken.push(item));
            taken
        });
        (0..3).for_each(|item| push(&mut feeder, &own, item));
        drop(feeder);
        assert_eq!(writer.join().unwrap(), [0, 1, 2]);
    });
}

/// The owner may never see the moment between two faults, and must still answer the second.
#[test]
fn every_fault_is_answered_and_none_acknowledges_its_write() {
    explore(1, || {
        let own = bell();
        let (mut feeder, mut taker) = conveyor::<()>(own.clone(), bell());
        let writer = thread::spawn(move || {
            let mut repairs = 0;
            taker.fail();
            write_all(taker, |taker, ()| {
                repairs += 1;
                taker.confirm(LogPosition(repairs));
                if repairs == 1 {
                    taker.fail();
                }
            });
        });
        let (mut seen, mut answers) = (Progress::default(), 0);
        while seen.durable < LogPosition(2) {
            let earlier = seen;
            seen = wait_for(&feeder, &own, |progress| progress != earlier);
            assert!(seen.durable.0 <= answers);
            if seen.is_failing() && seen.has_turned_since(earlier) {
                answers += 1;
                push(&mut feeder, &own, ());
            }
        }
        drop(feeder);
        writer.join().unwrap();
    });
}
