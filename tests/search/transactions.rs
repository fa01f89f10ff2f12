//! The check of isolation: on planted anomalies, on stores that implement each level, and beside the definitions.

mod definitions;
mod stores;

use std::collections::BTreeSet;

use sim::rand::Sequence;
use sim::search::Isolation::{self, ReadCommitted, Serializable, Snapshot, StrictSerializable};
use sim::search::{History, ListStep, Lists};

use self::stores::{Outcome, Transaction, Workload};
use crate::common::assert_contains;

const LEVELS: [Isolation; 4] = [ReadCommitted, Snapshot, Serializable, StrictSerializable];

fn history(transactions: &[Transaction]) -> History<Lists<u64, u64>> {
    let events =
        transactions.iter().enumerate().flat_map(|(at, it)| [(it.called, at), (it.ended, at)]);
    let (history, mut calls) = (History::new(), std::collections::BTreeMap::new());
    for (_, index) in BTreeSet::from_iter(events) {
        match (calls.remove(&index), &transactions[index].outcome) {
            (None, _) => _ = calls.insert(index, history.call(transactions[index].steps.clone())),
            (Some(call), Outcome::Committed(lists)) => call.returned(lists.clone()),
            (Some(call), Outcome::Failed) => call.failed(),
            (Some(_), Outcome::Unknown) => {}
        }
    }
    history
}

/// Returns the report of an anomaly. A history with nothing to check has none.
fn anomaly(history: &History<Lists<u64, u64>>, level: Isolation) -> Option<String> {
    let report = history.check_isolation(level).err()?.to_string();
    (!report.contains("nothing to check")).then_some(report)
}

/// Makes a history from text. `x+1` appends 1 to x, and `x=12` reads it as `[1, 2]`. A comma separates transactions
/// that overlap, and a semicolon those that do not. A transaction that starts with `!` fails, and `?` is unknown.
fn planted(text: &str) -> History<Lists<char, u32>> {
    let history = History::new();
    for overlapping in text.split("; ") {
        let calls = Vec::from_iter(overlapping.split(", ").map(|transaction| {
            let (mut steps, mut lists) = (Vec::new(), Vec::new());
            for word in transaction.trim_start_matches(['!', '?']).split(' ') {
                let key = word.chars().next().unwrap();
                let digits = Vec::from_iter(word.chars().filter_map(|it| it.to_digit(10)));
                if word.contains('+') {
                    steps.push(ListStep::Append(key, digits[0]));
                } else {
                    steps.push(ListStep::Read(key));
                    lists.push(digits);
                }
            }
            (transaction, history.call(steps), lists)
        }));
        for (transaction, call, lists) in calls {
            match &transaction[..1] {
                "!" => call.failed(),
                "?" => {}
                _ => call.returned(lists),
            }
        }
    }
    history
}

#[test]
fn each_anomaly_is_named_from_the_weakest_level_that_forbids_it() {
    let cases = [
        ("x+1 y+1, x+2 y+2; x=12 y=21", ReadCommitted, "(G0)", 2),
        ("?x+1 x+3, x+2; x=12", ReadCommitted, "(G0)", 2),
        ("!x+1, x=1", ReadCommitted, "(G1a)", 2),
        ("x+1 x+2, x=1", ReadCommitted, "(G1b)", 2),
        ("x+1 y=1, y+1 x=1", ReadCommitted, "(G1c)", 2),
        ("x+1 x=", ReadCommitted, "(internal inconsistency)", 1),
        ("x=1 x+1", ReadCommitted, "(internal inconsistency)", 1),
        ("x+1; x=11", ReadCommitted, "(duplicate)", 2),
        ("x+1, x+2; x=1; x=2", ReadCommitted, "(incompatible orders)", 2),
        ("x+1; x=17", ReadCommitted, "nobody has appended", 1),
        ("x+1 x+2; x=2", ReadCommitted, "in part, or out of order", 2),
        ("x+1, ?x+1; x=1", ReadCommitted, "an element is appended twice", 2),
        ("x+1, !x=", ReadCommitted, "no read has been committed", 0),
        ("x+1, x= x=1", Snapshot, "(internal inconsistency)", 1),
        ("x= x+1, x= x+2", Snapshot, "(lost update)", 2),
        ("x+1 y+1, x= y=1", Snapshot, "(G-single)", 2),
        ("?x+1 y+1, x= y=1; x=1", Snapshot, "(G-single)", 2),
        ("x= x+1, x+2 y+1, y=1 z=; x=21", Snapshot, "(G-single)", 2),
        ("x+1, y+1, x=1 y=, x= y=1", Snapshot, "(G-nonadjacent)", 4),
        ("x= y+1, y= x+1", Serializable, "(G2-item)", 2),
        ("x= y= x+1, y+1, x= y=1; x=1", Serializable, "(G2-item)", 3),
        ("x+1; y+1; x=", StrictSerializable, "agrees with real time", 2),
        ("x+1; x+2; x=21", StrictSerializable, "agrees with real time", 2),
    ];
    for (text, weakest, name, named) in cases {
        let (allowing, forbidding) =
            LEVELS.split_at(LEVELS.iter().position(|&it| it == weakest).unwrap());
        for &level in allowing {
            assert!(planted(text).check_isolation(level).is_ok(), "{text} at {level:?}");
        }
        for &level in forbidding {
            let report = planted(text).check_isolation(level).expect_err(text).to_string();
            assert_contains(report.lines().next().unwrap(), name);
            assert_eq!(report.matches("the root host: ").count(), named, "{report}");
        }
    }
}

#[test]
fn a_cycle_is_explained_edge_by_edge() {
    let report = planted("z+1; x= y= x+1, y+2, x= y=2").check_isolation(Serializable).unwrap_err();
    let expected = "transactions miss each other's appends in a cycle (G2-item)
  each of these must come before the next, and the last before the first:
  0s to 0s, the root host: read 'x' as []; read 'y' as []; append 1 to 'x'
    ^ this does not see the next append 2 to 'y'
  0s to 0s, the root host: append 2 to 'y'
    ^ the next sees this one append 2 to 'y'
  0s to 0s, the root host: read 'x' as []; read 'y' as [2]
    ^ this does not see the first append 1 to 'x'";
    assert_contains(report, expected);
}

#[test]
fn a_store_passes_at_its_own_level_and_fails_at_the_next() {
    for (index, level) in LEVELS.into_iter().enumerate() {
        let mut caught = 0;
        for seed in 0..50 {
            let workload = Workload { transactions: 200, clients: 5, keys: 4 };
            let history = history(&workload.run(Some(level), &mut Sequence::new(seed, "store")));
            history.check_isolation(level).unwrap();
            let next = LEVELS.get(index + 1);
            caught += next.map_or(1, |&next| history.check_isolation(next).is_err().into());
        }
        assert!(caught >= 40, "{caught} runs of {level:?} fail at the next level");
    }
}

#[test]
fn the_verdicts_are_those_of_a_search_of_all_orders() {
    let seeds = std::env::var("TRANSACTION_SEEDS").map_or(4_000, |it| it.parse().unwrap());
    // How many histories keep exactly so many of the levels.
    let mut strengths = [0; 5];
    for seed in 0..seeds {
        let random = &mut Sequence::new(seed, "small");
        let workload = Workload { transactions: 3 + seed % 3, clients: 3, keys: 2 };
        let store = LEVELS.get(random.below(5) as usize).copied();
        let mut transactions = workload.run(store, random);
        (0..random.below(3)).for_each(|_| stores::tamper(&mut transactions, random));
        let history = history(&transactions);
        let kept = LEVELS.into_iter().filter(|&level| {
            let (is_kept, report) =
                (definitions::holds(&transactions, level), anomaly(&history, level));
            assert_eq!(is_kept, report.is_none(), "{level:?} {report:?}\n{transactions:?}");
            is_kept
        });
        strengths[kept.count()] += 1;
    }
    assert!(strengths.iter().all(|&count| count >= 10), "{strengths:?}");
}

#[test]
fn a_hundred_thousand_transactions_are_checked() {
    let workload = Workload { transactions: 100_000, clients: 10, keys: 20 };
    let history = history(&workload.run(Some(StrictSerializable), &mut Sequence::new(0, "long")));
    history.check_isolation(StrictSerializable).unwrap();
}

#[test]
fn many_readers_of_a_list_that_has_many_unread_appends_are_checked() {
    let history = History::<Lists<u64, u64>>::new();
    for element in 0..20_000 {
        history.call(vec![ListStep::Append(0, element)]).returned(vec![]);
        history.call(vec![ListStep::Read(0)]).returned(vec![vec![]]);
    }
    let report = history.check_isolation(StrictSerializable).unwrap_err().to_string();
    assert_contains(&report, "agrees with real time");
    assert_eq!(report.matches("the root host: ").count(), 2, "{report}");
}
