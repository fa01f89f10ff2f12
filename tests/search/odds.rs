//! Finding when a failure became certain, in models whose odds are known by construction.

use std::cell::Cell;
use std::rc::Rc;

use sim::net::Network;
use sim::rand::{rng, stream};
use sim::search::{Chaos, FaultKind, Finding, Odds, Sweep};
use sim::time::{Instant, now, sleep};

use crate::common::{assert_contains, at_ms, ms};
use crate::exhaustive::interleave;

fn find(sweep: Sweep, body: impl AsyncFn() -> bool + Sync) -> Finding {
    let body = async || if body().await { Err("it has gone wrong") } else { Ok(()) };
    sweep.seeds(200).run(body).unwrap().failures()[0].clone()
}

/// Checks that the failure looks certain from just after `last`, and that each count is within 3.5 standard
/// deviations of what the true `chance` from its time gives.
#[track_caller]
fn check(finding: &Finding, last: Instant, chance: impl Fn(Instant) -> f64) {
    let story = finding.story();
    let certain = Instant::from_nanos(last.as_nanos() + 1);
    assert_eq!(finding.certain_from().map(Odds::time), Some(certain), "{story}");
    assert_contains(story, &format!("the failure looks certain from just after {last}"));
    for time in [Instant::ZERO, last] {
        assert!(finding.odds().iter().any(|it| it.time() == time), "{story}");
    }
    for odds in finding.odds() {
        let (chance, branches) = (chance(odds.time()), odds.branches() as f64);
        let error = odds.failures() as f64 - chance * branches;
        let deviation = (branches * chance * (1.0 - chance)).sqrt();
        assert!(branches >= 30.0 && error.abs() <= 3.5 * deviation, "{odds:?} for {chance}");
    }
}

/// Returns the chance that coins which are tossed at these times, and not before `from`, all come up heads.
fn all_heads(times: &[u64], from: Instant) -> f64 {
    times.iter().filter(|&&time| at_ms(time) >= from).map(|_| 0.5).product()
}

#[test]
fn it_is_certain_after_the_last_draw_that_matters() {
    let tosses = async || {
        let mut heads = 0;
        for time in 0..30 {
            heads += if [3, 8, 17].contains(&time) { rng().below(2) } else { 0 };
            stream("noise").below(10);
            sleep(ms(1)).await;
        }
        heads == 3
    };
    let finding = find(Sweep::new("odds-draws"), tosses);
    check(&finding, at_ms(17), |from| all_heads(&[3, 8, 17], from));
    assert_eq!(finding.odds(), find(Sweep::new("odds-draws"), tosses).odds());
}

#[test]
fn a_later_reordering_is_not_taken_as_given() {
    let finding = find(Sweep::new("odds-races").shuffle(true), async || {
        let mut orders = Vec::new();
        for _ in 0..12 {
            orders.push(interleave(&[1, 1]).await);
        }
        orders[2] == "ba" && orders[6] == "ba"
    });
    check(&finding, at_ms(6), |from| all_heads(&[2, 6], from));
}

#[test]
fn a_later_fault_is_drawn_anew_and_not_taken_as_given() {
    // The run fails, much later, if the host is down for a moment in its first 100 ms.
    let is_hit = async || {
        let (host, has_stopped) = (Network::new().host("a"), Rc::new(Cell::new(false)));
        let (flag, probed) = (has_stopped.clone(), host.clone());
        sim::spawn(async move {
            while now() < at_ms(100) {
                sleep(ms(2)).await;
                flag.update(|it| it || !probed.is_up());
            }
        });
        Chaos::new(&host).only([FaultKind::Crash]).mean_gap(ms(150)).run(ms(1_000)).await;
        has_stopped.get()
    };
    let finding = find(Sweep::new("odds-faults"), is_hit);
    let (story, odds) = (finding.story(), finding.odds());
    let crash = story.lines().find(|line| line.contains("a crashes")).expect(story);
    let crash = crash.split_whitespace().next().unwrap();
    assert_contains(story, &format!("the failure looks certain from just after {crash}"));
    assert!(odds.iter().any(|it| it.time().to_string() == crash && it.failures() < 30), "{story}");

    // From the start, a branch is as likely to fail as a seed of a blind sweep.
    let body = async || if is_hit().await { Err("it is hit") } else { Ok(()) };
    let blind = Sweep::new("odds-blind").seeds(200).keep_going(true).run(body).unwrap();
    let share = odds[0].failures() as f64 / odds[0].branches() as f64;
    assert!(share > 0.0 && (share - blind.failed_runs() as f64 / 200.0).abs() < 0.25, "{story}");

    #[cfg(feature = "report")]
    {
        let page = std::fs::read_to_string(finding.page().unwrap()).unwrap();
        assert_eq!(page.matches("<i class=\"odds\"").count(), odds.len());
        let row = page.lines().find(|line| line.contains("<p class=\"no-return\"")).unwrap();
        assert_contains(row, &format!("<time>{crash}</time>"));
    }
}

#[test]
fn a_failure_that_its_last_instant_decides_is_never_called_certain() {
    let finding = find(Sweep::new("odds-late"), async || {
        sleep(ms(5)).await;
        rng().below(100) >= 50
    });
    assert_eq!(finding.certain_from(), None);
    assert_contains(finding.story(), "no moment was found from which the failure looks certain");
    assert_eq!(finding.odds().last().map(Odds::time), Some(at_ms(5)));
}
