//! Each level of isolation by its definition: a search of all orders of commits, which builds no graph.

use std::collections::BTreeMap;

use sim::search::{Isolation, ListStep};

use super::stores::{Outcome, Transaction};

type State = BTreeMap<u64, Vec<u64>>;

pub fn holds(transactions: &[Transaction], level: Isolation) -> bool {
    let left = transactions.iter().filter(|it| !matches!(it.outcome, Outcome::Failed));
    has_order(&Vec::from_iter(left), &[State::new()], level)
}

/// `states` has the state at the start, and after each commit so far.
fn has_order(left: &[&Transaction], states: &[State], level: Isolation) -> bool {
    let may_be_next = |index: usize| {
        let mut rest = left.to_vec();
        let next = rest.remove(index);
        let is_earlier = |it: &&Transaction| !is_unknown(it) && it.ended < next.called;
        let mut state = states[states.len() - 1].clone();
        for step in &next.steps {
            if let ListStep::Append(key, element) = step {
                state.entry(*key).or_default().push(*element);
            }
        }
        !(level == Isolation::StrictSerializable && rest.iter().any(is_earlier))
            && may_commit(next, states, level)
            && has_order(&rest, &[states, &[state]].concat(), level)
    };
    left.iter().all(|it| is_unknown(it)) || (0..left.len()).any(may_be_next)
}

fn is_unknown(transaction: &Transaction) -> bool {
    matches!(transaction.outcome, Outcome::Unknown)
}

fn may_commit(transaction: &Transaction, states: &[State], level: Isolation) -> bool {
    let Outcome::Committed(lists) = &transaction.outcome else { return true };
    let (mut lists, mut own, mut reads) = (lists.iter(), State::new(), Vec::new());
    for step in &transaction.steps {
        match step {
            ListStep::Append(key, element) => own.entry(*key).or_default().push(*element),
            ListStep::Read(key) => reads.push((key, own.get(key).cloned(), lists.next().unwrap())),
            _ => unreachable!(),
        }
    }
    let fits = |state: &State, (key, own, list): &(&u64, Option<Vec<u64>>, &Vec<u64>)| {
        state.get(key).into_iter().chain(own).flatten().eq(*list)
    };
    let is_snapshot = |state: &State| reads.iter().all(|read| fits(state, read));
    let latest = &states[states.len() - 1];
    match level {
        // Each read sees any committed state. But an append goes on the latest one.
        Isolation::ReadCommitted => reads.iter().all(|read| match read.1 {
            Some(_) => fits(latest, read),
            None => states.iter().any(|state| fits(state, read)),
        }),
        Isolation::Snapshot => states.iter().any(|state| {
            is_snapshot(state) && own.keys().all(|key| state.get(key) == latest.get(key))
        }),
        _ => is_snapshot(latest),
    }
}
