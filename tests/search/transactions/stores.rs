//! Simple stores that implement each level of isolation, with clients that take turns at random.

use std::collections::BTreeMap;

use sim::rand::Sequence;
use sim::search::{Isolation, ListStep};

#[derive(Debug)]
pub enum Outcome {
    Committed(Vec<Vec<u64>>),
    Failed,
    Unknown,
}

/// What a client has seen of a transaction.
#[derive(Debug)]
pub struct Transaction {
    pub steps: Vec<ListStep<u64, u64>>,
    pub called: u64,
    pub ended: u64,
    pub outcome: Outcome,
}

pub struct Workload {
    pub transactions: u64,
    pub clients: u64,
    /// How many keys are in use at once. They are replaced as the run goes on, so that lists stay short.
    pub keys: u64,
}

struct Running {
    steps: Vec<ListStep<u64, u64>>,
    called: u64,
    snapshot: u64,
    done: usize,
    lists: Vec<Vec<u64>>,
    appends: Vec<(u64, u64)>,
}

/// The elements of each list, each with the time of its commit.
#[derive(Default)]
struct Store(BTreeMap<u64, Vec<(u64, u64)>>);

impl Store {
    fn read(&self, key: u64, until: u64) -> impl Iterator<Item = u64> {
        self.0.get(&key).into_iter().flatten().filter(move |it| it.0 <= until).map(|it| it.1)
    }

    fn install(&mut self, appends: &mut Vec<(u64, u64)>, now: u64) {
        for (key, element) in appends.drain(..) {
            self.0.entry(key).or_default().push((now, element));
        }
    }

    fn may_commit(&self, level: Option<Isolation>, it: &Running) -> bool {
        let is_unchanged =
            |key| self.0.get(key).into_iter().flatten().all(|at| at.0 <= it.snapshot);
        it.appends.is_empty()
            || it.steps.iter().all(|step| match (level, step) {
                (None | Some(Isolation::ReadCommitted), _) => true,
                (Some(Isolation::Snapshot), ListStep::Read(_)) => true,
                (_, ListStep::Read(key) | ListStep::Append(key, _)) => is_unchanged(key),
                _ => unreachable!(),
            })
    }
}

impl Workload {
    fn begin(
        &self,
        level: Option<Isolation>,
        number: u64,
        now: u64,
        random: &mut Sequence,
    ) -> Running {
        let steps = Vec::from_iter((0..1 + random.below(4)).map(|place| {
            let key = number / 10 + random.below(self.keys);
            if random.below(2) == 0 {
                ListStep::Read(key)
            } else {
                ListStep::Append(key, number * 4 + place)
            }
        }));
        // Serializability alone allows an old snapshot.
        let age = if level == Some(Isolation::Serializable) { random.below(20) } else { 0 };
        let snapshot = now.saturating_sub(age);
        Running { steps, called: now, snapshot, done: 0, lists: Vec::new(), appends: Vec::new() }
    }

    /// Runs the clients on a store with this level. With none, each append is visible at once, and is never undone.
    pub fn run(&self, level: Option<Isolation>, random: &mut Sequence) -> Vec<Transaction> {
        let (mut store, mut ended) = (Store::default(), Vec::new());
        let (mut running, mut begun) = (BTreeMap::<u64, Running>::new(), 0);
        let has_locks = level == Some(Isolation::ReadCommitted);
        for now in 1.. {
            let client = random.below(self.clients);
            let Some(mut it) = running.remove(&client) else {
                if begun < self.transactions {
                    running.insert(client, self.begin(level, begun, now, random));
                    begun += 1;
                } else if running.is_empty() {
                    break;
                }
                continue;
            };
            let is_locked = |key| running.values().flat_map(|it| &it.appends).any(|it| it.0 == key);
            let commits = match it.steps.get(it.done) {
                None => Some(store.may_commit(level, &it) && random.below(20) > 0),
                Some(&ListStep::Append(key, _)) if has_locks && is_locked(key) => Some(false),
                Some(&ListStep::Append(key, element)) => {
                    it.appends.push((key, element));
                    None
                }
                Some(&ListStep::Read(key)) => {
                    let until = if has_locks || level.is_none() { now } else { it.snapshot };
                    let own = it.appends.iter().filter(|it| it.0 == key).map(|it| it.1);
                    it.lists.push(store.read(key, until).chain(own).collect());
                    None
                }
                Some(_) => unreachable!(),
            };
            if level.is_none() || commits == Some(true) {
                store.install(&mut it.appends, now);
            }
            let outcome = match commits {
                None => {
                    running.insert(client, Running { done: it.done + 1, ..it });
                    continue;
                }
                Some(_) if random.below(10) == 0 => Outcome::Unknown,
                Some(true) => Outcome::Committed(it.lists),
                Some(false) => Outcome::Failed,
            };
            ended.push(Transaction { steps: it.steps, called: it.called, ended: now, outcome });
        }
        ended
    }
}

/// Changes one read, in a way that may or may not be an anomaly.
pub fn tamper(transactions: &mut [Transaction], random: &mut Sequence) {
    let mut pick = |count: usize| random.below(count.max(1) as u64) as usize;
    let (victim, donor) = (pick(transactions.len()), pick(transactions.len()));
    let donated = transactions[donor].steps[pick(transactions[donor].steps.len())].clone();
    let Outcome::Committed(lists) = &mut transactions[victim].outcome else { return };
    let which = pick(lists.len());
    let Some(list) = lists.get_mut(which) else { return };
    match (pick(4), donated) {
        (0, _) => list.reverse(),
        (1, ListStep::Append(_, element)) => list.insert(pick(list.len() + 1), element),
        (2, _) if !list.is_empty() => _ = list.remove(pick(list.len())),
        _ => _ = list.pop(),
    }
}
