//! The loop that does the runs of a sweep, on all cores.
//!
//! A [`Strategy`] chooses the runs, a round at a time. Runs may end in any order, but they are counted, and
//! passed to the strategy, in the order of their numbers. So neither the runs nor the findings depend on the
//! number of cores. A budget of wall time decides only when the sweep stops.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::time::Duration;

use twinclock_executor::seam::threads::{lock, on_all_cores};
use twinclock_search::strategy::{Round, Strategy};
use twinclock_search::{Budget, Cause, Record, Request, Tally};

use crate::failure::{Attempt, Failure};
use crate::warnings::WarningSums;

/// The most causes that are told apart.
const MOST_GROUPS: usize = 100;

/// When a sweep stops, if its strategy has not run out of cases before.
#[derive(Clone, Copy)]
pub(crate) struct Limits {
    /// The most runs.
    pub runs: u64,
    /// The wall time after which no run starts. A sweep without a budget stops at its first failure.
    pub budget: Option<Duration>,
}

/// The runs that have failed for one cause. All fields but `count` describe the first of them.
pub(crate) struct Group {
    pub count: u64,
    /// The run's number in the sweep, from 1.
    pub run: u64,
    pub request: Request,
    pub failure: Failure,
    pub cause: Cause,
    pub record: Record,
}

/// What a sweep has found.
#[derive(Default)]
pub(crate) struct Findings {
    /// The counts of runs and of sites.
    pub tally: Tally,
    pub warnings: WarningSums,
    /// How many runs have failed.
    pub failures: u64,
    /// The failures by cause, in the order in which the causes were found.
    pub groups: Vec<Group>,
    /// Whether the budget has ended the sweep.
    pub is_out_of_time: bool,
}

impl Findings {
    fn add(&mut self, round: &Round, index: u64, failure: Option<Failure>, record: &Record) {
        self.tally.add(record);
        self.warnings.add(&record.warnings, || round.request(index).case);
        let (Some(failure), Some(cause)) = (failure, &record.cause) else { return };
        self.failures += 1;
        let has_room = self.groups.len() < MOST_GROUPS;
        match self.groups.iter_mut().find(|group| group.cause.is_same_as(cause)) {
            Some(group) => group.count += 1,
            None if has_room => self.groups.push(Group {
                count: 1,
                run: self.tally.runs(),
                request: round.request(index),
                failure,
                cause: cause.clone(),
                record: record.clone(),
            }),
            None => {}
        }
    }
}

/// Puts the outcomes of one round back in order, and passes them to the findings and the strategy.
struct Collector<'a> {
    round: &'a Round,
    strategy: &'a mut dyn Strategy,
    findings: &'a mut Findings,
    stops_at_failure: bool,
    /// The index in the round of the first run that has not been passed on.
    next: u64,
    /// The outcomes of the runs after `next`. `None` stands for a run that has not ended.
    waiting: VecDeque<Option<Attempt>>,
}

impl Collector<'_> {
    /// Takes the outcome of the run with this index in the round.
    fn take(&mut self, index: u64, attempt: Attempt) {
        if index > self.next {
            let place = (index - self.next - 1) as usize;
            if self.waiting.len() <= place {
                self.waiting.resize_with(place + 1, || None);
            }
            self.waiting[place] = Some(attempt);
            return;
        }
        self.pass_on(attempt);
        while let Some(Some(attempt)) = self.waiting.pop_front() {
            self.pass_on(attempt);
        }
    }

    /// Passes on the outcome of the run `next`, unless an earlier run has ended the sweep.
    fn pass_on(&mut self, Attempt { failure, record }: Attempt) {
        if !self.stops_at_failure || self.findings.failures == 0 {
            self.findings.add(self.round, self.next, failure, &record);
            self.strategy.learn(self.round, self.next, record);
        }
        self.next += 1;
    }
}

/// Does the runs that `strategy` chooses, until it has no more or a limit is reached.
pub(crate) fn sweep(
    strategy: &mut dyn Strategy,
    limits: Limits,
    run: impl Fn(Request) -> Attempt + Sync,
) -> Findings {
    let (time, mut findings) = (Budget::from_now(limits.budget), Findings::default());
    let stops_at_failure = limits.budget.is_none();
    loop {
        let before = findings.tally.runs();
        let round = &strategy.next_round(limits.runs - before);
        let collector = Mutex::new(Collector {
            round,
            strategy,
            findings: &mut findings,
            stops_at_failure,
            next: 0,
            waiting: VecDeque::new(),
        });
        // An `Err` keeps the runs with higher numbers from starting.
        let job = |index| {
            if before + index > 0 && time.is_spent() {
                return Err(());
            }
            let attempt = run(round.request(index));
            let is_last = stops_at_failure && attempt.failure.is_some();
            lock(&collector).take(index, attempt);
            if is_last { Err(()) } else { Ok(None::<()>) }
        };
        let has_stopped = on_all_cores(round.runs(), None, job).is_err();
        findings.is_out_of_time = has_stopped && !stops_at_failure;
        if has_stopped || round.runs() == 0 || findings.tally.runs() == limits.runs {
            return findings;
        }
    }
}

#[cfg(test)]
mod tests {
    use twinclock_search::case::Order;
    use twinclock_search::strategy::Seeds;

    use super::*;

    /// Sweeps 40,000 seeds, which take several rounds. Seed 20,000 is slow, so that later seeds end before it.
    fn findings(budget: Option<Duration>) -> Findings {
        let mut seeds = Seeds { seed: 0, step: 1, order: Order::Fixed, is_quiet: true };
        sweep(&mut seeds, Limits { runs: 40_000, budget }, |request| match request.case.seed {
            20_000 => {
                std::thread::sleep(Duration::from_millis(50));
                Failure::Error("slow".into()).into()
            }
            seed @ (20_005 | 39_999) => Failure::Error(format!("fast {seed}")).into(),
            _ => Attempt { failure: None, record: Record::default() },
        })
    }

    fn seeds_and_counts(findings: &Findings) -> Vec<(u64, u64)> {
        findings.groups.iter().map(|group| (group.request.case.seed, group.count)).collect()
    }

    #[test]
    fn a_sweep_counts_no_run_after_its_lowest_failure() {
        let findings = findings(None);
        assert_eq!((findings.tally.runs(), findings.failures), (20_001, 1));
        assert_eq!(seeds_and_counts(&findings), [(20_000, 1)]);
    }

    #[test]
    fn with_a_budget_causes_are_listed_in_the_order_of_their_runs() {
        let findings = findings(Some(Duration::from_secs(3600)));
        assert_eq!((findings.tally.runs(), findings.is_out_of_time), (40_000, false));
        assert_eq!(seeds_and_counts(&findings), [(20_000, 1), (20_005, 2)]);
    }
}
