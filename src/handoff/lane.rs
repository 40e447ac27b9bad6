//! A bounded single-producer, single-consumer queue of owned values.

use super::cursors::{Cursors, ReadCursor, WriteCursor};
use crate::base::sync::{Arc, UnsafeCell};

/// Values still in the lane are dropped with it.
struct Lane<T> {
    cursors: Cursors,
    slots: Box<[UnsafeCell<Option<T>>]>,
}

// SAFETY: the cursors give each slot to one thread at a time, so values only move between threads.
unsafe impl<T: Send> Sync for Lane<T> {}

impl<T> Lane<T> {
    #[inline]
    fn slot(&self, count: usize) -> &UnsafeCell<Option<T>> {
        &self.slots[count & (self.slots.len() - 1)]
    }
}

pub(crate) struct Sender<T> {
    lane: Arc<Lane<T>>,
    cursor: WriteCursor,
}

pub(crate) struct Receiver<T> {
    lane: Arc<Lane<T>>,
    cursor: ReadCursor,
}

/// `capacity` must be a power of two.
pub(crate) fn lane<T>(capacity: usize) -> (Sender<T>, Receiver<T>) {
    assert!(capacity.is_power_of_two());
    let slots = (0..capacity).map(|_| UnsafeCell::new(None)).collect();
    let lane = Arc::new(Lane { cursors: Cursors::default(), slots });
    let sender = Sender { lane: lane.clone(), cursor: WriteCursor::default() };
    (sender, Receiver { lane, cursor: ReadCursor::default() })
}

impl<T> Sender<T> {
    /// Gives `value` back if the lane is full.
    #[inline]
    pub(crate) fn push(&mut self, value: T) -> Result<(), T> {
        if !self.cursor.holds_at_most(&self.lane.cursors, self.lane.slots.len() - 1) {
            return Err(value);
        }
        // SAFETY: the slot is consumed and not yet published, so the receiver leaves it alone.
        self.lane.slot(self.cursor.written).with_mut(|slot| unsafe { *slot = Some(value) });
        self.cursor.written = self.cursor.written.wrapping_add(1);
        self.cursor.publish(&self.lane.cursors);
        Ok(())
    }

    /// Says that nothing more will be pushed.
    pub(crate) fn abandon(&self) {
        self.lane.cursors.abandon();
    }
}

impl<T> Receiver<T> {
    #[inline]
    pub(crate) fn has_values(&mut self) -> bool {
        self.cursor.has_unread(&self.lane.cursors)
    }

    #[inline]
    pub(crate) fn pop(&mut self) -> Option<T> {
        if !self.has_values() {
            return None;
        }
        // SAFETY: the slot is published and not yet consumed, so the sender leaves it alone.
        let value = self.lane.slot(self.cursor.read).with_mut(|slot| unsafe { (*slot).take() });
        self.cursor.consume(&self.lane.cursors, 1);
        value
    }

    /// Whether the lane is empty for good.
    #[inline]
    pub(crate) fn is_finished(&mut self) -> bool {
        self.lane.cursors.is_abandoned() && !self.has_values()
    }
}
