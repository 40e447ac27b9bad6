//! Data directories on a real tmpfs, which can be made small or read-only.

use std::ffi::CString;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use redis::Commands;

use crate::harness::{
    DRIVERS, assert_keys, assert_works, checked, durable, value_of, with_own_mounts, write_keys,
};
use crate::support::{Launch, Server, wait_for};

/// A tmpfs at the data directory of a launch.
struct Tmpfs(PathBuf);

fn c_path(path: &Path) -> CString {
    CString::new(path.as_os_str().as_bytes()).unwrap()
}

impl Tmpfs {
    fn mount(launch: &Launch, size: &str) -> Self {
        let tmpfs = Self(launch.dir().join("data"));
        fs::create_dir(&tmpfs.0).unwrap();
        tmpfs.call_mount(0, &format!("size={size}")).unwrap();
        tmpfs
    }

    fn call_mount(&self, flags: libc::c_ulong, options: &str) -> std::io::Result<()> {
        let kind = c"tmpfs".as_ptr();
        let at = c_path(&self.0);
        let options = CString::new(options)?;
        // SAFETY: each pointer is to a string that ends with a zero and outlives the call.
        checked(unsafe { libc::mount(kind, at.as_ptr(), kind, flags, options.as_ptr().cast()) })
    }

    fn make_read_only(&self) {
        // io_uring lets go of a process's files a moment after it has ended.
        wait_for("a remount", || self.call_mount(libc::MS_REMOUNT | libc::MS_RDONLY, "").ok());
    }

    fn fill(&self) {
        let mut ballast = fs::File::create(self.0.join("ballast")).unwrap();
        let error = std::io::copy(&mut std::io::repeat(1), &mut ballast).unwrap_err();
        assert_eq!(error.kind(), std::io::ErrorKind::StorageFull);
    }

    fn make_room(&self) {
        fs::remove_file(self.0.join("ballast")).unwrap();
    }
}

impl Drop for Tmpfs {
    fn drop(&mut self) {
        // SAFETY: the path ends with a zero and outlives the call.
        unsafe { libc::umount2(c_path(&self.0).as_ptr(), libc::MNT_DETACH) };
    }
}

fn try_write(server: &Server, number: usize) -> redis::RedisResult<()> {
    server.redis().set(number, value_of(number))
}

const LOG: &[&str] = &[];
const DISK_TIER: &[&str] = &["--disk", "64mb"];

/// Runs `test` with each driver, on a tmpfs of 16 MiB.
fn on_tmpfs(stores: &[&[&str]], test: impl Fn(&Launch, &Tmpfs)) {
    with_own_mounts(|| {
        for driver in DRIVERS {
            for flags in stores {
                let launch = durable(flags).flags(["--io", driver]);
                test(&launch, &Tmpfs::mount(&launch, "16m"));
            }
        }
    });
}

#[test]
fn tmpfs_works() {
    on_tmpfs(&[LOG, DISK_TIER], |launch, _| drop(assert_works(launch)));
}

#[test]
fn a_read_only_directory_is_refused_but_can_be_verified() {
    on_tmpfs(&[LOG, DISK_TIER], |launch, tmpfs| {
        write_keys(&launch.start(), 0..10);
        tmpfs.make_read_only();
        let log = launch.refusal();
        assert!(log.contains("Read-only file system") && log.contains("data"), "{log}");
        let verify =
            crate::support::rondel(launch.dir()).args(["verify", "--data-dir=data"]).output();
        assert!(verify.as_ref().unwrap().status.success(), "{verify:?}");
    });
}

#[test]
fn a_disk_that_fills_refuses_writes_serves_reads_and_recovers() {
    on_tmpfs(&[LOG, DISK_TIER], |launch, tmpfs| {
        let mut server = launch.start();
        write_keys(&server, 0..100);
        tmpfs.fill();
        let refused = (100..10_000).find(|&number| try_write(&server, number).is_err()).unwrap();
        let error = try_write(&server, refused).unwrap_err().to_string();
        assert!(error.contains("No space left"), "{error}");
        assert_keys(&server, 0..refused);

        tmpfs.make_room();
        wait_for("writes to work again", || try_write(&server, refused).ok());
        server.restart();
        assert_keys(&server, 0..refused + 1);
    });
}

/// Writes until the disk has no space, and returns how many keys were stored.
fn write_until_refused(server: &Server, first: usize) -> usize {
    let mut client = server.redis();
    let refusal = |number| Some((number, client.set::<_, _, ()>(number, value_of(number)).err()?));
    let (refused, error) = (first..first + 20_000).find_map(refusal).unwrap();
    assert!(error.to_string().contains("No space left"), "{error}");
    refused
}

#[test]
fn removals_and_clears_work_on_a_full_disk_and_last_and_free_it() {
    let test = |launch: &Launch, tmpfs: &Tmpfs| {
        let mut server = launch.start();
        let count = write_until_refused(&server, 0);
        assert!(count > 1000, "only {count} keys were stored");
        let removed = count * 3 / 4;
        assert_eq!(server.redis().del::<_, usize>(Vec::from_iter(0..removed)).unwrap(), removed);
        wait_for("removals to free space", || try_write(&server, count).ok());
        redis::cmd("SAVE").exec(&mut server.redis()).unwrap();
        server.restart();
        assert_eq!(redis::cmd("DBSIZE").query(&mut server.redis()), Ok(count + 1 - removed));
        assert_keys(&server, removed..count + 1);

        // Something else now takes what is left, while the cache is down too.
        tmpfs.fill();
        write_until_refused(&server, count + 1);
        assert_eq!(server.redis().del(count), Ok(1));
        // Without a log, that removal lasts only once there is space for a whole snapshot.
        let info: redis::InfoDict = redis::cmd("INFO").query(&mut server.redis()).unwrap();
        if info.get("aof_enabled") == Some(1) {
            server.stop();
            server.restart();
        }
        assert_eq!(server.redis().exists(count), Ok(false));
        redis::cmd("FLUSHALL").exec(&mut server.redis()).unwrap();
        wait_for("a clear to free space", || redis::cmd("SAVE").exec(&mut server.redis()).ok());
        server.restart();
        assert_eq!(redis::cmd("DBSIZE").query(&mut server.redis()), Ok(0));
        tmpfs.make_room();
        wait_for("writes to work again", || try_write(&server, 0).ok());
    };
    on_tmpfs(&[LOG, &["--fsync", "everysec"], &["--persistence", "snapshot"], DISK_TIER], test);
}

#[test]
fn a_clear_after_a_restart_on_a_disk_that_the_cache_filled_lasts_and_lets_writes_in() {
    on_tmpfs(&[&["--fsync", "everysec"], DISK_TIER], |launch, _| {
        let mut server = launch.start();
        write_until_refused(&server, 0);
        server.restart();
        write_until_refused(&server, 100_000);
        redis::cmd("FLUSHALL").exec(&mut server.redis()).unwrap();
        wait_for("writes to work again", || try_write(&server, 0).ok());
        server.restart();
        assert!(redis::cmd("DBSIZE").query::<usize>(&mut server.redis()).unwrap() <= 1);
        assert!(write_until_refused(&server, 0) > 1000);
    });
}

#[test]
fn stopping_and_starting_on_a_full_disk_loses_nothing() {
    on_tmpfs(&[LOG], |launch, tmpfs| {
        let mut server = launch.start();
        write_keys(&server, 0..100);
        tmpfs.fill();
        server.signal(crate::support::Signal::TERM);
        server.wait_for_exit();
        assert!(server.log().contains("No space left"), "the last snapshot cannot have fitted");

        server.restart();
        assert_keys(&server, 0..100);
        tmpfs.make_room();
        wait_for("writes to work again", || try_write(&server, 100).ok());
        server.restart();
        assert_keys(&server, 0..101);
    });
}

#[test]
fn a_mapped_file_takes_its_room_at_start_or_not_at_all() {
    with_own_mounts(|| {
        let launch = Launch::new(&["--mmap-file", "data/rings", "--memory", "8mb"]);
        let tmpfs = Tmpfs::mount(&launch, "16m");
        let log = launch.clone().flags(["--memory", "64mb"]).refusal();
        assert!(log.contains("No space left"), "{log}");

        let mut server = launch.start();
        tmpfs.fill();
        write_keys(&server, 0..500);
        server.stop();
        server.restart();
        assert_keys(&server, 0..500);
    });
}
