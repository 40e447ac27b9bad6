//! What the connection layer assumes of a driver, on real sockets. The io_uring driver gets tiny
//! queues here, so that both of them overflow.

use std::io::{Read, Write};
use std::net::TcpListener;
use std::time::{Duration, Instant};

use super::*;
use crate::base::alarm::Alarm;

const PATIENCE: Duration = Duration::from_secs(60);

/// All that has happened to one socket.
#[derive(Default)]
struct Seen {
    received: Vec<u8>,
    sends: usize,
    returned: bool,
    ended: bool,
    closed: bool,
}

struct Rig<D> {
    driver: D,
    alarm: Alarm,
    peers: Vec<TcpStream>,
    seen: Vec<Seen>,
}

impl<D: Driver> Rig<D> {
    fn connect(&mut self, count: u32) {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        for slot in 0..count {
            self.peers.push(TcpStream::connect(listener.local_addr().unwrap()).unwrap());
            self.driver.attach(Slot(slot), listener.accept().unwrap().0).unwrap();
            self.seen.push(Seen::default());
        }
    }

    fn turn(&mut self, pause: Pause) -> bool {
        self.driver.wait(pause).unwrap();
        self.driver.drain(|slot, event| {
            let seen = &mut self.seen[slot.index()];
            assert!(!seen.closed, "an event after the last");
            match event {
                Event::Received(bytes) => seen.received.extend_from_slice(bytes),
                Event::Sent(_, buffer) => {
                    (seen.sends, seen.returned) = (seen.sends + 1, buffer.is_some())
                }
                Event::Ended => seen.ended = true,
                Event::Closed => seen.closed = true,
                Event::Failed => panic!("a socket failed"),
            }
        })
    }

    fn until(&mut self, holds: impl Fn(&Seen) -> bool) {
        let start = Instant::now();
        while !self.seen.iter().all(&holds) {
            assert!(start.elapsed() < PATIENCE);
            self.turn(Pause::For(Duration::from_millis(20)));
        }
    }

    /// Runs until nothing more happens without a peer's doing.
    fn settle(&mut self) {
        let mut quiet_turns = 0;
        for _ in 0..10_000 {
            quiet_turns =
                if self.turn(Pause::For(Duration::from_millis(2))) { 0 } else { quiet_turns + 1 };
            if quiet_turns == 3 {
                return;
            }
        }
        panic!("the driver does not come to rest");
    }
}

macro_rules! on_both_drivers {
    ($($test:ident),*) => {
        mod portable {
            use super::*;
            $(#[test]
            fn $test() {
                let alarm = Alarm::with_descriptor().unwrap();
                let driver = Portable::new(alarm.descriptor().unwrap()).unwrap();
                super::$test(Rig { driver, alarm, peers: Vec::new(), seen: Vec::new() });
            })*
        }

        mod uring {
            use super::*;
            $(#[test]
            fn $test() {
                let alarm = Alarm::with_descriptor().unwrap();
                match Uring::with_queues(alarm.descriptor().unwrap(), 4, 8) {
                    Ok(driver) => super::$test(Rig { driver, alarm, peers: Vec::new(), seen: Vec::new() }),
                    Err(error) => eprintln!("skipped, since io_uring is not available: {error}"),
                }
            })*
        }
    };
}

on_both_drivers!(
    a_flood_loses_and_reorders_nothing,
    short_sends_add_up_to_the_parcel,
    a_full_socket_whose_peer_half_closed_lets_the_driver_rest,
    closing_cancels_what_is_under_way,
    reading_stops_and_resumes,
    every_wake_up_ends_a_wait
);

fn pattern(len: usize) -> Vec<u8> {
    (0..len).map(|at| (at % 251) as u8).collect()
}

/// More bytes than the receive buffers hold, on more sockets than the queues have entries.
fn a_flood_loses_and_reorders_nothing(mut rig: Rig<impl Driver>) {
    rig.connect(150);
    rig.settle();
    let bytes = pattern(40_000);
    for mut peer in &rig.peers {
        peer.write_all(&bytes).unwrap();
        peer.shutdown(std::net::Shutdown::Write).unwrap();
    }
    (0..150).for_each(|slot| rig.driver.send(Slot(slot), Parcel { buffer: pattern(9), start: 0 }));
    rig.until(|seen| seen.ended && seen.returned);
    assert!(rig.seen.iter().all(|seen| seen.received == bytes));
}

fn short_sends_add_up_to_the_parcel(mut rig: Rig<impl Driver>) {
    rig.connect(1);
    let bytes = pattern(24 << 20);
    rig.driver.send(Slot(0), Parcel { buffer: bytes.clone(), start: 5 });
    rig.settle();
    assert!(rig.seen[0].sends > 0 && !rig.seen[0].returned, "the socket is full");
    let mut peer = rig.peers.remove(0);
    let reader = std::thread::spawn(move || {
        let mut read = Vec::new();
        peer.read_to_end(&mut read).map(|_| read)
    });
    rig.until(|seen| seen.returned);
    rig.driver.end_output(Slot(0));
    assert!(reader.join().unwrap().unwrap() == bytes[5..]);
}

fn a_full_socket_whose_peer_half_closed_lets_the_driver_rest(mut rig: Rig<impl Driver>) {
    rig.connect(1);
    rig.peers[0].shutdown(std::net::Shutdown::Write).unwrap();
    rig.driver.send(Slot(0), Parcel { buffer: pattern(24 << 20), start: 0 });
    rig.settle();
    assert!(rig.seen[0].ended && !rig.seen[0].returned);
    let mut peer = rig.peers.remove(0);
    std::thread::spawn(move || std::io::copy(&mut peer, &mut std::io::sink()));
    rig.until(|seen| seen.returned);
}

fn closing_cancels_what_is_under_way(mut rig: Rig<impl Driver>) {
    rig.connect(3);
    let bytes = pattern(24 << 20);
    rig.driver.send(Slot(0), Parcel { buffer: bytes.clone(), start: 0 });
    rig.settle();
    // One is waiting for room, one has a send that the kernel has not seen, and one only reads.
    rig.driver.send(Slot(1), Parcel { buffer: bytes.clone(), start: 0 });
    (0..3).for_each(|slot| rig.driver.close(Slot(slot)));
    // Were a buffer freed too early, this would be likely to take its place.
    let _overwriting = std::hint::black_box(vec![0xff_u8; 24 << 20]);
    rig.until(|seen| seen.closed);
    for mut peer in &rig.peers {
        let mut read = Vec::new();
        peer.read_to_end(&mut read).unwrap();
        assert!(read.len() < bytes.len() && bytes.starts_with(&read));
    }
}

fn reading_stops_and_resumes(mut rig: Rig<impl Driver>) {
    rig.connect(1);
    rig.driver.set_reading(Slot(0), false);
    rig.settle();
    rig.peers[0].write_all(b"held").unwrap();
    rig.settle();
    assert_eq!(rig.seen[0].received, b"");
    // The last of these comes before the cancellation has completed.
    [true, false, true].into_iter().for_each(|reading| rig.driver.set_reading(Slot(0), reading));
    rig.until(|seen| seen.received == b"held");
    rig.peers[0].write_all(b", then more").unwrap();
    rig.until(|seen| seen.received == b"held, then more");
}

fn every_wake_up_ends_a_wait(mut rig: Rig<impl Driver>) {
    let start = Instant::now();
    for _ in 0..50 {
        rig.alarm.wake();
        rig.turn(Pause::For(PATIENCE));
        assert!(start.elapsed() < PATIENCE);
    }
}
