//! A Redis transaction against the library's queued writes.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use rondel::Cache;
use rondel::server::Server;

#[test]
fn no_queued_write_lands_inside_a_transaction() {
    let mut server = Server::builder()
        .io(crate::io(rondel::IoMode::Auto))
        .resp("127.0.0.1:0".parse().unwrap())
        .bind()
        .unwrap();
    let cache = Cache::builder().max_bytes(32 << 20).pin_threads(false).build().unwrap();
    server.serve(&cache).unwrap();
    cache.set("k", "0").unwrap();
    let client = redis::Client::open(format!("redis://{}", server.resp_addr().unwrap())).unwrap();
    let mut connection = client.get_connection().unwrap();
    let mut transaction = redis::pipe();
    (0..2000).fold(transaction.atomic(), |transaction, _| transaction.get("k"));
    let done = AtomicBool::new(false);
    let replies: Vec<redis::RedisResult<Vec<u64>>> = thread::scope(|scope| {
        scope.spawn(|| {
            for version in (1u64..).take_while(|_| !done.load(SeqCst)) {
                cache.set("k", version.to_string()).unwrap();
            }
        });
        let replies = (0..20).map(|_| transaction.query(&mut connection)).collect();
        done.store(true, SeqCst);
        replies
    });
    for values in replies.into_iter().map(Result::unwrap) {
        assert!(values.iter().all(|&value| value == values[0]));
    }
}
