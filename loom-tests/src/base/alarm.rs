//! Waking a thread. A wait has no timeout here, so a lost wake-up is a deadlock.

use std::time::Duration;

#[derive(Default)]
pub(crate) struct Alarm(loom::sync::Notify);

impl Alarm {
    pub(crate) fn wake(&self) {
        self.0.notify();
    }

    pub(crate) fn wait(&self, _timeout: Option<Duration>) {
        self.0.wait();
    }
}
