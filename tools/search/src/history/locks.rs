//! Locks, and the check that no two clients hold one at once.

use std::collections::BTreeMap;
use std::time::Duration;

use twinclock_executor::Error;
use twinclock_executor::time::Instant;

use super::finding::{Finding, Part, by_key};
use super::operation::{Moment, Operation};
use super::recording::History;
use super::specification::{Datum, Specification, partition_of};

/// Locks, as a [`Specification`]. Each key is a lock of its own, and starts free. An `H` names a holder.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Locks<K, H>(BTreeMap<K, H>);

/// An operation on [`Locks`]. Its output is a `bool`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum LockCall<K, H> {
    /// Takes the key's lock, unless another holder has it. Returns whether this holder now has it.
    Acquire(K, H),
    /// Like `Acquire`, but the lock may expire once this time has passed since the call. Only
    /// [`check_exclusion`](History::check_exclusion) allows for that.
    Lease(K, H, Duration),
    /// Frees the key's lock if this holder has it. Returns whether it had.
    Release(K, H),
}

impl<K, H> LockCall<K, H> {
    fn key_and_holder(&self) -> (&K, &H) {
        let (Self::Acquire(key, holder) | Self::Lease(key, holder, _) | Self::Release(key, holder)) =
            self;
        (key, holder)
    }

    fn is_release(&self) -> bool {
        matches!(self, Self::Release(..))
    }
}

impl<K, H> Default for Locks<K, H> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<K: Datum, H: Datum> Specification for Locks<K, H> {
    type Input = LockCall<K, H>;
    type Output = bool;

    fn apply(&mut self, input: &Self::Input) -> bool {
        let (key, holder) = input.key_and_holder();
        match input.is_release() {
            true => self.0.get(key) == Some(holder) && self.0.remove(key).is_some(),
            false => self.0.entry(key.clone()).or_insert_with(|| holder.clone()) == holder,
        }
    }

    fn partition(input: &Self::Input) -> u64 {
        partition_of(input.key_and_holder().0)
    }

    fn describe(input: &Self::Input, output: Option<&bool>) -> String {
        let refusal = if output == Some(&false) { ", which is refused" } else { "" };
        match input {
            LockCall::Acquire(key, holder) => format!("acquire {key:?} as {holder:?}{refusal}"),
            LockCall::Lease(key, holder, lease) => {
                format!("acquire {key:?} as {holder:?} for {lease:?}{refusal}")
            }
            LockCall::Release(key, holder) => format!("release {key:?} as {holder:?}{refusal}"),
        }
    }
}

impl<K: Datum, H: Datum> History<Locks<K, H>> {
    /// Checks that no two holders have one lock at the same moment. A holder has a lock from the return that grants
    /// it until it calls `Release`, or until its lease ends.
    ///
    /// A release whose outcome is unknown may arrive late, and end a later hold of the same holder. So it excuses one
    /// overlap with each other holder. Use a new name after such a release, if the system does.
    ///
    /// # Errors
    ///
    /// If two holds overlap, or no lock has ever been granted.
    pub fn check_exclusion(&self) -> Result<(), Error> {
        self.check_with(|all| {
            if !all.iter().any(is_granted) {
                return Err(Finding::nothing_to_check("no lock has been acquired"));
            }
            by_key(all, |it| it.key_and_holder().0).values().try_for_each(check_one_lock)
        })
    }
}

fn is_granted<K: Datum, H: Datum>(operation: &Operation<Locks<K, H>>) -> bool {
    !operation.input.is_release() && operation.output() == Some(&true)
}

struct Hold<'a, H> {
    index: usize,
    holder: &'a H,
    /// The earliest time at which the lease can end.
    expiry: Option<Instant>,
}

impl<H> Hold<'_, H> {
    fn lasts_past(&self, moment: Moment) -> bool {
        self.expiry.is_none_or(|expiry| moment.time < expiry)
    }
}

/// The releases that one holder has called so far.
#[derive(Clone, Copy, Default)]
struct Releases {
    unknown: usize,
    /// The number of the latest moment at which one of the others ends.
    latest_end: i64,
}

fn check_one_lock<K: Datum, H: Datum>(part: &Part<'_, Locks<K, H>>) -> Result<(), Finding> {
    // A hold is certain only from the return of its grant, and only until the call of its release.
    let mut events = Vec::from_iter(part.iter().filter_map(|&(index, it)| {
        let moment = if it.input.is_release() { it.called } else { it.end()? };
        (it.input.is_release() || is_granted(it)).then_some((moment, index, it))
    }));
    events.sort_unstable_by_key(|(moment, ..)| moment.number);
    let (mut releases, mut overlaps) = (BTreeMap::<&H, Releases>::new(), BTreeMap::new());
    let mut current: Option<Hold<'_, H>> = None;
    for (moment, index, operation) in events {
        let holder = operation.input.key_and_holder().1;
        current.take_if(|hold| hold.holder == holder || !hold.lasts_past(moment));
        let own = releases.entry(holder).or_default();
        let expiry = match operation.input {
            LockCall::Acquire(..) => None,
            LockCall::Lease(.., lease) => Some(operation.called.time + lease),
            LockCall::Release(..) => {
                match operation.end() {
                    Some(end) => own.latest_end = own.latest_end.max(end.number),
                    None => own.unknown += 1,
                }
                continue;
            }
        };
        let hold = Hold { index, holder, expiry };
        if !hold.lasts_past(moment) || own.latest_end > operation.called.number {
            continue;
        }
        let Some(other) = current.replace(hold) else { continue };
        let pair = (holder.min(other.holder), holder.max(other.holder));
        let count = overlaps.entry(pair).or_insert(0);
        *count += 1;
        if *count > releases[pair.0].unknown + releases[pair.1].unknown {
            let until = other.expiry.map_or(String::new(), |it| format!(", and lasts until {it}"));
            return Err(Finding::new("two clients hold a lock at once")
                .name(other.index, format!("this has not been released{until}"))
                .name(index, "yet this is granted"));
        }
        // A late release has ended one of the two holds, and it is not known which.
        current = None;
    }
    Ok(())
}
