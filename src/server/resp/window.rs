//! The commands that are parsed but not yet run.
//!
//! A lookup misses the processor's caches twice, in the index and in the ring. Reading ahead lets
//! those misses overlap: a key's bucket is requested when it is parsed, and its entry a few
//! commands before its turn.

use super::arguments::Arguments;
use super::limits::FrameLimits;
use super::parser::{Broken, Frame, Parser};
use super::table::{self, Command, Flags, Keys};
use crate::engine::Owner;
use crate::shard::{Database, KeyHash};

const WINDOW_COMMANDS: usize = 64;
/// How many commands ahead entries are prefetched.
const ENTRIES_AHEAD: usize = 8;

pub(super) struct Parsed {
    pub(super) frame: Frame,
    /// `None` unless it is a known command with a valid number of arguments.
    pub(super) command: Option<&'static Command>,
    pub(super) hash: KeyHash,
    /// Whether this core will look the key up itself.
    near: bool,
}

#[derive(Default)]
pub(super) struct Window {
    parser: Parser,
    commands: Vec<Parsed>,
    next: usize,
    /// What follows the commands, if it is not a command.
    broken: Option<Broken>,
}

impl Window {
    #[inline(always)]
    pub(super) fn is_empty(&self) -> bool {
        self.next == self.commands.len()
    }

    /// Parses the start of `input` into an empty window. An error means that it is still empty.
    pub(super) fn fill(
        &mut self,
        owner: &Owner,
        database: Database,
        limits: &FrameLimits,
        mut input: &[u8],
    ) -> Result<(), Broken> {
        self.parser.release();
        self.commands.clear();
        self.next = 0;
        let engine = owner.engine();
        while self.broken.is_none() && self.commands.len() < WINDOW_COMMANDS {
            let parsed = self.parser.parse(input, limits);
            let Ok(Some(frame)) = parsed.inspect_err(|&broken| self.broken = Some(broken)) else {
                break;
            };
            let arguments = self.parser.arguments(&frame.content, input);
            let command = table::resolve(arguments);
            let Some(keyed) = command.filter(|command| command.keys != Keys::None) else {
                // It may change the database or the limits, which what follows depends on.
                self.commands.push(Parsed {
                    frame,
                    command,
                    hash: KeyHash::default(),
                    near: false,
                });
                break;
            };
            let hash = engine.key(database, arguments.at(1)).hash;
            let writes = keyed.flags.has(Flags::WRITE);
            let near = !writes || engine.shard_of(hash) == owner.id();
            match (near, writes) {
                (true, true) => owner.prefetch_for_write(hash),
                (true, false) => engine.prefetch_bucket(hash),
                (false, _) => {}
            }
            input = &input[frame.len..];
            self.commands.push(Parsed { frame, command, hash, near });
        }
        (1..ENTRIES_AHEAD).for_each(|index| self.prefetch_entry(owner, index));
        self.broken.filter(|_| self.commands.is_empty()).map_or(Ok(()), Err)
    }

    #[inline(always)]
    fn prefetch_entry(&self, owner: &Owner, index: usize) {
        if let Some(Parsed { hash, near: true, .. }) = self.commands.get(index) {
            owner.engine().prefetch_entry(*hash);
        }
    }

    /// The next command, which `input` must start with.
    #[inline(always)]
    pub(super) fn front<'a>(
        &'a self,
        owner: &Owner,
        input: &'a [u8],
    ) -> Option<(&'a Parsed, Arguments<'a>)> {
        let parsed = self.commands.get(self.next)?;
        self.prefetch_entry(owner, self.next + ENTRIES_AHEAD);
        Some((parsed, self.parser.arguments(&parsed.frame.content, input)))
    }

    #[inline(always)]
    pub(super) fn pop(&mut self) {
        self.next += 1;
    }

    pub(super) fn is_skipping(&self) -> bool {
        self.parser.is_skipping()
    }

    pub(super) fn held_bytes(&self) -> usize {
        self.parser.held_bytes() + self.commands.capacity() * size_of::<Parsed>()
    }
}
