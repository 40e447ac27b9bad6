//! What the tests of rough hosts share.

use std::io;
use std::os::unix::process::CommandExt;
use std::process::Command;

use redis::Commands;

use crate::support::{Launch, Server};

pub const DRIVERS: [&str; 2] = ["auto", "portable"];

/// A server that acknowledges only what is durable.
pub fn durable(flags: &[&str]) -> Launch {
    Launch::new(&["--data-dir", "data", "--fsync", "always", "--memory", "64mb"]).flags(flags)
}

/// Runs `restrict` in the child, between fork and exec.
///
/// # Safety
///
/// `restrict` may make system calls, but must not allocate or lock.
pub unsafe fn restricted(
    launch: Launch,
    restrict: impl Fn() -> io::Result<()> + Clone + Send + Sync + 'static,
) -> Launch {
    // SAFETY: the caller's promise is the one that `pre_exec` asks for.
    launch.adjust(move |command| _ = unsafe { command.pre_exec(restrict.clone()) })
}

/// The result of a C call that returns -1 on failure.
pub fn checked(result: impl Into<i64>) -> io::Result<()> {
    if result.into() == -1 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

pub fn value_of(number: usize) -> Vec<u8> {
    number.to_le_bytes().repeat(if number.is_multiple_of(50) { 20_000 } else { 10 })
}

pub fn write_keys(server: &Server, numbers: std::ops::Range<usize>) {
    let pairs: Vec<_> = numbers.map(|number| (number, value_of(number))).collect();
    server.redis().mset::<_, _, ()>(&pairs).unwrap();
}

#[track_caller]
pub fn assert_keys(server: &Server, numbers: std::ops::Range<usize>) {
    let mut client = server.redis();
    for number in numbers {
        let value: Option<Vec<u8>> = client.get(number).unwrap();
        assert!(value == Some(value_of(number)), "key {number}: {:?}", value.map(|it| it.len()));
    }
}

/// Uses both protocols, a snapshot, a crash and a clean stop. Returns the server after all that.
#[track_caller]
pub fn assert_works(launch: &Launch) -> Server {
    let mut server = launch.start();
    write_keys(&server, 0..100);
    redis::cmd("SAVE").exec(&mut server.redis()).unwrap();
    write_keys(&server, 100..200);
    ureq::put(server.url("/v1/kv/200")).send(value_of(200)).unwrap();
    assert!(!server.log().contains("panicked"));
    server.restart();
    assert_keys(&server, 0..201);
    server.stop();
    assert!(!server.log().contains("panicked"));
    server.restart();
    assert_keys(&server, 0..201);
    server
}

/// Says that a test cannot run here. In CI, which has what every test needs, that is a failure.
pub fn skip(lacking: &str) {
    assert!(std::env::var_os("CI").is_none(), "this test needs {lacking}");
    eprintln!("skipped: this test needs {lacking}");
}

const INNER: &str = "RONDEL_TEST_IN_OWN_PROCESS";

/// Runs the calling test again in a process of its own, where it is `body`.
pub fn in_own_process(body: impl FnOnce()) {
    rerun(&["env"], body);
}

/// As [`in_own_process`], with a table of mounts that only that process and its children see.
pub fn with_own_mounts(body: impl FnOnce()) {
    with_namespace("--mount", body);
}

/// As [`in_own_process`], with a network that nothing else can reach.
pub fn with_own_network(body: impl FnOnce()) {
    with_namespace("--net", body);
}

fn with_namespace(kind: &str, body: impl FnOnce()) {
    let unshare = ["unshare", "--map-root-user", kind];
    let probe = || Command::new(unshare[0]).args(&unshare[1..]).arg("true").output();
    if std::env::var_os(INNER).is_some() || probe().is_ok_and(|it| it.status.success()) {
        rerun(&unshare, body);
    } else {
        skip("`unshare` and user namespaces");
    }
}

fn rerun(wrapper: &[&str], body: impl FnOnce()) {
    if std::env::var_os(INNER).is_some() {
        return body();
    }
    let test = std::thread::current().name().expect("a test's thread has its name").to_owned();
    let mut command = Command::new(wrapper[0]);
    command.args(&wrapper[1..]).arg(std::env::current_exe().unwrap());
    let output = command.args(["--exact", &test, "--nocapture"]).env(INNER, "1").output().unwrap();
    let printed = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success() && printed.contains("1 passed"), "{printed}");
    print!("{printed}");
}
