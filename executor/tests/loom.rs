//! Every interleaving of the structures that threads share. The modules are the real source files,
//! built on loom's primitives in place of std's.
#![allow(dead_code, reason = "the tests use only a part of each module")]

#[path = "../src/inbox.rs"]
mod inbox;
#[path = "../src/owner.rs"]
mod owner;
#[path = "../src/blocking/pool.rs"]
mod pool;

mod threads {
    pub use loom::sync::atomic::{AtomicBool, AtomicU64};
    pub use loom::sync::{Condvar, Mutex};
    pub use loom::thread::Builder as ThreadBuilder;
    pub use std::sync::Arc;
}

use std::collections::VecDeque;
use std::sync::Arc;

use inbox::Inbox;
use loom::sync::{Notify, mpsc};
use loom::thread;
use owner::{Caller, Handed, OUTSIDE, Owner};
use pool::Pool;

/// Posts 1 and 2 from two threads, and takes them with `wait` between looks.
fn deliver_two(inbox: Inbox<u8>, wait: impl Fn(&Inbox<u8>)) {
    let inbox = Arc::new(inbox);
    for item in [1, 2] {
        let inbox = inbox.clone();
        thread::spawn(move || inbox.post(item).unwrap());
    }
    let (mut sum, mut taken) = (0, VecDeque::new());
    while sum < 3 {
        if inbox.is_filled() {
            inbox.take(&mut taken);
            sum += taken.drain(..).sum::<u8>();
        } else {
            wait(&inbox);
        }
    }
    assert_eq!(sum, 3);
}

#[test]
fn a_wait_on_the_inbox_misses_no_post() {
    loom::model(|| deliver_two(Inbox::new(None), |inbox| assert!(inbox.wait(None))));
}

#[test]
fn a_wait_for_the_bell_misses_no_post() {
    let mut model = loom::model::Builder::new();
    model.preemption_bound = Some(4);
    model.check(|| {
        let bell = Arc::new(Notify::new());
        let rope = bell.clone();
        deliver_two(Inbox::new(Some(Box::new(move || rope.notify()))), |_| bell.wait());
    });
}

#[test]
fn a_post_that_races_with_closing_is_kept_or_given_back() {
    loom::model(|| {
        let inbox = Arc::new(Inbox::new(None));
        let shared = inbox.clone();
        let poster = thread::spawn(move || shared.post(1));
        let kept = inbox.close().len();
        assert_eq!(kept + usize::from(poster.join().unwrap().is_err()), 1);
    });
}

fn unclaimed() -> Arc<Owner<u8>> {
    Arc::new(Owner::new(Caller { thread: 1, runtime: OUTSIDE }))
}

#[test]
fn of_two_threads_that_race_for_unclaimed_state_one_gets_it() {
    loom::model(|| {
        let owner = unclaimed();
        let enter = |id| {
            let owner = owner.clone();
            move || owner.is(id) || owner.admit(Caller { thread: id, runtime: id }).is_some()
        };
        let rival = thread::spawn(enter(2));
        let (mine, theirs) = (enter(1)(), rival.join().unwrap());
        assert_ne!(mine, theirs);
        assert_eq!((enter(1)(), enter(2)()), (mine, theirs));
    });
}

#[test]
fn a_chore_that_races_with_the_first_use_is_found_or_announced() {
    loom::model(|| {
        let owner = unclaimed();
        let shared = owner.clone();
        let dropper = thread::spawn(move || shared.hand(2, 9));
        let admit = || owner.admit(Caller { thread: 1, runtime: 7 }).unwrap();
        let found = admit();
        match dropper.join().unwrap() {
            Handed::Later => assert_eq!(found, [9]),
            handed => assert_eq!((handed, admit()), (Handed::To(7), vec![9])),
        }
    });
}

#[test]
fn a_job_never_waits_for_a_thread_that_another_job_blocks() {
    let mut model = loom::model::Builder::new();
    model.preemption_bound = Some(3);
    model.check(|| {
        let (pool, (ping, pinged), (done, is_done)) =
            (Pool::new(2), mpsc::channel(), mpsc::channel());
        pool.submit(Box::new(move || done.send(pinged.recv().unwrap()).unwrap())).unwrap();
        pool.submit(Box::new(move || ping.send(7).unwrap())).unwrap();
        assert_eq!(is_done.recv().unwrap(), 7);
    });
}

#[test]
fn a_pool_at_its_limit_runs_jobs_in_turn() {
    loom::model(|| {
        let (pool, (done, is_done)) = (Pool::new(1), mpsc::channel());
        for job in [1, 2] {
            let done = done.clone();
            pool.submit(Box::new(move || done.send(job).unwrap())).unwrap();
        }
        assert_eq!([is_done.recv().unwrap(), is_done.recv().unwrap()], [1, 2]);
    });
}
