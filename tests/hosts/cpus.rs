//! Affinity masks.

use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use crate::harness::{assert_works, durable, restricted, skip};
use crate::support::{Launch, Server};

fn allowed_cpus() -> Vec<usize> {
    let mask = sched_getaffinity(None).unwrap();
    (0..CpuSet::MAX_CPU).filter(|&cpu| mask.is_set(cpu)).collect()
}

fn confined(launch: Launch, cpu: usize) -> Launch {
    let mut mask = CpuSet::new();
    mask.set(cpu);
    // SAFETY: it makes one system call and nothing else.
    unsafe { restricted(launch, move || Ok(sched_setaffinity(None, &mask)?)) }
}

#[track_caller]
fn assert_stays_on(server: &Server, cpu: usize) {
    for thread in std::fs::read_dir(format!("/proc/{}/task", server.pid())).unwrap() {
        let Ok(status) = std::fs::read_to_string(thread.unwrap().path().join("status")) else {
            continue;
        };
        // The kernel places io_uring's workers itself.
        let is_ours = !status.starts_with("Name:\tiou-");
        assert!(!is_ours || status.contains(&format!("Cpus_allowed_list:\t{cpu}\n")), "{status}");
    }
}

#[test]
fn one_cpu_gives_one_shard() {
    let cpu = allowed_cpus()[0];
    let server = assert_works(&confined(durable(&["--shards", "4"]), cpu));
    assert!(server.log().contains("lowered shards from 4 to 1"));
    assert_stays_on(&server, cpu);
}

#[test]
fn several_owners_can_share_one_cpu() {
    let cpu = allowed_cpus()[0];
    let server = assert_works(&confined(durable(&["--cpus", &format!("{cpu},{cpu},{cpu}")]), cpu));
    assert_eq!(server.summary_field("shards"), "3");
}

#[test]
fn a_mask_without_cpu_0_is_kept_to() {
    let Some(cpu) = allowed_cpus().into_iter().find(|&cpu| cpu != 0) else {
        return skip("a second CPU");
    };
    let server = assert_works(&confined(durable(&[]), cpu));
    assert_eq!(server.summary_field("cpus"), cpu.to_string());
    assert_stays_on(&server, cpu);
}

#[test]
fn a_cpu_that_does_not_exist_costs_only_the_pin() {
    let server = assert_works(&durable(&["--cpus", "1023"]));
    assert!(server.log().contains("runs unpinned"));
}
