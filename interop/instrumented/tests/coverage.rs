//! The log of edges that guides a sweep.

use instrumented::repeat;
use twinclock_executor::seam::coverage;

fn features_of(code: impl FnOnce()) -> Vec<u32> {
    coverage::start();
    code();
    coverage::take()
}

#[test]
fn an_edge_is_logged_as_its_count_reaches_each_bucket() {
    let highest = |times| features_of(|| repeat(times)).iter().map(|it| it & 7).max();
    // The head of the loop is reached once more than its body, so each count is well inside its bucket.
    assert_eq!([5, 9, 17, 33, 129, 100_000].map(highest), [3, 4, 5, 6, 7, 7].map(Some));
}

#[test]
fn threads_keep_their_logs_apart() {
    let log = |times| features_of(|| repeat(times));
    std::thread::scope(|scope| {
        for times in [2, 10, 200] {
            let alone = log(times);
            scope.spawn(move || (0..2_000).for_each(|_| assert_eq!(log(times), alone)));
        }
    });
}
