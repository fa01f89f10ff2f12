//! Starting workers, and seeing them all end.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::thread;

use twinclock_executor::ErrorKind;
use twinclock_executor::seam::errors::MakeKind;
use twinclock_support::STACK_SIZE;

/// Calls `lead` on this thread and `follow(1..count)` on new ones, and gives their results in order.
///
/// If one panics or cannot start, `dismiss` must make the others return. The panic is passed on.
pub(crate) fn run<T: Send>(
    count: usize,
    lead: impl FnOnce() -> T,
    follow: impl Fn(usize) -> T + Sync,
    dismiss: impl Fn() + Sync,
) -> Result<Vec<T>, ErrorKind> {
    let (follow, dismiss) = (&follow, &dismiss);
    let results = thread::scope(|scope| {
        let start = |index| {
            let work = move || guarded(|| follow(index), dismiss);
            let builder = thread::Builder::new().name(format!("sim-worker-{index}"));
            builder.stack_size(STACK_SIZE).spawn_scoped(scope, work).inspect_err(|_| dismiss())
        };
        let followers: Vec<_> = (1..count).map(start).collect::<Result<_, _>>()?;
        let mut results = vec![guarded(lead, dismiss)];
        results.extend(followers.into_iter().map(|it| it.join().and_then(|result| result)));
        Ok(results)
    });
    let results = results.map_err(|error| ErrorKind::io("start a worker's thread", error))?;
    Ok(results.into_iter().map(|it| it.unwrap_or_else(|payload| resume_unwind(payload))).collect())
}

fn guarded<T>(work: impl FnOnce() -> T, dismiss: &impl Fn()) -> thread::Result<T> {
    catch_unwind(AssertUnwindSafe(work)).inspect_err(|_| dismiss())
}
