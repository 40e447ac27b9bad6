//! A clock that stands still, since loom must be able to replay an execution.

use super::time::Timestamp;

#[derive(Clone)]
pub(crate) struct Clock;

impl Clock {
    pub(crate) fn now(&self) -> Timestamp {
        Timestamp::from_millis(1000)
    }
}
