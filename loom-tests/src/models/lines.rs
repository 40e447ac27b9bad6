//! Requests and replies: joining, sleeping on both sides, leaving and stopping.

use loom::thread;

use super::{Owner, bell, explore};
use crate::base::sync::Arc;
use crate::handoff::{Channel, Closed, Inbox, Line, Refused};

/// Joins, and sends each of `requests` once the one before is answered.
fn call<P>(inbox: &Inbox<P, ()>, requests: Vec<P>) -> Result<Vec<P>, Closed> {
    let bell = bell();
    let mut line = Line::join(inbox, Channel::for_lane(0), bell.clone())?;
    let round_trip = |request| {
        line.send(request).map_err(|_| Closed)?;
        bell.wait_for(|| line.receive())
    };
    requests.into_iter().map(round_trip).collect()
}

fn serve(owner: &mut Owner<u32, ()>, mut requests: usize) {
    while requests > 0 {
        match owner.answer(|number| number * 10) {
            0 => owner.rest(|| false),
            answered => requests -= answered,
        }
    }
}

#[test]
fn a_new_line_has_its_requests_answered() {
    explore(2, || {
        let mut owner = Owner::new();
        let inbox = owner.inbox.clone();
        let caller = thread::spawn(move || call(&inbox, vec![1, 2]));
        serve(&mut owner, 2);
        assert_eq!(caller.join().unwrap(), Ok(vec![10, 20]));
    });
}

#[test]
fn a_request_on_a_channel_that_is_being_retired_is_found() {
    explore(3, || {
        let mut owner = Owner::new();
        let mut line = Line::join(&owner.inbox, Channel::for_lane(0), bell()).unwrap();
        line.send(1).unwrap();
        serve(&mut owner, 1);
        let caller = thread::spawn(move || (line.send(2), line));
        serve(&mut owner, 1);
        caller.join().unwrap().0.unwrap();
    });
}

#[test]
fn lines_that_share_a_channel_are_both_served() {
    explore(1, || {
        let mut owner = Owner::new();
        let callers = [1, 2].map(|number| {
            let mut line = Line::join(&owner.inbox, Channel::for_lane(0), bell()).unwrap();
            move || (line.send(number), line)
        });
        let callers = callers.map(thread::spawn);
        serve(&mut owner, 2);
        for (caller, reply) in callers.into_iter().zip([10, 20]) {
            assert_eq!(caller.join().unwrap().1.receive(), Some(Ok(reply)));
        }
    });
}

#[test]
fn owners_that_fill_each_others_lines_both_finish() {
    fn exchange(mut owner: Owner<u32, ()>, mut line: Line<u32>) -> impl Sized {
        let (mut last, mut answered, mut replies) = (Some(3), 0, Vec::new());
        while answered < 3 || replies.len() < 3 {
            answered += owner.answer(|number| number * 10);
            replies.extend(std::iter::from_fn(|| line.receive()).map(Result::unwrap));
            last = last.filter(|&number| line.send(number).is_err());
            if answered < 3 || replies.len() < 3 {
                owner.rest(|| line.has_news());
            }
        }
        assert_eq!(replies, [10, 20, 30]);
        (owner, line)
    }
    let full_line = |from: &Owner<u32, ()>, to: &Owner<u32, ()>| {
        let mut line =
            Line::join(&to.inbox, Channel::for_lane(0), from.inbox.bell.clone()).unwrap();
        assert_eq!([1, 2, 3].map(|n| line.send(n)), [Ok(()), Ok(()), Err(Refused::Busy(3))]);
        line
    };
    explore(1, move || {
        let (first, second) = (Owner::new(), Owner::new());
        let (there, back) = (full_line(&first, &second), full_line(&second, &first));
        let other = thread::spawn(move || exchange(second, back));
        let _ends = (exchange(first, there), other.join().unwrap());
    });
}

#[test]
fn a_caller_gets_its_reply_or_an_error_when_the_owner_stops() {
    explore(3, || {
        let mut owner = Owner::new();
        let inbox = owner.inbox.clone();
        let caller = thread::spawn(move || call(&inbox, vec![1]));
        let answered = owner.answer(|number| number * 10);
        drop(owner);
        let result = caller.join().unwrap();
        assert!(result == Err(Closed) || answered == 1 && result == Ok(vec![10]));
    });
}

/// A future learns that its owner has stopped when its request is dropped.
#[test]
fn a_one_way_request_is_refused_or_dropped_when_the_owner_stops() {
    explore(4, || {
        let (owner, request) = (Owner::<_, ()>::new(), Arc::new(()));
        let (inbox, sent) = (owner.inbox.clone(), request.clone());
        let caller = thread::spawn(move || {
            let mut line = Line::join(&inbox, Channel::for_lane(0), bell()).ok()?;
            line.send_one_way(sent).ok().map(|()| (line, inbox))
        });
        drop(owner);
        let _accepted = caller.join().unwrap();
        assert_eq!(Arc::strong_count(&request), 1);
    });
}

#[test]
fn a_control_message_is_dropped_when_the_owner_stops() {
    explore(4, || {
        let (owner, message) = (Owner::<(), _>::new(), Arc::new(()));
        let (inbox, sent) = (owner.inbox.clone(), message.clone());
        let sender = thread::spawn(move || (inbox.send(sent), inbox));
        drop(owner);
        let _inbox = sender.join().unwrap();
        assert_eq!(Arc::strong_count(&message), 1);
    });
}

#[test]
fn a_caller_that_leaves_with_a_request_in_flight_is_forgotten() {
    explore(2, || {
        let (mut owner, request) = (Owner::<_, ()>::new(), Arc::new(()));
        let (inbox, sent, caller_bell) = (owner.inbox.clone(), request.clone(), bell());
        let its_bell = caller_bell.clone();
        let caller = thread::spawn(move || {
            Line::join(&inbox, Channel::for_lane(0), its_bell).unwrap().send(sent).unwrap();
        });
        let (forgotten, mut answered) = (|| Arc::strong_count(&caller_bell) == 1, 0);
        while !forgotten() {
            answered += owner.answer(|request| request);
            owner.rest(forgotten);
        }
        caller.join().unwrap();
        assert_eq!((answered, Arc::strong_count(&request)), (1, 1));
    });
}
