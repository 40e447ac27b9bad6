//! The HTTP and Redis-protocol server.
