//! Running a command to its end.

use std::ffi::OsStr;
use std::io::{Seek, Write};
use std::path::Path;
use std::process::{Command, Output};

use crate::support;

pub struct Run(Command);

pub fn rondel(dir: &Path, args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Run {
    Run(support::rondel(dir)).args(args)
}

impl Run {
    pub fn args(mut self, args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        self.0.args(args);
        self
    }

    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.0.env(name, value);
        self
    }

    pub fn input(mut self, bytes: impl AsRef<[u8]>) -> Self {
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(bytes.as_ref()).unwrap();
        file.rewind().unwrap();
        self.0.stdin(file);
        self
    }

    pub fn command(self) -> Command {
        self.0
    }

    #[track_caller]
    pub fn exits(mut self, status: i32) -> Output {
        let output = self.0.output().unwrap();
        let errors = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(status), "{:?}\n{errors}", self.0);
        output
    }

    /// Standard output, of a command that must succeed.
    #[track_caller]
    pub fn bytes(self) -> Vec<u8> {
        self.exits(0).stdout
    }

    #[track_caller]
    pub fn text(self) -> String {
        String::from_utf8(self.bytes()).unwrap()
    }

    #[track_caller]
    pub fn json(self) -> serde_json::Value {
        serde_json::from_slice(&self.args(["--json"]).bytes()).unwrap()
    }

    /// Standard error, of a command that must end with `status`.
    #[track_caller]
    pub fn errors(self, status: i32) -> String {
        String::from_utf8(self.exits(status).stderr).unwrap()
    }
}

#[track_caller]
pub fn assert_mentions(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "no `{part}` in:\n{text}");
    }
}
