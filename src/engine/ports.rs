//! Finding the calling thread's port to a cache. A thread's ports are dropped when it ends.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use super::port::Port;
use super::shared::Engine;
use crate::error::{Error, Result};

thread_local! {
    /// The port used last comes first.
    static PORTS: RefCell<Vec<Rc<Port>>> = const { RefCell::new(Vec::new()) };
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
        Ok(Some(port)) => port,
        _ => find_or_open(engine)?,
    };
    call(&port)
}

#[inline(never)]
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
