//! Every interleaving of the structures that threads share. The modules are the real source files,
//! built on loom's primitives in place of std's.
#![allow(dead_code, reason = "the tests use only a part of each module")]

#[path = "../src/backlog.rs"]
mod backlog;

mod threads {
    pub use loom::sync::Mutex;
}

use std::sync::Arc;
use std::time::Instant;

use backlog::Backlog;
use loom::thread;

#[test]
fn a_producer_that_stalls_is_restarted_and_nothing_is_lost() {
    loom::model(|| {
        let backlog = Arc::new(Backlog::new(1));
        backlog.push(1, 1, Instant::now());
        let shared = backlog.clone();
        let producer =
            thread::spawn(move || shared.has_room().then(|| shared.push(2, 1, Instant::now())));
        let mut announced = 0;
        backlog.announce(|_| announced += 1);
        let (item, _, restart) = backlog.pop().unwrap();
        let pushed = producer.join().unwrap().is_some();
        backlog.announce(|_| announced += 1);
        assert_eq!((item, restart, announced), (1, !pushed, 1 + usize::from(pushed)));
    });
}
