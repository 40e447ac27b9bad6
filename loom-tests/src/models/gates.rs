//! The gate, which turns callers' shortcuts off and on. One relaxed word stands for the shard.

use loom::thread;

use super::two_keys::{Cache, key};
use super::{doorbell, explore, gate};
use crate::base::sync::Ordering::{Acquire, Relaxed, Release};
use crate::base::sync::{Arc, AtomicBool, AtomicU64};
use crate::handoff::{Basis, Durability, Stop, WritePause};

#[test]
fn a_reader_let_back_in_finds_the_whole_transaction() {
    explore(3, || {
        let gate = gate();
        let shard = Arc::new(AtomicU64::new(0));
        gate.pause_reads();
        let (its_gate, its_shard) = (gate.clone(), shard.clone());
        let reader =
            thread::spawn(move || its_gate.state().allows_reads().then(|| its_shard.load(Relaxed)));
        shard.store(1, Relaxed);
        gate.resume_reads();
        assert_ne!(reader.join().unwrap(), Some(0));
    });
}

#[test]
fn writes_resume_only_after_the_last_pause_and_all_that_it_covered() {
    explore(3, || {
        let gate = gate();
        let work = Arc::new(AtomicU64::new(0));
        let pausers = [(); 2].map(|()| (WritePause::new(&gate), work.clone()));
        let pausers = pausers.map(|(pause, work)| {
            thread::spawn(move || {
                work.fetch_add(1, Relaxed);
                drop(pause);
            })
        });
        if gate.state().allows_pending_writes(Durability::AsConfigured) {
            assert_eq!(work.load(Relaxed), 2);
        }
        pausers.into_iter().for_each(|pauser| pauser.join().unwrap());
        assert!(gate.state().allows_pending_writes(Durability::AsConfigured));
    });
}

/// An owner empties its index as it ends, and a reader must not take that for a miss.
#[test]
fn a_stop_wakes_the_owner_and_reaches_whoever_finds_the_shard_emptied() {
    explore(3, || {
        let gates = [gate(), gate()];
        let doorbell = doorbell();
        let emptied = Arc::new(AtomicBool::new(false));
        let (own, its_doorbell, empties) = (gates[1].clone(), doorbell.clone(), emptied.clone());
        let first = gates[0].clone();
        let owner = thread::spawn(move || {
            its_doorbell.wait_for(|| own.is_stopped().then_some(()));
            assert_eq!(first.stop_reason(), Stop::Closed, "the first gate speaks for the cache");
            empties.store(true, Release);
        });
        let read = gates[1].clone();
        let reader =
            thread::spawn(move || assert!(!emptied.load(Acquire) || !read.state().allows_reads()));
        gates.iter().for_each(|gate| gate.stop(Stop::Closed));
        doorbell.wake();
        owner.join().unwrap();
        reader.join().unwrap();
    });
}

#[test]
fn a_caller_let_decide_finds_what_the_owner_wrote_without_a_claim() {
    explore(3, || {
        let gate = gate();
        let shard = Arc::new(AtomicU64::new(0));
        let (its_gate, its_shard) = (gate.clone(), shard.clone());
        gate.ask_to_decide();
        let caller = thread::spawn(move || {
            its_gate.state().callers_decide().then(|| its_shard.load(Relaxed))
        });
        shard.store(1, Relaxed);
        gate.let_callers_decide_if_asked();
        assert_ne!(caller.join().unwrap(), Some(0));
    });
}

/// Follows `Scheduler::stop_pending_writes`.
#[test]
fn no_write_that_was_under_way_takes_effect_once_pending_writes_are_stopped() {
    explore(3, || {
        let mut cache = Cache::new();
        let mut writer = cache.writer(0);
        let gate = cache.owner.inbox.gate.clone();
        let caller = thread::spawn(move || {
            let view = writer.reader.view(key()).unwrap();
            let is_open = gate.state().allows_pending_writes(Durability::AsConfigured);
            (is_open && writer.send(&view, key(), 1, Basis::Blind).is_ok(), writer)
        });
        let _pause = WritePause::new(&cache.owner.inbox.gate);
        cache.claimed(Cache::drain_key);
        let (has_written, _writer) = caller.join().unwrap();
        assert_eq!(cache.value(), u64::from(has_written));
    });
}
