//! What an owner shares with everyone who sends to it.

use super::bell::{Bell, Channel, Closed, Urgency};
use super::lane::{Receiver, Sender};
use super::marks::Marks;
use super::post_lane::PostReader;
use crate::base::alarm::Alarm;
use crate::base::sync::{Arc, SegQueue};

/// The owner's end of a [`Line`](super::Line).
pub(super) struct LineEnd<P> {
    pub(super) channel: Channel,
    pub(super) requests: Receiver<P>,
    pub(super) replies: Sender<P>,
    pub(super) caller: Arc<Bell>,
}

impl<P> Drop for LineEnd<P> {
    /// However the owner lets go of a line, even by panicking, its caller stops waiting.
    fn drop(&mut self) {
        while self.requests.pop().is_some() {}
        self.replies.abandon();
        let _ = self.caller.ring(Channel::GENERAL, Urgency::Now);
    }
}

/// The owner's end of a [`Poster`](super::Poster).
pub(super) struct PosterEnd {
    pub(super) channel: Channel,
    pub(super) posts: PostReader,
    /// Keeps the poster's identity from being reused while its posts wait.
    pub(super) _identity: Box<dyn Send>,
}

pub(super) enum Join<P> {
    Line(LineEnd<P>),
    Poster(PosterEnd),
}

/// `P` is what lines carry, and `M` a control message.
pub(crate) struct Inbox<P, M> {
    pub(crate) bell: Arc<Bell>,
    pub(crate) marks: Marks,
    pub(super) joins: SegQueue<Join<P>>,
    pub(super) messages: SegQueue<M>,
}

impl<P, M> Inbox<P, M> {
    pub(crate) fn new(alarm: Alarm) -> Self {
        let bell = Arc::new(Bell::new(alarm));
        Self { bell, marks: Marks::default(), joins: SegQueue::new(), messages: SegQueue::new() }
    }

    /// Sends a control message. It is received, or else dropped by the time the owner has stopped.
    pub(crate) fn send(&self, message: M) -> Result<(), Closed> {
        self.messages.push(message);
        self.announce().inspect_err(|Closed| self.discard())
    }

    pub(super) fn join(&self, join: Join<P>) -> Result<(), Closed> {
        self.joins.push(join);
        self.announce()
    }

    fn announce(&self) -> Result<(), Closed> {
        self.bell.ring(Channel::GENERAL, Urgency::Now)
    }

    /// Drops what came too late. Anything older that goes with it tells its sender so by that.
    pub(super) fn discard(&self) {
        while self.messages.pop().is_some() {}
    }
}
