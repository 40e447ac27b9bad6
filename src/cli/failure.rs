//! How a command ends.

use std::fmt::Display;
use std::io;

pub(super) type Result<T, E = Failure> = std::result::Result<T, E>;

/// The exit status. Scripts depend on these numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Status {
    Success = 0,
    /// The key has no value.
    Missing = 1,
    /// The command line or the configuration is wrong.
    Usage = 2,
    /// The server, the disk or the system refused.
    Failed = 3,
    /// A file is damaged, or an export could not hold everything.
    Damaged = 4,
}

#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub(super) struct Failure {
    pub(super) status: Status,
    pub(super) message: String,
}

impl Failure {
    pub(super) fn new(status: Status, message: impl Display) -> Self {
        Self { status, message: message.to_string() }
    }

    pub(super) fn usage(message: impl Display) -> Self {
        Self::new(Status::Usage, message)
    }

    pub(super) fn failed(message: impl Display) -> Self {
        Self::new(Status::Failed, message)
    }

    /// For `map_err`. `action` completes the sentence "could not …".
    pub(super) fn to<E: Display>(action: impl Display) -> impl FnOnce(E) -> Self {
        move |error| Self::failed(format_args!("could not {action}: {error}"))
    }

    /// A reader that has seen enough, such as `head`, ends the command without an error.
    pub(super) fn of_output(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::BrokenPipe => Self::new(Status::Success, error),
            _ => Self::to("write to standard output")(error),
        }
    }
}

impl From<crate::Error> for Failure {
    fn from(error: crate::Error) -> Self {
        match error {
            crate::Error::Config(_) => Self::usage(error),
            crate::Error::Damaged { .. } | crate::Error::Format { .. } => {
                Self::new(Status::Damaged, error)
            }
            _ => Self::failed(error),
        }
    }
}
