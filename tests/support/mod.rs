//! Runs the real binary, on free loopback ports and in a temporary folder.
//!
//! ```ignore
//! #[path = "../support/mod.rs"]
//! mod support;
//!
//! let mut server = support::Server::start(&["--data-dir", "data"]); // relative to `server.dir()`
//! let address = server.resp();
//! server.kill();
//! server.restart(); // the same folder and flags, on new ports
//! ```

// Each test binary uses its own part of this.
#![allow(dead_code)]

use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

pub use rustix::process::Signal;
use rustix::process::{Pid, kill_process};
use tempfile::{NamedTempFile, TempDir};

pub const BINARY: &str = env!("CARGO_BIN_EXE_rondel");
/// How long anything may take before a test gives up. Only a failing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Polls until `probe` gives something.
#[track_caller]
pub fn wait_for<T>(what: &str, probe: impl FnMut() -> Option<T>) -> T {
    poll(probe).unwrap_or_else(|| panic!("gave up waiting for {what}"))
}

fn poll<T>(mut probe: impl FnMut() -> Option<T>) -> Option<T> {
    let start = Instant::now();
    loop {
        match probe() {
            None if start.elapsed() < PATIENCE => std::thread::sleep(Duration::from_millis(3)),
            found => return found,
        }
    }
}

/// The binary, to run in `dir` without the `RONDEL_*` variables of whoever runs the tests.
pub fn rondel(dir: &Path) -> Command {
    isolated(BINARY.as_ref(), dir)
}

fn isolated(program: &OsStr, dir: &Path) -> Command {
    let mut command = Command::new(program);
    for (name, _) in std::env::vars_os() {
        if name.as_encoded_bytes().starts_with(b"RONDEL_") {
            command.env_remove(name);
        }
    }
    command.current_dir(dir).env_remove("NOTIFY_SOCKET").stdin(Stdio::null());
    command
}

type Adjustment = Arc<dyn Fn(&mut Command) + Send + Sync>;

/// How to start `rondel serve`. Clones share the folder.
#[derive(Clone)]
pub struct Launch {
    dir: Arc<TempDir>,
    program: Vec<OsString>,
    flags: Vec<OsString>,
    adjustments: Vec<Adjustment>,
}

impl Launch {
    /// Both listeners get a free port. Of two equal flags the later wins.
    pub fn new(flags: &[&str]) -> Self {
        let dir = Arc::new(tempfile::tempdir().expect("a temporary folder"));
        let launch = Self { dir, program: vec![BINARY.into()], flags: vec![], adjustments: vec![] };
        launch.flags(["--http", "127.0.0.1:0", "--resp", "127.0.0.1:0"]).flags(flags)
    }

    pub fn flags(mut self, flags: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        self.flags.extend(flags.into_iter().map(|flag| flag.as_ref().to_owned()));
        self
    }

    /// Writes a file into the folder.
    pub fn file(self, name: &str, contents: impl AsRef<[u8]>) -> Self {
        fs::write(self.dir().join(name), contents).expect("a writable folder");
        self
    }

    /// Runs these words in place of the binary, such as `["strace", "-f", BINARY]`.
    pub fn program(mut self, words: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        self.program = words.into_iter().map(|word| word.as_ref().to_owned()).collect();
        self
    }

    /// Changes the command before each start: variables, a user, `pre_exec`.
    pub fn adjust(mut self, adjust: impl Fn(&mut Command) + Send + Sync + 'static) -> Self {
        self.adjustments.push(Arc::new(adjust));
        self
    }

    /// The server's working directory.
    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    /// Starts the server and does not wait for it.
    pub fn spawn(&self) -> Server {
        let log = NamedTempFile::new().expect("a temporary file");
        let sink = || File::options().append(true).open(log.path()).expect("the log file");
        let mut command = isolated(&self.program[0], self.dir());
        command.args(&self.program[1..]).arg("serve").args(&self.flags);
        command.stdout(sink()).stderr(sink());
        self.adjustments.iter().for_each(|adjust| adjust(&mut command));
        let child = command.spawn().expect("the binary starts");
        Server { child, log, launch: self.clone(), summary: String::new() }
    }

    /// Starts the server and waits until it is ready. The log level must be `info` or finer.
    #[track_caller]
    pub fn start(&self) -> Server {
        let mut server = self.spawn();
        server.wait_until_ready();
        server
    }

    /// Expects the server not to start, and returns its log.
    #[track_caller]
    pub fn refusal(&self) -> String {
        let mut server = self.spawn();
        let status = server.wait_for_exit();
        assert!(matches!(status.code(), Some(2..=4)), "{status}:\n{}", server.log());
        server.log()
    }
}

/// A running `rondel serve`. Dropping it kills it, and prints its log if the test is failing.
pub struct Server {
    child: Child,
    log: NamedTempFile,
    launch: Launch,
    /// The log line that has the bound addresses.
    summary: String,
}

impl Server {
    /// Starts a server with extra `flags`, and waits until it is ready.
    #[track_caller]
    pub fn start(flags: &[&str]) -> Self {
        Launch::new(flags).start()
    }

    #[track_caller]
    pub fn wait_until_ready(&mut self) {
        self.summary = self.wait_for_log("Rondel is ready");
    }

    /// Waits until a server with a data directory has its ports, which is before recovery ends.
    #[track_caller]
    pub fn wait_until_bound(&mut self) {
        self.summary = self.wait_for_log("recovering");
    }

    /// A field of the start-up summary, in either log format.
    #[track_caller]
    pub fn summary_field(&self, name: &str) -> String {
        let value = match serde_json::from_str::<serde_json::Value>(&self.summary) {
            Ok(json) => json.get(name).map(|value| value.to_string().replace('"', "")),
            Err(_) => self
                .summary
                .split(' ')
                .find_map(|word| Some(word.strip_prefix(name)?.strip_prefix('=')?.to_owned())),
        };
        value.unwrap_or_else(|| panic!("no `{name}` in the summary: {}", self.summary))
    }

    #[track_caller]
    pub fn http(&self) -> SocketAddr {
        self.summary_field("http").parse().expect("HTTP is on")
    }

    #[track_caller]
    pub fn resp(&self) -> SocketAddr {
        self.summary_field("resp").parse().expect("RESP is on")
    }

    /// The HTTP URL of `path`, which starts with a slash.
    #[track_caller]
    pub fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.http())
    }

    /// A connection of the `redis` crate.
    #[track_caller]
    pub fn redis(&self) -> redis::Connection {
        let client = redis::Client::open(format!("redis://{}", self.resp())).expect("a valid URL");
        let connection = client.get_connection().expect("the server accepts");
        connection.set_read_timeout(Some(PATIENCE)).expect("an open socket");
        connection
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// The server's working directory.
    pub fn dir(&self) -> &Path {
        self.launch.dir()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir().join(name)
    }

    /// How it was started. Add flags to start another in the same folder.
    pub fn launch(&self) -> Launch {
        self.launch.clone()
    }

    /// Everything that this run has printed.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.log.path()).expect("the log file")).into()
    }

    /// Waits for a whole log line that contains `text`, and returns it.
    #[track_caller]
    pub fn wait_for_log(&mut self, text: &str) -> String {
        let found = poll(|| {
            let is_running = self.is_running();
            let log = self.log();
            let line = log.split_inclusive('\n').find(|l| l.ends_with('\n') && l.contains(text));
            (line.is_some() || !is_running).then(|| line.map(|line| line.trim_end().to_owned()))
        });
        found.flatten().unwrap_or_else(|| panic!("the server did not log `{text}`"))
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().expect("our own child").is_none()
    }

    pub fn signal(&mut self, signal: Signal) {
        // The id of a child that has been waited for may be another process's by now.
        if self.is_running() {
            kill_process(Pid::from_child(&self.child), signal).expect("our own child");
        }
    }

    #[track_caller]
    pub fn wait_for_exit(&mut self) -> ExitStatus {
        wait_for("the server to exit", || self.child.try_wait().expect("our own child"))
    }

    /// Sends SIGTERM, and expects status 0.
    #[track_caller]
    pub fn stop(&mut self) {
        self.signal(Signal::TERM);
        let status = self.wait_for_exit();
        assert!(status.success(), "the server ended with {status}");
    }

    /// Sends SIGKILL, and waits.
    pub fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    /// Kills the server if it still runs, and starts it again. The ports and the log are new.
    #[track_caller]
    pub fn restart(&mut self) {
        self.kill();
        *self = self.launch.start();
    }

    /// A size from `/proc/PID/status`, such as `VmRSS` or `VmHWM`.
    pub fn memory_bytes(&self, field: &str) -> u64 {
        proc_status(self.pid(), field) * 1024
    }

    pub fn descriptor_count(&self) -> usize {
        descriptor_count(self.pid())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!("--- the server's log ---\n{}", self.log());
        }
    }
}

/// The number that a line of `/proc/PID/status` starts with.
pub fn proc_status(pid: u32, field: &str) -> u64 {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).expect("a live process");
    let line = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
    line.and_then(|line| line.split_whitespace().next()?.parse().ok()).expect("a numeric field")
}

pub fn descriptor_count(pid: u32) -> usize {
    fs::read_dir(format!("/proc/{pid}/fd")).expect("a live process").count()
}
