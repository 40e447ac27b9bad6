//! A caller's ends of the lanes to one owner.

use super::bell::{Bell, Channel, Closed, Urgency};
use super::inbox::{Inbox, Join, LineEnd, PosterEnd};
use super::lane::{Receiver, Sender, lane};
use super::marks::PosterId;
use super::post_lane::{Post, PostWriter, post_lane};
use crate::base::sync::Arc;

/// Requests that one line has under way at most.
const LINE_CAPACITY: usize = if cfg!(loom) { 2 } else { 64 };

/// Waiting writes that a poster can find again at most.
const LATEST_WRITES: usize = if cfg!(loom) { 1 } else { 256 };

/// Why something was not sent.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Refused<T> {
    /// Not now. Nothing was sent.
    Busy(T),
    /// The owner has stopped. It may or may not have seen this.
    Closed,
}

impl<T> From<Closed> for Refused<T> {
    fn from(Closed: Closed) -> Self {
        Self::Closed
    }
}

/// A lane of requests and a lane of replies.
///
/// A request is sent only if its reply is sure to have room, so an owner never waits to answer,
/// and two owners that fill each other's lines cannot deadlock.
pub(crate) struct Line<P> {
    channel: Channel,
    requests: Sender<P>,
    replies: Receiver<P>,
    owner: Arc<Bell>,
    awaited: usize,
}

impl<P> Line<P> {
    /// `caller` is rung when a reply arrives or the owner stops.
    pub(crate) fn join<M>(
        inbox: &Inbox<P, M>,
        channel: Channel,
        caller: Arc<Bell>,
    ) -> Result<Self, Closed> {
        let (requests, far_requests) = lane(LINE_CAPACITY);
        let (far_replies, replies) = lane(LINE_CAPACITY);
        inbox.join(Join::Line(LineEnd {
            channel,
            requests: far_requests,
            replies: far_replies,
            caller,
        }))?;
        Ok(Self { channel, requests, replies, owner: inbox.bell.clone(), awaited: 0 })
    }

    /// Sends a request that will come back through [`Line::receive`].
    #[inline]
    pub(crate) fn send(&mut self, request: P) -> Result<(), Refused<P>> {
        if self.awaited == LINE_CAPACITY {
            return Err(Refused::Busy(request));
        }
        self.send_one_way(request)?;
        self.awaited += 1;
        Ok(())
    }

    /// Sends a request that the owner answers some other way.
    #[inline]
    pub(crate) fn send_one_way(&mut self, request: P) -> Result<(), Refused<P>> {
        self.requests.push(request).map_err(Refused::Busy)?;
        Ok(self.owner.ring(self.channel, Urgency::Now)?)
    }

    /// The requests whose replies have not been received.
    pub(crate) fn awaited(&self) -> usize {
        self.awaited
    }

    /// Whether [`Line::receive`] would give a reply or an error.
    #[inline]
    pub(crate) fn has_news(&mut self) -> bool {
        self.replies.has_values() || self.replies.is_finished()
    }

    #[inline]
    pub(crate) fn receive(&mut self) -> Option<Result<P, Closed>> {
        match self.replies.pop() {
            Some(reply) => {
                self.awaited -= 1;
                Some(Ok(reply))
            }
            None => self.replies.is_finished().then_some(Err(Closed)),
        }
    }
}

impl<P> Drop for Line<P> {
    fn drop(&mut self) {
        self.requests.abandon();
        let _ = self.owner.ring(self.channel, Urgency::Soon);
    }
}

/// What a writer must still do after offering a post.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub(crate) enum Receipt {
    /// Nothing: it may return.
    Queued,
    /// It is queued behind work that admits no write. Wait for the owner before returning.
    Held,
    /// Nothing was queued. Send the write as a request.
    Declined,
}

/// A lane of posted writes.
pub(crate) struct Poster {
    id: PosterId,
    channel: Channel,
    posts: PostWriter,
    /// By hash, where the latest write of some key was pushed.
    latest: Box<[Option<usize>; LATEST_WRITES]>,
    owner: Arc<Bell>,
}

impl Poster {
    /// The owner holds `identity`, which reserves `id`, until the last post is applied.
    pub(crate) fn join<P, M>(
        inbox: &Inbox<P, M>,
        channel: Channel,
        capacity_words: usize,
        id: PosterId,
        identity: Box<dyn Send>,
    ) -> Result<Self, Closed> {
        inbox.marks.begin_use();
        let (posts, far_posts) = post_lane(capacity_words);
        inbox.join(Join::Poster(PosterEnd { channel, posts: far_posts, _identity: identity }))?;
        Ok(Self {
            id,
            channel,
            posts,
            latest: Box::new([None; LATEST_WRITES]),
            owner: inbox.bell.clone(),
        })
    }

    /// Marks the key and queues the write. It is declined if it is too large, if the lane is full
    /// or if another thread's write of the key is waiting.
    #[inline]
    pub(crate) fn post<P, M>(
        &mut self,
        inbox: &Inbox<P, M>,
        post: &Post<'_>,
    ) -> Result<Receipt, Closed> {
        if !self.posts.has_room(post.words()) || !inbox.marks.try_mark(post.hash, self.id) {
            return Ok(Receipt::Declined);
        }
        if post.kind < Post::FIRST_HINT {
            self.latest[post.hash as usize % LATEST_WRITES] = Some(self.posts.end());
        }
        self.posts.push(post);
        let urgency = if self.posts.is_filling() { Urgency::Now } else { Urgency::Soon };
        self.owner.ring(self.channel, urgency)?;
        Ok(if self.owner.is_held() { Receipt::Held } else { Receipt::Queued })
    }

    /// This thread's own write of `key`, if it is certainly the key's latest, so that a thread can
    /// read what it has just written without waiting for the owner.
    ///
    /// While the mark is ours alone, no other thread has posted the key. And an owner runs nothing
    /// else between applying a lane's posts and giving their room back, so while ours is waiting
    /// no request has overtaken it either.
    pub(crate) fn own_write<P, M>(
        &mut self,
        inbox: &Inbox<P, M>,
        hash: u64,
        key: &[u8],
    ) -> Option<Post<'_>> {
        let count = self.latest[hash as usize % LATEST_WRITES]?;
        if !inbox.marks.is_marked_by(hash, self.id) {
            return None;
        }
        self.posts.waiting_at(count).filter(|post| post.key == key)
    }
}

impl Drop for Poster {
    fn drop(&mut self) {
        self.posts.abandon();
        let _ = self.owner.ring(self.channel, Urgency::Soon);
    }
}
