//! The caches that replay a workload: start cold, and insert on every miss.

use std::sync::Arc;

use rondel::Builder;

use crate::workloads::Workload;

pub type Key = [u8; 16];

pub fn key(number: u32) -> Key {
    u128::from(number).to_le_bytes()
}

/// A peer that holds byte strings, limited by its count of entries.
pub trait Peer {
    /// Returns whether it was a hit.
    fn request(&mut self, key: &[u8], value: &[u8]) -> bool;
}

type Bytes = Box<[u8]>;

impl Peer for lru::LruCache<Bytes, Bytes> {
    fn request(&mut self, key: &[u8], value: &[u8]) -> bool {
        self.get(key).is_some() || self.put(key.into(), value.into()).is_some()
    }
}

impl Peer for quick_cache::sync::Cache<Bytes, Arc<[u8]>> {
    fn request(&mut self, key: &[u8], value: &[u8]) -> bool {
        self.get(key).ok_or_else(|| self.insert(key.into(), value.into())).is_ok()
    }
}

impl Peer for moka::sync::Cache<Bytes, Arc<[u8]>> {
    fn request(&mut self, key: &[u8], value: &[u8]) -> bool {
        self.get(key).ok_or_else(|| self.insert(key.into(), value.into())).is_ok()
    }
}

pub const PEERS: [&str; 3] = ["exact LRU", "quick_cache", "moka"];

pub fn peer(name: &str, entries: usize) -> Box<dyn Peer> {
    match name {
        "exact LRU" => Box::new(lru::LruCache::<Bytes, Bytes>::new(entries.try_into().unwrap())),
        "quick_cache" => Box::new(quick_cache::sync::Cache::<Bytes, Arc<[u8]>>::new(entries)),
        _ => Box::new(moka::sync::Cache::<Bytes, Arc<[u8]>>::new(entries as u64)),
    }
}

fn percent(hits: usize, workload: &Workload) -> f64 {
    100.0 * hits as f64 / workload.requests.len() as f64
}

pub fn replay_peer(peer: &mut dyn Peer, workload: &Workload, value: &[u8]) -> f64 {
    percent(
        workload.requests.iter().filter(|&&number| peer.request(&key(number), value)).count(),
        workload,
    )
}

/// Replays from this thread, with the default shards.
pub fn replay_rondel(builder: Builder, workload: &Workload, value_bytes: usize) -> f64 {
    let cache = builder.build().unwrap();
    let value = vec![7; value_bytes];
    let mut buffer = Vec::new();
    let mut request = |key: Key| {
        let hit = cache.get_into(key, &mut buffer).unwrap();
        if !hit {
            cache.set(key, &value).unwrap();
        }
        hit
    };
    percent(workload.requests.iter().filter(|&&number| request(key(number))).count(), workload)
}
