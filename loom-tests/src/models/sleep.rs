//! No wake-up is lost. One that was would leave a thread waiting, which loom reports.

use loom::thread;

use super::{Owner, bell, explore};
use crate::base::sync::Ordering::Relaxed;
use crate::base::sync::{Arc, AtomicU64};
use crate::handoff::{Channel, Urgency};

fn wait_for_rings(ringers: u64, rings_each: u64, urgency: Urgency) {
    let (bell, work) = (bell(), Arc::new(AtomicU64::new(0)));
    for _ in 0..ringers {
        let (bell, work) = (bell.clone(), work.clone());
        thread::spawn(move || {
            for _ in 0..rings_each {
                work.fetch_add(1, Relaxed);
                bell.ring(Channel::GENERAL, urgency).unwrap();
            }
        });
    }
    bell.wait_for(|| (work.load(Relaxed) == ringers * rings_each).then_some(()));
}

#[test]
fn a_sleeper_hears_every_ring() {
    explore(4, || wait_for_rings(1, 2, Urgency::Now));
}

#[test]
fn a_ring_that_is_not_urgent_still_ends_a_sleep() {
    explore(4, || wait_for_rings(1, 1, Urgency::Soon));
}

#[test]
fn two_ringers_never_leave_the_wake_up_to_each_other() {
    explore(2, || wait_for_rings(2, 1, Urgency::Now));
}

#[test]
fn a_control_message_wakes_its_owner() {
    explore(4, || {
        let mut owner = Owner::<(), u8>::new();
        let inbox = owner.inbox.clone();
        let sender = thread::spawn(move || inbox.send(7));
        while owner.board.message() != Some(7) {
            owner.rest(|| false);
        }
        sender.join().unwrap().unwrap();
    });
}
