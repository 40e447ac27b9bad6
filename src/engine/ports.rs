//! Finding the calling thread's port to a cache. A thread's ports are dropped when it ends.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use super::port::Port;
use super::seats::Tally;
use super::shared::Engine;
use crate::error::{Error, Result};
use crate::shard::Key;

thread_local! {
    /// The port used last comes first.
    static PORTS: RefCell<Vec<Rc<Port>>> = const { RefCell::new(Vec::new()) };
    /// The serial number of the first port's cache and its seat's tallies, or zero and nothing.
    static FIRST_TALLIES: Cell<(u64, *const Tally)> = const { Cell::new((0, std::ptr::null())) };
    /// The serial number of the cache that this thread is an owner of.
    static OWNED: Cell<u64> = const { Cell::new(0) };
}

pub(super) fn become_owner_thread(engine: &Engine) {
    OWNED.set(engine.serial);
}

/// An owner that waited for its own cache would never be answered.
pub(crate) fn refuse_owner_thread(engine: &Engine) -> Result<()> {
    if OWNED.get() == engine.serial { Err(Error::OnOwnerThread) } else { Ok(()) }
}

/// Appends the value of `key` to `out` if it is the usual hit in the cache that this thread used
/// last. False says nothing about the key. It spares that hit the cost of [`with_port`].
#[inline(always)]
pub(crate) fn try_hit(engine: &Engine, key: Key<'_>, out: &mut Vec<u8>) -> bool {
    let shard = engine.shard_of(key.hash);
    let (serial, tallies) = FIRST_TALLIES.get();
    if serial != engine.serial || engine.read_quickly(shard, key, out, |_, _| {}).is_none() {
        return false;
    }
    // SAFETY: serial numbers are unique, so these are the tallies of one of `engine`'s seats. It
    // keeps its seats for as long as it lives, and each has a tally for each of its shards.
    unsafe { &*tallies.add(shard.index()) }.hits.add(1);
    true
}

/// Must be called before this thread gives up its seat in the cache `serial`.
pub(super) fn leave_seat(serial: u64) {
    if FIRST_TALLIES.get().0 == serial {
        FIRST_TALLIES.set((0, std::ptr::null()));
    }
}

/// Runs `call` with this thread's port to `engine`. Calls may nest.
#[inline(always)]
pub(crate) fn with_port<T>(
    engine: &Arc<Engine>,
    call: impl FnOnce(&Port) -> Result<T>,
) -> Result<T> {
    let last = PORTS.try_with(|ports| {
        ports.try_borrow().ok()?.first().filter(|port| port.serial == engine.serial).cloned()
    });
    let port = match last {
        Ok(Some(port)) if FIRST_TALLIES.get().0 == port.serial => port,
        _ => switch_to(engine)?,
    };
    call(&port)
}

#[inline(never)]
fn switch_to(engine: &Arc<Engine>) -> Result<Rc<Port>> {
    let port = find_or_open(engine)?;
    FIRST_TALLIES.set((port.serial, port.tallies().as_ptr()));
    Ok(port)
}

fn find_or_open(engine: &Arc<Engine>) -> Result<Rc<Port>> {
    refuse_owner_thread(engine)?;
    if engine.is_stopping() {
        forget_stopped();
        return Err(engine.stopped());
    }
    let known = PORTS.try_with(|ports| {
        let mut ports = ports.borrow_mut();
        let index = ports.iter().position(|port| port.serial == engine.serial)?;
        ports.swap(0, index);
        Some(ports[0].clone())
    });
    if let Ok(Some(port)) = known {
        return Ok(port);
    }
    forget_stopped();
    let port = Rc::new(Port::new(engine));
    // While the thread's destructors run there is no list, and the port serves this call alone.
    let _ = PORTS.try_with(|ports| ports.borrow_mut().insert(0, port.clone()));
    Ok(port)
}

/// Drops this thread's ports to caches that have stopped.
pub(super) fn forget_stopped() {
    // They are dropped outside the borrow, since that may run any destructor of the user's.
    let stopped = PORTS.try_with(|ports| {
        ports.borrow_mut().extract_if(.., |port| port.is_stale()).collect::<Vec<_>>()
    });
    drop(stopped);
}
