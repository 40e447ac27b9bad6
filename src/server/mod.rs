//! The HTTP and Redis-protocol server.

mod helpers;
mod mailbox;
mod password;
mod session;
mod state;
mod traffic;
