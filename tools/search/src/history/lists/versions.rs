//! The order of each list's elements, and the anomalies that show in one list alone.
//!
//! A transaction is known by its index in the history. A *version* of a list is known by its length.

use std::collections::{BTreeMap, BTreeSet};

use super::step::{ListStep, Lists};
use crate::history::finding::Finding;
use crate::history::operation::Operation;
use crate::history::specification::Datum;

pub type Transaction<K, V> = Operation<Lists<K, V>>;

/// The append of one element, by a transaction that has not failed.
struct Append<'a, V> {
    writer: usize,
    /// The element that the same transaction has appended to this list just before.
    previous: Option<&'a V>,
    /// Whether this is the transaction's last append to this list.
    is_last: bool,
}

/// A read by a committed transaction.
pub struct Read<'a, V> {
    pub reader: usize,
    whole: &'a [V],
    /// How many elements the list had, apart from the reader's own at its end.
    pub version: usize,
}

/// All that is known of one list.
pub struct List<'a, V> {
    appends: BTreeMap<&'a V, Append<'a, V>>,
    /// The elements of failed transactions.
    aborted: BTreeMap<&'a V, usize>,
    pub reads: Vec<Read<'a, V>>,
    /// The elements of the longest read, each with its writer.
    pub order: Vec<(&'a V, usize)>,
    /// For each committed transaction, an element of its own that nobody has read. These come after `order`.
    pub unread: BTreeMap<usize, &'a V>,
}

impl<V> Default for List<'_, V> {
    fn default() -> Self {
        let (appends, aborted, unread) = Default::default();
        Self { appends, aborted, reads: Vec::new(), order: Vec::new(), unread }
    }
}

pub struct Versions<'a, K, V> {
    pub lists: BTreeMap<&'a K, List<'a, V>>,
}

const INTERNAL: &str = "a transaction contradicts its own steps (internal inconsistency)";

impl<'a, K: Datum, V: Datum> Versions<'a, K, V> {
    /// Orders each list. If transactions have snapshots, each must see only one version of a list.
    pub fn of(all: &'a [Transaction<K, V>], has_snapshots: bool) -> Result<Self, Finding> {
        let mut versions = Self { lists: BTreeMap::new() };
        for (index, transaction) in all.iter().enumerate() {
            versions.add_appends(index, transaction)?;
        }
        for (index, transaction) in all.iter().enumerate() {
            versions.add_reads(index, transaction, has_snapshots)?;
        }
        // A transaction whose outcome is unknown has committed if one of its elements has been read.
        let mut is_committed = Vec::from_iter(all.iter().map(|it| it.output().is_some()));
        for (key, list) in &mut versions.lists {
            list.find_order(*key)?;
            list.order.iter().for_each(|&(_, writer)| is_committed[writer] = true);
        }
        for list in versions.lists.values_mut() {
            let read = BTreeSet::from_iter(list.order.iter().map(|it| it.0));
            let unread = list.appends.iter().filter(|(element, _)| !read.contains(*element));
            list.unread = unread.map(|(element, it)| (it.writer, *element)).collect();
            list.unread.retain(|&writer, _| is_committed[writer]);
        }
        Ok(versions)
    }

    fn add_appends(&mut self, index: usize, it: &'a Transaction<K, V>) -> Result<(), Finding> {
        let mut latest = BTreeMap::new();
        for step in &it.input {
            let ListStep::Append(key, element) = step else { continue };
            let list = self.lists.entry(key).or_default();
            if it.has_failed() {
                list.aborted.insert(element, index);
                continue;
            }
            let previous = latest.insert(key, element);
            previous.and_then(|it| list.appends.get_mut(it)).into_iter().for_each(|append| {
                append.is_last = false;
            });
            let append = Append { writer: index, previous, is_last: true };
            if let Some(first) = list.appends.insert(element, append) {
                return Err(Finding::unusable("an element is appended twice")
                    .name(first.writer, format!("this appends {element:?} to {key:?}"))
                    .name(index, "so does this: give each append a value of its own"));
            }
        }
        Ok(())
    }

    fn add_reads(
        &mut self,
        index: usize,
        transaction: &'a Transaction<K, V>,
        has_snapshots: bool,
    ) -> Result<(), Finding> {
        let Some(lists) = transaction.output() else { return Ok(()) };
        if lists.len() != transaction.input.iter().filter(|it| it.is_read()).count() {
            return Err(Finding::unusable("a transaction's output does not fit its steps")
                .name(index, "the output must have one list for each read"));
        }
        let (mut lists, mut own, mut snapshots) =
            (lists.iter(), BTreeMap::<&K, Vec<V>>::new(), BTreeMap::new());
        for step in &transaction.input {
            let key = match step {
                ListStep::Read(key) => key,
                ListStep::Append(key, element) => {
                    own.entry(key).or_default().push(element.clone());
                    continue;
                }
            };
            let whole = lists.next().map_or(&[][..], Vec::as_slice);
            let Some(others) = whole.strip_suffix(own.get(key).map_or(&[][..], Vec::as_slice))
            else {
                let note = format!("its read of {key:?} does not end with its own appends");
                return Err(Finding::new(INTERNAL).name(index, note));
            };
            if has_snapshots && snapshots.insert(key, others).is_some_and(|it| it != others) {
                let note = format!("{key:?} changes between its reads, and not by its own appends");
                return Err(Finding::new(INTERNAL).name(index, note));
            }
            let read = Read { reader: index, whole, version: others.len() };
            self.lists.entry(key).or_default().reads.push(read);
        }
        Ok(())
    }

    /// Checks that no two transactions have read the same version of a list, and both appended to it.
    pub fn check_no_update_lost(&self) -> Result<(), Finding> {
        for (key, list) in &self.lists {
            let writers = BTreeSet::from_iter(list.appends.values().map(|it| it.writer));
            let mut updaters = BTreeMap::new();
            for read in list.reads.iter().filter(|it| writers.contains(&it.reader)) {
                let first = *updaters.entry(read.version).or_insert(read.reader);
                if first != read.reader {
                    let headline = "two transactions update the same version (lost update)";
                    let note =
                        format!("each appends to {key:?}, and neither sees the other's append");
                    return Err(Finding::new(headline).name(first, "").name(read.reader, note));
                }
            }
        }
        Ok(())
    }
}

impl<'a, V: Datum> List<'a, V> {
    /// Sets `order`, and checks that every read agrees with it.
    fn find_order(&mut self, key: &impl Datum) -> Result<(), Finding> {
        // Of several reads that are equally long, `max_by_key` gives the last. The earliest says more.
        let Some(longest) = self.reads.iter().rev().max_by_key(|it| it.whole.len()) else {
            return Ok(());
        };
        let order = self.writers_of(key, longest)?;
        let mut first_positions = BTreeMap::new();
        for (position, &(_, writer)) in order.iter().enumerate() {
            first_positions.entry(writer).or_insert(position);
        }
        for read in &self.reads {
            if let Some((its, other)) = read.whole.iter().zip(longest.whole).find(|(a, b)| a != b) {
                self.writers_of(key, read)?;
                return Err(Finding::new("two reads disagree about a list (incompatible orders)")
                    .name(read.reader, format!("this has {its:?} in {key:?}"))
                    .name(longest.reader, format!("this has {other:?} in the same place")));
            }
            if let Some(&own) = first_positions.get(&read.reader).filter(|&&it| it < read.version) {
                let note = format!("it reads {:?} in {key:?} before it appends that", order[own].0);
                return Err(Finding::new(INTERNAL).name(read.reader, note));
            }
            if let Some(&(last, writer)) = order[..read.version].last()
                && !self.appends[last].is_last
            {
                return Err(Finding::new("a transaction reads another's unfinished work (G1b)")
                    .name(writer, format!("this appends more to {key:?} after {last:?}"))
                    .name(read.reader, format!("this sees {last:?}, and not the rest")));
            }
        }
        self.order = order;
        Ok(())
    }

    /// Returns the elements of a read with their writers, if it is a list that the appends can have made.
    fn writers_of(
        &self,
        key: &impl Datum,
        read: &Read<'a, V>,
    ) -> Result<Vec<(&'a V, usize)>, Finding> {
        let (mut seen, mut writers) = (BTreeSet::new(), Vec::new());
        for element in read.whole {
            let has = || format!("this has {element:?} in {key:?}");
            let Some(append) = self.appends.get(element) else {
                let finding = match self.aborted.get(element) {
                    Some(&writer) => {
                        Finding::new("a transaction reads what a failed one has appended (G1a)")
                            .name(writer, "")
                    }
                    None => Finding::new("a list has an element that nobody has appended"),
                };
                return Err(finding.name(read.reader, has()));
            };
            let blame = |headline, how: String| {
                Finding::new(headline).name(append.writer, "").name(read.reader, has() + &how)
            };
            if !seen.insert(element) {
                return Err(blame("a list has an element twice (duplicate)", " twice".into()));
            }
            if let Some(previous) = append.previous.filter(|it| !seen.contains(it)) {
                let headline = "a transaction's appends are applied in part, or out of order";
                return Err(blame(headline, format!(", without {previous:?} before it")));
            }
            writers.push((element, append.writer));
        }
        Ok(writers)
    }
}
