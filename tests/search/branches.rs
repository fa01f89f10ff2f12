//! Reseeding a run at a time, or at a point within an instant.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;

use sim::net::Network;
use sim::search::Chaos;
use sim::time::{Duration, Instant, now, sleep};
use twinclock_executor::seam::warnings::Policy;
use twinclock_executor::{Config, Executor};
use twinclock_search::case::Order;
use twinclock_search::{Case, Detail, Record, Request, Trial};

/// What a run has seen: the time, the source, and a value.
type Seen = Vec<(Instant, &'static str, String)>;

/// Three tasks draw values and visit `buggify!` sites every 10 ms for a second, under chaos.
async fn model(seen: Rc<RefCell<Seen>>) {
    let see = move |source, value| seen.borrow_mut().push((now(), source, value));
    for task in 0..3 {
        let see = see.clone();
        sim::spawn(async move {
            for step in 0..100 {
                see("order", task.to_string());
                see("main", sim::rand::rng().below(u64::MAX).to_string());
                // Some streams are first used after a branch.
                let mut stream = sim::rand::stream(format!("stream {}", step / 20));
                see("stream", stream.below(u64::MAX).to_string());
                let fired = [sim::buggify!("a"), sim::buggify!("b"), sim::buggify!("c")];
                see("buggify", format!("{fired:?}"));
                sleep(Duration::from_millis(10)).await;
            }
        });
    }
    let network = Network::new();
    let chaos = Chaos::new(["a", "b"].map(|name| network.host(name)));
    let chaos = chaos.mean_gap(Duration::from_millis(50));
    chaos.on_fault(move |_, text| see("fault", text.into())).run(Duration::from_secs(1)).await;
}

fn run(case: &Case, detail: Detail) -> (Seen, Record) {
    let mut config = Config::default();
    (config.seed, config.shuffle) = (case.seed, case.order != Order::Fixed);
    let runtime = Executor::new(config, None);
    let trial =
        runtime.enter(|| Trial::install(Request::quiet(case.clone(), detail), true, Policy::Print));
    let seen = Rc::<RefCell<Seen>>::default();
    runtime.block_on(model(seen.clone())).unwrap();
    trial.note_end(runtime.now(), runtime.events(), true);
    (seen.take(), trial.finish(None))
}

fn drawn(seed: u64, order: &str, lines: &str) -> Case {
    let head = format!("twinclock case 2\nseed {seed}\norder {order}\nfaults drawn\nfirings drawn");
    Case::parse(&format!("{head}\n{lines}\nend")).unwrap()
}

fn at(milliseconds: u64) -> Instant {
    Instant::ZERO + Duration::from_millis(milliseconds)
}

fn values<'a>(seen: &'a Seen, source: &str) -> Vec<&'a str> {
    seen.iter().filter(|it| it.1 == source).map(|it| &*it.2).collect()
}

#[test]
fn a_branch_changes_every_source_from_its_time_on_and_nothing_before() {
    for order in ["shuffled", "pct 3 steps 100"] {
        let mut changed = BTreeSet::new();
        for seed in 0..8 {
            let case = drawn(seed, order, "");
            let [plain, branched] =
                [&case, &case.branched_at(at(500), seed)].map(|it| run(it, Detail::Counts).0);
            let before =
                |seen: &Seen| Vec::from_iter(seen.iter().filter(|it| it.0 < at(500)).cloned());
            assert_eq!(before(&plain), before(&branched));
            for source in ["main", "stream"] {
                let later = values(&plain, source).split_off(150);
                assert!(values(&branched, source).iter().all(|it| !later.contains(it)));
            }
            let sources = ["buggify", "fault", "order"].into_iter();
            changed.extend(sources.filter(|it| values(&plain, it) != values(&branched, it)));
        }
        assert_eq!(Vec::from_iter(changed), ["buggify", "fault", "order"]);
    }
}

#[test]
fn a_branch_within_an_instant_keeps_the_draws_before_it() {
    // A task's step has two draws and three visits, so draw 11 is the third task's first.
    let [plain, branched] =
        ["", "reseed 1 at 500ms draw 11"].map(|it| run(&drawn(0, "fixed", it), Detail::Counts).0);
    let (plain, branched) = (values(&plain, "main"), values(&branched, "main"));
    assert_eq!(plain.iter().zip(branched).position(|(a, b)| *a != b), Some(152));
}

#[test]
fn a_listed_case_repeats_a_run_with_branches() {
    let lines = "reseed 1 at 195ms\nreseed 1 at 400ms draw 6 choice 2\nreseed 3 at 600ms choice 2";
    for (seed, order) in (0..6).zip(["fixed", "shuffled", "pct 2 steps guessed"].iter().cycle()) {
        let case = drawn(seed, order, lines);
        let (seen, record) = run(&case, Detail::Lists);
        assert_eq!(run(&case, Detail::Counts).0, seen);
        let listed = Case::parse(&record.listed.unwrap().to_string()).unwrap();
        assert_eq!(run(&listed, Detail::Counts).0, seen, "{listed}");

        let (again, _) = run(&listed.branched_at(at(700), 9), Detail::Counts);
        for source in ["fault", "order", "buggify"] {
            assert_eq!(values(&again, source), values(&seen, source));
        }
        assert_ne!(values(&again, "main"), values(&seen, "main"));
    }
}

#[test]
fn a_branch_after_the_end_is_reported_as_unused() {
    let (_, record) = run(&drawn(0, "fixed", "reseed 1 at 999ms\nreseed 2 at 5s"), Detail::Counts);
    assert_eq!(record.unused, ["`reseed 2 at 5s`: the run ended before it"]);
}
