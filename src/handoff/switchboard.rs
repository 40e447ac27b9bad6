//! An owner's ends of all the lanes to it.

use super::bell::{Channel, Rest, Urgency};
use super::inbox::{Inbox, Join, LineEnd, PosterEnd};
use super::post_lane::Posts;
use crate::base::sync::Arc;

/// Names the line that a request came by, for as long as that line is there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct LineId {
    channel: Channel,
    serial: u64,
}

/// The lanes that share a channel.
struct Group<P> {
    lines: Vec<(u64, LineEnd<P>)>,
    posters: Vec<PosterEnd>,
}

impl<P> Group<P> {
    /// Lets go of the lanes whose threads have left, and says whether the rest have work.
    fn tidy(&mut self) -> bool {
        self.lines.retain_mut(|(_, line)| !line.requests.is_finished());
        self.posters.retain_mut(|poster| !poster.posts.is_finished());
        self.lines.iter_mut().any(|(_, line)| line.requests.has_values())
            || self.posters.iter_mut().any(|poster| poster.posts.has_posts())
    }
}

/// Dropping it, for whatever reason, gives every present and future caller an error.
pub(crate) struct Switchboard<P, M> {
    inbox: Arc<Inbox<P, M>>,
    groups: Vec<Group<P>>,
    lines_joined: u64,
    posts_paused: bool,
}

impl<P, M> Switchboard<P, M> {
    pub(crate) fn new(inbox: Arc<Inbox<P, M>>) -> Self {
        let groups = (0..Channel::COUNT).map(|_| Group { lines: Vec::new(), posters: Vec::new() });
        Self { inbox, groups: groups.collect(), lines_joined: 0, posts_paused: false }
    }

    #[inline]
    fn admit_joins(&mut self) {
        while !self.inbox.joins.is_empty() {
            match self.inbox.joins.pop() {
                Some(Join::Line(line)) => {
                    self.lines_joined += 1;
                    self.groups[line.channel.index()].lines.push((self.lines_joined, line));
                }
                Some(Join::Poster(poster)) => {
                    self.groups[poster.channel.index()].posters.push(poster)
                }
                None => {}
            }
        }
    }

    #[inline]
    pub(crate) fn message(&mut self) -> Option<M> {
        if self.inbox.messages.is_empty() { None } else { self.inbox.messages.pop() }
    }

    /// Hands `receive` the next request of each line that has one.
    #[inline]
    pub(crate) fn take_requests(&mut self, mut receive: impl FnMut(LineId, P)) {
        self.admit_joins();
        for channel in self.inbox.bell.active() {
            for (serial, line) in &mut self.groups[channel.index()].lines {
                if let Some(request) = line.requests.pop() {
                    receive(LineId { channel, serial: *serial }, request);
                }
            }
        }
    }

    /// Sends `reply` back, or drops it if its thread has left.
    #[inline]
    pub(crate) fn reply(&mut self, to: LineId, reply: P) {
        let lines = &mut self.groups[to.channel.index()].lines;
        if let Some((_, line)) = lines.iter_mut().find(|(serial, _)| *serial == to.serial) {
            assert!(line.replies.push(reply).is_ok(), "a line keeps room for each reply");
            let _ = line.caller.ring(Channel::GENERAL, Urgency::Now);
        }
    }

    /// Hands `apply` every post whose caller has returned, and perhaps later ones. It must take
    /// their marks off. Returns whether there were any.
    #[inline]
    pub(crate) fn drain_posts(&mut self, mut apply: impl FnMut(Posts<'_>)) -> bool {
        if self.posts_paused {
            return false;
        }
        self.admit_joins();
        let mut any = false;
        for channel in self.inbox.bell.active() {
            for poster in &mut self.groups[channel.index()].posters {
                any |= poster.posts.drain(&mut apply);
            }
        }
        any
    }

    /// Keeps posters from returning until [`Switchboard::resume_posts`], so that one more drain
    /// finds every post that has returned by then.
    pub(crate) fn hold_posters(&mut self) {
        self.inbox.bell.hold();
    }

    /// Leaves posts in their lanes. Posters must be held, and drained since.
    pub(crate) fn pause_posts(&mut self) {
        self.posts_paused = true;
    }

    pub(crate) fn resume_posts(&mut self) {
        self.posts_paused = false;
        self.inbox.bell.end_hold();
    }

    /// Stops polling idle lanes, and frees those of threads that have left. Returns whether any
    /// lane has work.
    pub(crate) fn retire_idle(&mut self) -> bool {
        let bell = self.inbox.bell.clone();
        bell.retire_idle(|channel| {
            // A lane joins before it rings, so this finds any lane that the channel stands for.
            self.admit_joins();
            self.groups[channel.index()].tidy()
        })
    }

    /// Announces a rest, and returns false if there is work after all. Either way the owner must
    /// end the rest on its bell.
    pub(crate) fn begin_rest(&mut self, rest: Rest) -> bool {
        self.inbox.bell.begin_rest(rest);
        self.admit_joins();
        !self.retire_idle() && self.inbox.messages.is_empty()
    }
}

impl<P, M> Drop for Switchboard<P, M> {
    fn drop(&mut self) {
        self.inbox.bell.close();
        self.admit_joins();
        self.inbox.discard();
    }
}
