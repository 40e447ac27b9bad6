//! The log, snapshots, recovery and the file drivers.
