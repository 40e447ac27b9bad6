//! Sets `cfg(loom)` for this crate alone, so that no RUSTFLAGS are needed.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-cfg=loom");
}
