//! What each request on one key means. Nothing here changes a shard, so it is a pure function of
//! the request and the key's present entry.

use std::ops::Range;
use std::time::Duration;

use super::request::{Action, Condition, Expiry, Outcome, Refusal, Request};
use crate::base::limits::Limits;
use crate::base::scratch;
use crate::base::time::{Moment, Timestamp};
use crate::error::Result;
use crate::shard::{Meta, Value};

/// The settings that a request's meaning depends on.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Rules {
    pub(crate) limits: Limits,
    pub(crate) default_ttl: Option<Duration>,
}

impl Rules {
    /// The deadline that a write with `expiry` gives a key whose entry is `old`.
    #[inline(always)]
    pub(crate) fn deadline(
        &self,
        expiry: Expiry,
        old: Option<Meta>,
        now: impl FnOnce() -> Moment,
    ) -> Timestamp {
        match (expiry, old) {
            (Expiry::At(deadline), _) | (Expiry::Keep, Some(Meta { deadline, .. })) => deadline,
            (Expiry::Default | Expiry::Keep, _) => {
                self.default_ttl.map_or(Timestamp::NEVER, |ttl| now().deadline_after(ttl))
            }
        }
    }
}

/// A key's present entry.
#[derive(Clone, Copy)]
pub(crate) struct Current<'a> {
    pub(crate) meta: Meta,
    /// It is there only if the request's [`Need`] is the value.
    pub(crate) value: Value<'a>,
}

/// What must be done to the key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Effect<'a> {
    None,
    Put {
        value: &'a [u8],
        deadline: Timestamp,
    },
    Remove,
    Retime(Timestamp),
    /// Adds these bytes to a value that is there.
    Append(&'a [u8]),
}

/// Buffers that decisions reuse.
#[derive(Default)]
pub(crate) struct Scratch {
    gathered: Vec<u8>,
    modified: Vec<u8>,
}

impl Scratch {
    #[inline]
    pub(crate) fn trim(&mut self) {
        scratch::trim(&mut self.gathered);
        scratch::trim(&mut self.modified);
    }
}

/// Works out the outcome and the effect of `request`, and appends what it returns to `out`.
/// A [`Condition::Leading`] must have been found true.
#[inline(always)]
pub(crate) fn decide<'a>(
    request: &Request<'a>,
    current: Option<Current<'_>>,
    (rules, now): (&Rules, impl FnOnce() -> Moment),
    Scratch { gathered, modified }: &'a mut Scratch,
    out: &mut Vec<u8>,
) -> Result<(Outcome, Effect<'a>), Refusal> {
    let found = current.map(|current| current.meta);
    let key_len = request.key.bytes.len();
    let mut outcome = Outcome { found, ..Outcome::default() };
    let mut fetch_if = |fetch: bool| {
        if let Some(current) = current.filter(|_| fetch) {
            current.value.append_to(out);
        }
    };
    let mut holds = |condition| match condition {
        Condition::Always | Condition::Leading => true,
        Condition::Absent => current.is_none(),
        Condition::Present => current.is_some(),
        Condition::Holds(test) => {
            test(current.map(|current| current.value.bytes(gathered)), request.operand)
        }
    };
    let effect = match request.action {
        Action::Get => {
            fetch_if(true);
            Effect::None
        }
        Action::GetRange { start, end, range } => {
            if let Some(Current { meta, value }) = current {
                append_range(value, range(start, end, meta.value_len), out);
            }
            Effect::None
        }
        Action::Inspect { .. } => Effect::None,
        Action::Set { expiry, condition, fetch } => {
            rules.limits.check(key_len, request.value.len())?;
            fetch_if(fetch);
            outcome.applied = holds(condition);
            if outcome.applied {
                Effect::Put { value: request.value, deadline: rules.deadline(expiry, found, now) }
            } else {
                Effect::None
            }
        }
        Action::Remove { condition, fetch } => {
            fetch_if(fetch);
            let goes_ahead = holds(condition);
            outcome.applied = goes_ahead && found.is_some();
            if goes_ahead { Effect::Remove } else { Effect::None }
        }
        Action::Expire { deadline, allowed, fetch } => {
            fetch_if(fetch);
            outcome.applied = found.is_some_and(|old| allowed(old.deadline, deadline));
            let differs = found.is_some_and(|old| old.deadline != deadline);
            if outcome.applied && differs { Effect::Retime(deadline) } else { Effect::None }
        }
        Action::Modify { modifier, fetch } => {
            modified.clear();
            modifier(
                current.map(|current| current.value.bytes(gathered)),
                request.value,
                modified,
            )?;
            rules.limits.check(key_len, modified.len())?;
            if fetch {
                out.extend_from_slice(modified);
            }
            outcome.applied = true;
            outcome.number = modified.len() as u64;
            Effect::Put { value: modified, deadline: rules.deadline(Expiry::Keep, found, now) }
        }
        Action::Append => {
            let len = found.map_or(0, |old| old.value_len) + request.value.len();
            rules.limits.check(key_len, len)?;
            outcome.applied = true;
            outcome.number = len as u64;
            match found {
                Some(_) => Effect::Append(request.value),
                None => Effect::Put {
                    value: request.value,
                    deadline: rules.deadline(Expiry::Default, None, now),
                },
            }
        }
        Action::Drain | Action::Count | Action::Clear | Action::Scan { .. } => {
            unreachable!("{:?} has no key", request.action)
        }
    };
    Ok((outcome, effect))
}

fn append_range(value: Value<'_>, range: Range<usize>, out: &mut Vec<u8>) {
    let mut offset = 0;
    let mut append = |chunk: &[u8]| {
        let clamp = |at: usize| at.saturating_sub(offset).min(chunk.len());
        out.extend_from_slice(chunk.get(clamp(range.start)..clamp(range.end)).unwrap_or_default());
        offset += chunk.len();
        offset < range.end
    };
    match value {
        Value::Bytes(bytes) => _ = append(bytes),
        Value::InRing(entry) => _ = entry.chunks().all(append),
    }
}
