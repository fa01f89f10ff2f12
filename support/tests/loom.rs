//! Every interleaving of the structures that threads share. The modules are the real source files,
//! built on loom's primitives in place of std's.
#![allow(dead_code, reason = "the tests use only a part of each module")]

#[path = "../src/jobs.rs"]
mod jobs;

mod threads {
    pub use loom::sync::atomic::AtomicU64;
}

use std::sync::Arc;

use jobs::JobCounter;
use loom::thread;

#[test]
fn no_job_is_taken_twice_and_none_below_the_lowest_failure_is_skipped() {
    loom::model(|| {
        let counter = Arc::new(JobCounter::new(4));
        let work = |counter: Arc<JobCounter>| {
            move || {
                counter.work(
                    &|number| if number == 0 { Ok(None) } else { Err(()) },
                    &mut Vec::<(u64, ())>::new(),
                )
            }
        };
        let other = thread::spawn(work(counter.clone()));
        let failures = [work(counter)(), other.join().unwrap()];
        assert_ne!(failures[0], failures[1]);
        assert_eq!(failures.into_iter().flatten().min(), Some((1, ())));
    });
}
