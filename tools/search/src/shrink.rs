//! Making a case smaller for as long as it fails for the same cause.
//!
//! Each step makes a list of smaller cases, and takes the first in the list that still fails. The cases
//! run on all cores, but the result does not depend on the number of cores.

mod branching;
mod draws;
mod preemptions;

use std::collections::BTreeMap;
use std::time::Duration;

use twinclock_executor::rand::Sequence;
use twinclock_executor::seam::threads::on_all_cores;

pub use self::branching::estimate_odds;
pub use self::draws::shrink_draws;
use crate::budget::Budget;
use crate::case::{Case, Fault, Firings, Order, Target};
use crate::cause::Cause;
use crate::record::{Detail, Record, Request};

/// How many other seeds to try without each fault. A fault may matter only because it shifts later
/// random draws.
const OTHER_SEEDS: u64 = 6;

/// Other seeds are tried only for cases with up to this many faults.
const FEW_FAULTS: usize = 12;

/// How many random halves of a case's faults are tried: this many for each fault, and at most
/// `MOST_HALVES`.
const HALVES_A_FAULT: usize = 32;
const MOST_HALVES: usize = 512;

/// Fewer faults than this are not halved. Halving takes many runs, and so few faults are easy to read.
const LEAST_HALVED: usize = 4;

/// What a fault's length is divided by, largest divisor first. No fault gets shorter than
/// `LEAST_LENGTH`.
const DIVISORS: [u32; 2] = [10, 2];
const LEAST_LENGTH: Duration = Duration::from_millis(1);

/// Does one run, on the calling thread or in an isolated child.
type Run<'a> = &'a (dyn Fn(Request) -> Record + Sync);

/// How much work a step that follows shrinking may do.
#[derive(Clone, Copy, Debug)]
pub struct Allowance {
    /// How many runs it may take. Unlike the wall time, this limit gives the same result on every machine.
    pub runs: u64,
    /// The wall time that shrinking has left.
    pub budget: Budget,
}

/// The outcome of shrinking.
#[derive(Debug)]
pub struct Shrunk {
    /// The smallest case that fails.
    pub case: Case,
    /// How many runs the shrinking takes on one core. More cores also start some runs that turn out not
    /// to be needed.
    pub runs: u64,
    /// Whether nothing smaller was left to try, and the time did not run out.
    pub has_finished: bool,
}

/// Shrinks `case` for up to `budget` of wall time. The case must list what it does, and fail for
/// `cause`.
pub fn shrink(case: Case, cause: &Cause, budget: Duration, run: Run<'_>) -> Shrunk {
    let mut shrinker =
        Shrinker { best: case, cause, run, runs: 0, budget: Budget::from_now(Some(budget)) };
    loop {
        let before = shrinker.best.clone();
        shrinker.drop_parts();
        if shrinker.best == before && !shrinker.drop_with_other_seed() && !shrinker.halve() {
            shrinker.weaken_faults();
        }
        if shrinker.best == before {
            let has_finished = !shrinker.budget.is_spent();
            return Shrunk { case: shrinker.best, runs: shrinker.runs, has_finished };
        }
    }
}

struct Shrinker<'a> {
    best: Case,
    cause: &'a Cause,
    run: Run<'a>,
    runs: u64,
    budget: Budget,
}

impl Shrinker<'_> {
    /// Runs a case, and returns its record if it still fails for the same cause.
    fn attempt(&self, case: &Case) -> Option<Record> {
        let record = (self.run)(Request::quiet(case.clone(), Detail::Lists));
        record.cause.as_ref().is_some_and(|it| it.is_same_as(self.cause)).then_some(record)
    }

    /// Finds the first of `count` changes after which the best case still fails, with a record that `is_wanted`.
    /// Returns that change's number, the changed case and its record.
    fn find_first(
        &mut self,
        count: usize,
        change: impl Fn(&mut Case, usize) + Sync,
        is_wanted: impl Fn(&Record) -> bool + Sync,
    ) -> Option<(usize, Case, Record)> {
        let changed = |number: u64| {
            let mut case = self.best.clone();
            change(&mut case, number as usize);
            (case != self.best).then_some(case)
        };
        let job = |number| {
            if self.budget.is_spent() {
                return Err(None);
            }
            match changed(number)
                .and_then(|case| Some((self.attempt(&case).filter(&is_wanted)?, case)))
            {
                Some(found) => Err(Some(Box::new(found))),
                None => Ok(None::<()>),
            }
        };
        let (number, found) =
            on_all_cores(count as u64, None, job).err().unwrap_or((count as u64, None));
        self.runs += (0..number).filter_map(changed).count() as u64;
        let (record, case) = *found?;
        self.runs += 1;
        Some((number as usize, case, record))
    }

    /// Applies the first of `count` changes after which the best case still fails, and returns that
    /// change's number.
    fn take_first(
        &mut self,
        count: usize,
        change: impl Fn(&mut Case, usize) + Sync,
    ) -> Option<usize> {
        let (number, case, Record { listed, .. }) = self.find_first(count, change, |_| true)?;
        // The run's own list omits what came after the failure, and what had nothing to act on.
        let listed = listed.filter(|listed| *listed != case);
        self.runs += u64::from(listed.is_some());
        let listed = listed.filter(|listed| self.attempt(listed).is_some());
        self.best = listed.unwrap_or(case);
        Some(number)
    }

    /// Removes smaller and smaller pieces of one of the case's lists, as delta debugging does.
    fn drop_from<T: Clone + Sync>(
        &mut self,
        get: impl Fn(&Case) -> Vec<T>,
        set: impl Fn(&mut Case, Vec<T>) + Sync,
    ) {
        let mut size = get(&self.best).len();
        while size > 0 && !self.budget.is_spent() {
            // Start from the end, since a run stays the same up to the removed piece. The first `left`
            // items are untried.
            let mut left = usize::MAX;
            loop {
                let items = get(&self.best);
                left = left.min(items.len());
                let piece =
                    |number: usize| left.saturating_sub((number + 1) * size)..left - number * size;
                let without = |case: &mut Case, number| {
                    let mut items = items.clone();
                    items.drain(piece(number));
                    set(case, items);
                };
                match self.take_first(left.div_ceil(size), without) {
                    Some(number) => left = piece(number).start,
                    None => break,
                }
            }
            size = if size == 1 { 0 } else { size.div_ceil(2).min(get(&self.best).len()) };
        }
    }

    /// Removes what it can from each of the case's lists, apart from its draws.
    fn drop_parts(&mut self) {
        self.drop_order();
        self.drop_from(
            |case| case.faults.clone().unwrap_or_default(),
            |case, it| case.faults = Some(it),
        );
        self.drop_firings();
        self.drop_preemptions();
        self.drop_from(|case| case.branches.clone(), |case, it| case.branches = it);
        self.drop_from(
            |case| case.reorderings().to_vec(),
            |case, it| case.order = Order::Listed(it),
        );
    }

    fn drop_order(&mut self) {
        if self.best.order != Order::Fixed {
            self.take_first(1, |case, _| case.order = Order::Fixed);
        }
    }

    /// Removes whole sites first, and then single firings.
    fn drop_firings(&mut self) {
        let sites = |case: &Case| Vec::from_iter(case.firings.clone().unwrap_or_default());
        self.drop_from(sites, |case, it| case.firings = Some(BTreeMap::from_iter(it)));
        for (label, _) in sites(&self.best) {
            let hits = |case: &Case| match case.firings.as_ref().and_then(|all| all.get(&label)) {
                Some(Firings::At(hits)) => Vec::from_iter(hits.iter().copied()),
                _ => Vec::new(),
            };
            self.drop_from(hits, |case, hits| {
                let all = case.firings.get_or_insert_default();
                match hits.is_empty() {
                    true => all.remove(&label),
                    false => all.insert(label.clone(), Firings::At(hits.into_iter().collect())),
                };
            });
        }
    }

    fn fault_count(&self) -> usize {
        self.best.faults.as_ref().map_or(0, Vec::len)
    }

    /// Tries to remove one fault and change the seed. If a fault matters only because it shifts later
    /// draws, the other faults fail with some other seed.
    fn drop_with_other_seed(&mut self) -> bool {
        let count = self.fault_count();
        let change = |case: &mut Case, number: usize| {
            case.faults.get_or_insert_default().remove(number % count);
            case.seed = case.seed.wrapping_add(1 + (number / count) as u64);
        };
        count <= FEW_FAULTS && self.take_first(count * OTHER_SEEDS as usize, change).is_some()
    }

    /// Tries the last fault with a random half of the others, and with another seed or an earlier start.
    ///
    /// A fault that must hit a narrow window misses it once any earlier fault is gone. These changes
    /// give it new chances.
    fn halve(&mut self) -> bool {
        let count = self.fault_count();
        let change = |case: &mut Case, number: usize| {
            let mut random = Sequence::new(case.seed, format!("\0half {number}"));
            let faults = case.faults.get_or_insert_default();
            let Some(mut last) = faults.pop() else { return };
            faults.remove(random.below(faults.len() as u64) as usize);
            faults.retain(|_| random.below(2) == 0);
            if number.is_multiple_of(2) {
                case.seed = case.seed.wrapping_add(1 + number as u64);
            } else {
                last.after = last.after / 100 * (100 - random.below(50) as u32);
            }
            faults.push(last);
        };
        // Leave half of the time to the steps that are more likely to succeed.
        let whole = self.budget;
        self.budget = whole.first_half();
        let tries = if count < LEAST_HALVED { 0 } else { MOST_HALVES.min(count * HALVES_A_FAULT) };
        let has_halved = self.take_first(tries, change).is_some();
        self.budget = whole;
        has_halved
    }

    fn weaken_faults(&mut self) {
        for index in 0..self.fault_count() {
            while let Some(fault) = self.best.faults.as_ref().and_then(|faults| faults.get(index)) {
                let weaker = weaker_than(fault);
                let change = |case: &mut Case, number: usize| {
                    case.faults.get_or_insert_default()[index] = weaker[number].clone();
                };
                if self.take_first(weaker.len(), change).is_none() {
                    break;
                }
            }
        }
    }
}

/// Returns variants of `fault` that affect fewer hosts, are simpler, or are shorter.
fn weaker_than(fault: &Fault) -> Vec<Fault> {
    let fewer = |hosts: &[String]| {
        let without = |index| [&hosts[..index], &hosts[index + 1..]].concat();
        Vec::from_iter((0..hosts.len()).filter(|_| hosts.len() > 1).map(without))
    };
    let mut weaker = Vec::from_iter(
        fewer(&fault.hosts).into_iter().map(|hosts| Fault { hosts, ..fault.clone() }),
    );
    let targets: Vec<_> = match fault.target {
        Target::Links { fault, ref peers, is_one_way } => fewer(peers)
            .into_iter()
            .map(|peers| Target::Links { fault, peers, is_one_way })
            .collect(),
        Target::Hosts(fault) => fault.weaker().into_iter().map(Target::Hosts).collect(),
    };
    weaker.extend(targets.into_iter().map(|target| Fault { target, ..fault.clone() }));
    // Round down to whole milliseconds, which are easiest to read.
    let lengths = DIVISORS.map(|by| Duration::from_millis((fault.length / by).as_millis() as u64));
    let lengths = lengths.into_iter().filter(|&length| length >= LEAST_LENGTH);
    weaker.extend(lengths.map(|length| Fault { length, ..fault.clone() }));
    weaker
}
