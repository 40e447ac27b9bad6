//! Loom models of the handoff, compiled from the production source files.
