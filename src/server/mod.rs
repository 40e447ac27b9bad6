//! The HTTP and Redis-protocol server.

mod helpers;
mod mailbox;
mod password;
mod pipeline;
mod resp;
mod session;
mod state;
mod traffic;
