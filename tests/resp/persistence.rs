use redis::InfoDict;
use rondel::{Fsync, IoMode, Persistence};

use crate::fixture::{Fixture, ask, shards, wait_until};
use crate::pipelines::check_against_a_model;

#[test]
fn saving_needs_a_data_directory() {
    Fixture::new().raw().play(
        "save => -ERR persistence is off…
         bgsave => -ERR persistence is off…
         bgrewriteaof => -ERR persistence is off…
         lastsave => :…",
    );
}

#[test]
fn every_database_comes_back_after_a_restart() {
    for persistence in [Persistence::Snapshot, Persistence::Aof, Persistence::Both] {
        let directory = tempfile::tempdir().unwrap();
        let start =
            |count| Fixture::of(shards(count).data_dir(directory.path()).persistence(persistence));
        let server = start(2);
        server.raw().play(
            "set k zero => +OK
             select 3 => +OK
             set k flushed => +OK
             select 15 => +OK
             set k last exat 9000000000 => +OK
             save => +OK
             append k ! => :5
             select 3 => +OK
             flushdb => +OK",
        );
        server.stop();
        start(3).raw().play(
            "get k => $4|zero
             select 3 => +OK
             dbsize => :0
             select 15 => +OK
             get k => $5|last!
             expiretime k => :9000000000",
        );
    }
}

#[test]
fn a_background_save_shows_in_info() {
    let directory = tempfile::tempdir().unwrap();
    let server = Fixture::of(shards(2).data_dir(directory.path()));
    let redis = &mut server.redis("");
    for command in ["bgsave", "bgrewriteaof"] {
        let () = ask(redis, "set k v");
        let mut field = |name| ask::<InfoDict>(redis, "info persistence").get::<u64>(name).unwrap();
        let saves = field("rdb_saves");
        server.raw().play(&format!("{command} => +Background…"));
        wait_until(|| field("rdb_bgsave_in_progress") == 0);
        assert_eq!((field("rdb_saves"), field("rdb_changes_since_last_save")), (saves + 1, 0));
        assert_eq!(field("rdb_last_save_time"), ask::<u64>(redis, "lastsave"));
    }
}

#[test]
fn pipelines_keep_their_order_when_writes_wait_for_the_disk() {
    let directories = [(); 2].map(|()| tempfile::tempdir().unwrap());
    check_against_a_model(
        shards(2).data_dir(directories[0].path()).fsync(Fsync::Always),
        IoMode::Auto,
    );
    check_against_a_model(
        shards(2).data_dir(directories[1].path()).disk_bytes(256 << 20),
        IoMode::Auto,
    );
}

#[test]
fn a_durable_pipeline_shares_its_syncs() {
    let directory = tempfile::tempdir().unwrap();
    let server = Fixture::of(shards(2).data_dir(directory.path()).fsync(Fsync::Always));
    let commands: String = (0..5000).map(|n| format!("set k{n} v\r\n")).collect();
    server.raw().send(commands).expect("+OK\r\n".repeat(5000));
    let syncs = server.cache.stats().unwrap().storage.unwrap().log_syncs;
    assert!((1..100).contains(&syncs), "{syncs} syncs");
}
