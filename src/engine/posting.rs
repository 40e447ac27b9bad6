//! The writes that can be posted, and their form in a post lane.

use super::request::{Action, Condition, Expiry, Request};
use crate::base::time::Timestamp;
use crate::handoff::{Post, Receipt};
use crate::shard::{Database, Key, KeyHash};

/// A write whose result its caller does not need. Only the library posts, so only to database 0.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Posted {
    Set(Timestamp),
    Remove,
    /// Frees the key's entry if it has expired.
    Reap,
}

impl Posted {
    #[inline]
    pub(crate) fn request<'a>(self, key: Key<'a>, value: &'a [u8]) -> Request<'a> {
        let action = match self {
            Self::Set(deadline) => Action::set(Expiry::At(deadline), Condition::Always),
            Self::Remove => Action::REMOVE,
            Self::Reap => Action::Inspect { touch: false },
        };
        Request::new(action, key).with_value(value)
    }

    /// The request that its writer must still wait for, after the post got `receipt`.
    #[inline]
    pub(crate) fn remainder<'a>(
        self,
        receipt: Receipt,
        key: Key<'a>,
        value: &'a [u8],
    ) -> Option<Request<'a>> {
        match receipt {
            Receipt::Queued => None,
            Receipt::Held => Some(Request::new(Action::Settle, key)),
            Receipt::Declined => Some(self.request(key, value)),
        }
    }

    #[inline]
    pub(super) fn encode<'a>(self, key: Key<'a>, value: &'a [u8]) -> Post<'a> {
        let (kind, argument) = match self {
            Self::Set(deadline) => (0, deadline.as_millis()),
            Self::Remove => (1, 0),
            Self::Reap => (2, 0),
        };
        Post { hash: key.hash.bits(), kind, argument, key: key.bytes, value }
    }

    #[inline]
    pub(super) fn decode(post: Post<'_>) -> Request<'_> {
        let posted = match post.kind {
            0 => Self::Set(Timestamp::from_millis(post.argument)),
            1 => Self::Remove,
            _ => Self::Reap,
        };
        let key =
            Key { bytes: post.key, database: Database::FIRST, hash: KeyHash::from_bits(post.hash) };
        posted.request(key, post.value)
    }
}
