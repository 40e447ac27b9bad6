//! Hit ratios and memory per entry beside exact LRU, quick_cache and moka, as Markdown tables:
//! `cargo bench --bench hit_ratio [-- FOLDER | --memory]`.
//!
//! `FOLDER` holds traces as `.txt` or `.txt.gz` files with one key on a line. Without it, the
//! workloads are generated.

mod memory;
mod players;
mod workloads;
#[path = "../common/zipf.rs"]
mod zipf;

use memory::{PAYLOAD_BYTES, VALUE_BYTES, bytes_per_entry};
use players::{PEERS, peer, replay_peer, replay_rondel};
use rondel::{Cache, Eviction};
use workloads::Workload;

const POLICIES: [Eviction; 5] =
    [Eviction::Auto, Eviction::Lru, Eviction::Lfu, Eviction::TwoGeneration, Eviction::Fifo];
/// At equal entry counts, values are sized so that the entries fill this much: 64 blocks.
const SPAN_BYTES: usize = 4 << 20;
/// At equal memory, the budget is this many bytes for each distinct key: a tenth of them, at 256.
const BYTES_PER_DISTINCT_KEY: f64 = 25.6;

fn print_table(title: &str, columns: &[String], rows: impl Iterator<Item = (String, Vec<f64>)>) {
    println!("\n| {title} | {} |\n|---|{}", columns.join(" | "), "--:|".repeat(columns.len()));
    let print = |name: &str, cells: &[f64]| {
        println!(
            "| {name} |{}",
            cells.iter().map(|cell| format!(" {cell:.1} |")).collect::<String>()
        )
    };
    let rows: Vec<_> = rows.inspect(|(name, cells)| print(name, cells)).collect();
    if rows.len() > 1 {
        let mean = |column: usize| {
            rows.iter().map(|(_, cells)| cells[column]).sum::<f64>() / rows.len() as f64
        };
        print("mean", &(0..columns.len()).map(mean).collect::<Vec<_>>());
    }
}

fn at_equal_entries(workloads: &[Workload], percent: usize, policies: &[Eviction]) {
    let columns: Vec<_> = policies
        .iter()
        .map(|policy| format!("`{policy}`"))
        .chain(PEERS.map(String::from))
        .collect();
    let row = |workload: &Workload| {
        let entries = (workload.distinct * percent / 100).max(1);
        let builder = |policy| {
            Cache::builder().max_bytes(64 * SPAN_BYTES).max_entries(entries).eviction(policy)
        };
        let ours = policies
            .iter()
            .map(|&policy| replay_rondel(builder(policy), workload, SPAN_BYTES / entries));
        let theirs = PEERS.map(|name| replay_peer(&mut *peer(name, entries), workload, &[]));
        (workload.name.clone(), ours.chain(theirs).collect())
    };
    print_table(
        &format!("hits in %, room for {percent}% of the keys"),
        &columns,
        workloads.iter().map(row),
    );
}

fn at_equal_memory(workloads: &[Workload]) {
    let columns: Vec<_> = std::iter::once("`auto`").chain(PEERS).map(String::from).collect();
    let row = |workload: &Workload| {
        let bytes = (workload.distinct as f64 * BYTES_PER_DISTINCT_KEY).max(f64::from(1 << 20));
        let ours = replay_rondel(Cache::builder().max_bytes(bytes as usize), workload, VALUE_BYTES);
        let theirs = PEERS.map(|name| {
            let entries = bytes / bytes_per_entry(name, (bytes / 256.0) as usize)[0];
            replay_peer(&mut *peer(name, entries as usize), workload, &[])
        });
        (
            format!("{}, {:.1} MiB", workload.name, bytes / f64::from(1 << 20)),
            std::iter::once(ours).chain(theirs).collect(),
        )
    };
    print_table("hits in %, equal memory", &columns, workloads.iter().map(row));
}

fn overhead() {
    println!(
        "| resident bytes per entry, above key and value | added by the cache | whole process |"
    );
    println!("|---|--:|--:|");
    for (name, size) in
        [("Rondel", 256 << 20)].into_iter().chain(PEERS.map(|name| (name, 1_000_000)))
    {
        let [added, whole] = bytes_per_entry(name, size).map(|bytes| bytes - PAYLOAD_BYTES);
        println!("| {name} | {added:.1} | {whole:.1} |");
    }
}

fn main() {
    let arguments: Vec<String> =
        std::env::args().skip(1).filter(|argument| argument != "--bench").collect();
    let workloads = match &arguments[..] {
        [flag, name, size] if flag == memory::PROBE => {
            return memory::probe(name, size.parse().unwrap());
        }
        [flag] if flag == "--memory" => return overhead(),
        [folder] => workloads::read_folder(folder.as_ref()),
        _ => workloads::generate(),
    };
    at_equal_entries(&workloads, 10, &POLICIES);
    at_equal_entries(&workloads, 1, &POLICIES[..1]);
    at_equal_entries(&workloads, 30, &POLICIES[..1]);
    at_equal_memory(&workloads);
}
