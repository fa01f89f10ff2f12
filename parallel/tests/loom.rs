//! Every interleaving of the structures that threads share. The modules are the real source files,
//! built on loom's primitives in place of std's.

#[path = "../src/conservative/barrier.rs"]
mod barrier;
#[path = "../src/common/mailbox.rs"]
mod mailbox;
#[path = "../src/optimistic/gvt.rs"]
mod oldest;

mod threads {
    pub use loom::sync::atomic::AtomicU64;
    pub use loom::sync::{Condvar, Mutex};

    pub fn give_way() -> bool {
        loom::thread::yield_now();
        true
    }
}

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use barrier::Barrier;
use loom::thread;
use mailbox::Mailbox;
use oldest::Oldest;

/// Runs `work` for each of `count` workers, each on a thread.
fn together<S: Send + Sync + 'static>(count: u32, shared: S, work: fn(&S, u32)) {
    let shared = Arc::new(shared);
    let start = |worker| {
        let shared = shared.clone();
        thread::spawn(move || work(&shared, worker))
    };
    let others: Vec<_> = (1..count).map(start).collect();
    work(&shared, 0);
    others.into_iter().for_each(|other| other.join().unwrap());
}

fn bounded(check: impl Fn() + Send + Sync + 'static) {
    let mut model = loom::model::Builder::new();
    model.preemption_bound = Some(2);
    model.check(check);
}

#[test]
fn each_meeting_gives_everyone_its_own_sum() {
    for patience in [0, 1] {
        bounded(move || {
            together(3, Barrier::new(3, patience), |barrier, worker| {
                assert_eq!(barrier.meet(1 << worker, |one, other| one + other), Some(7));
                assert_eq!(barrier.meet(8 << worker, |one, other| one + other), Some(56));
            });
        });
    }
}

#[test]
fn what_is_posted_before_a_meeting_is_taken_after_it_once_and_in_order() {
    loom::model(|| {
        let shared = (Barrier::new(2, 0), [Mailbox::new(), Mailbox::new()]);
        together(2, shared, |(barrier, mailboxes), worker| {
            let mut seen = Vec::new();
            for round in 0..2 {
                mailboxes[1 - worker as usize].post(&mut vec![round]);
                barrier.meet((), |(), ()| ()).unwrap();
                let mut taken = Vec::new();
                mailboxes[worker as usize].take(&mut taken);
                seen.extend(taken);
                assert!(seen.len() > round);
            }
            assert_eq!(seen, [0, 1]);
        });
    });
}

#[test]
fn a_broken_barrier_releases_those_who_wait_and_those_who_come_later() {
    bounded(|| {
        together(3, Barrier::new(3, 1), |barrier, worker| match worker {
            0 => barrier.break_up(),
            _ => (0..2).for_each(|_| assert_eq!(barrier.meet((), |(), ()| ()), None)),
        });
    });
}

/// One event hops between two workers, one later each time. Each of them votes as `warp.rs` does.
#[test]
fn the_oldest_time_never_passes_an_event_that_is_pending_or_on_its_way() {
    const NEVER: u32 = 99;
    let highest = Arc::new(std::sync::atomic::AtomicU32::new(0));
    let record = highest.clone();
    bounded(move || {
        // Not loom's, so that it orders nothing: the time of the event, wherever that is.
        let truth = std::sync::atomic::AtomicU32::new(1);
        let shared = (Oldest::new(2), [Mailbox::new(), Mailbox::new()], truth, record.clone());
        together(2, shared, |(oldest, mailboxes, truth, highest), worker| {
            let (mut voter, mut pending) = (oldest.voter(), (worker == 0).then_some(1));
            for _ in 0..4 {
                let (poll, mut taken) = (voter.open_poll(), Vec::new());
                mailboxes[worker as usize].take(&mut taken);
                pending = pending.or(taken.pop());
                if let Some(known) = poll {
                    assert!(known.acted_on <= known.oldest && known.oldest <= truth.load(SeqCst));
                    highest.fetch_max(known.oldest, SeqCst);
                    voter.report(pending.unwrap_or(NEVER));
                }
                if let Some(time) = pending.take() {
                    truth.store(time + 1, SeqCst);
                    voter.posts(time + 1);
                    mailboxes[1 - worker as usize].post(&mut vec![time + 1]);
                }
                thread::yield_now();
            }
        });
    });
    assert!(highest.load(SeqCst) > 1, "it advances");
}
