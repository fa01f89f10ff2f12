//! The hosts and entities that tasks belong to. See [`Group`] and [`Tenant`].
//!
//! - The root group has no record, and never ends.
//! - A record lists its group's tasks and `at` events in the order of their creation. Some of them
//!   may have ended. Those are removed whenever the list would otherwise have to grow.

use std::cell::{Cell, RefCell, RefMut};
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::Duration;

use twinclock_time::Key;

use super::drift::Drift;
use crate::base::ids::{Group, TaskRef, Tenant};

/// The offset of a group's time of day, as the amounts by which it is ahead and behind.
pub(crate) type ClockOffset = (Duration, Duration);

/// What kind of tenants a runtime has admitted.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Tenancy {
    #[default]
    None,
    /// One tenant has the runtime to itself.
    Alone,
    /// The parallel engine chose which tenants share the runtime.
    Packed,
}

struct Record {
    name: Arc<str>,
    tenant: Tenant,
    /// The number of the host, if the group is one life of a host.
    host: Option<usize>,
    has_ended: bool,
    clock_offset: ClockOffset,
    drift: Drift,
    /// The functions to call when the time of day is set.
    clock_watchers: Vec<Weak<dyn Fn()>>,
    tasks: Vec<TaskRef>,
    events: Vec<Key>,
    /// The number of calls in progress that have entered the group or are ending it.
    holders: usize,
}

/// The guard that [`Groups::hold`] returns.
pub(crate) struct Held<'a>(&'a Groups, Group);

impl Drop for Held<'_> {
    fn drop(&mut self) {
        self.0.record(self.1).into_iter().for_each(|mut record| record.holders -= 1);
    }
}

fn push_pruning<T>(list: &mut Vec<T>, member: T, is_alive: impl FnMut(&T) -> bool) {
    if list.len() == list.capacity() {
        list.retain(is_alive);
        list.reserve(list.len());
    }
    list.push(member);
}

#[derive(Default)]
pub(crate) struct Groups {
    /// The record of group `n` is at index `n - 1`.
    records: RefCell<Vec<Record>>,
    has_records: Cell<bool>,
    /// Whether any group's clocks have ever drifted.
    has_drift: Cell<bool>,
    /// The group that overrides the running task's own group, if any.
    entered: Cell<Option<Group>>,
    /// Groups that were ended while their own code was running. That code may have created more tasks
    /// or events since.
    ending: RefCell<Vec<Group>>,
    tenancy: Cell<Tenancy>,
}

impl Groups {
    pub fn add(&self, name: Arc<str>, tenant: Tenant, host: Option<usize>) -> Group {
        let mut records = self.records.borrow_mut();
        let (has_ended, clock_offset, tasks, events, holders) = Default::default();
        records.push(Record {
            name,
            tenant,
            host,
            has_ended,
            clock_offset,
            drift: Drift::default(),
            clock_watchers: Vec::new(),
            tasks,
            events,
            holders,
        });
        self.has_records.set(true);
        Group(u32::try_from(records.len()).expect("hosts start fewer than 2^32 times"))
    }

    /// Returns `true` if the root is the only group.
    #[inline(always)]
    pub fn is_only_root(&self) -> bool {
        !self.has_records.get()
    }

    #[inline]
    fn record(&self, group: Group) -> Option<RefMut<'_, Record>> {
        let position = group.index().checked_sub(1)?;
        Some(RefMut::map(self.records.borrow_mut(), |records| &mut records[position]))
    }

    pub fn name(&self, group: Group) -> Option<Arc<str>> {
        Some(self.record(group)?.name.clone())
    }

    #[inline]
    pub fn host(&self, group: Group) -> Option<usize> {
        self.record(group)?.host
    }

    #[inline]
    pub fn has_ended(&self, group: Group) -> bool {
        self.record(group).is_some_and(|record| record.has_ended)
    }

    pub fn set_ended(&self, group: Group, has_ended: bool) {
        self.record(group).into_iter().for_each(|mut record| record.has_ended = has_ended);
    }

    #[inline]
    pub fn tenant(&self, group: Group) -> Option<Tenant> {
        Some(self.record(group)?.tenant)
    }

    #[inline]
    pub fn tenancy(&self) -> Tenancy {
        self.tenancy.get()
    }

    pub fn set_tenancy(&self, tenancy: Tenancy) {
        self.tenancy.set(tenancy);
    }

    pub fn clock_offset(&self, group: Group) -> ClockOffset {
        self.record(group).map(|record| record.clock_offset).unwrap_or_default()
    }

    /// Sets the offset. If that changes it, returns the watchers, which the caller must call.
    pub fn set_clock_offset(&self, group: Group, offset: ClockOffset) -> Vec<Rc<dyn Fn()>> {
        let mut record = self.record(group).expect("the root group has no clock offset");
        if std::mem::replace(&mut record.clock_offset, offset) == offset {
            return Vec::new();
        }
        record.clock_watchers.iter().filter_map(Weak::upgrade).collect()
    }

    #[inline]
    pub fn has_drift(&self) -> bool {
        self.has_drift.get()
    }

    pub fn drift(&self, group: Group) -> Drift {
        self.record(group).map(|record| record.drift).unwrap_or_default()
    }

    /// Sets the drift. If that sets the time of day right, returns the watchers, which the caller must call.
    pub fn set_drift(&self, group: Group, drift: Drift) -> Vec<Rc<dyn Fn()>> {
        let mut record = self.record(group).expect("the root group's clocks do not drift");
        self.has_drift.update(|had| had || drift != Drift::default());
        if !std::mem::replace(&mut record.drift, drift).is_fast() || drift.is_fast() {
            return Vec::new();
        }
        record.clock_watchers.iter().filter_map(Weak::upgrade).collect()
    }

    pub fn watch_clock(&self, group: Group, watcher: Weak<dyn Fn()>) {
        if let Some(mut record) = self.record(group) {
            push_pruning(&mut record.clock_watchers, watcher, |it| it.strong_count() > 0);
        }
    }

    pub fn prefetch_all(&self) {
        self.records.borrow().iter().for_each(|record| _ = std::hint::black_box(record.tenant));
    }

    /// Returns the group that overrides the running task's own group, if any.
    #[inline]
    pub fn entered(&self) -> Option<Group> {
        self.entered.get()
    }

    /// Makes `group` override the running task's own group, until the returned guard is dropped.
    pub fn enter(&self, group: Option<Group>) -> impl Drop {
        struct Restore<'a> {
            entered: &'a Cell<Option<Group>>,
            outer: Option<Group>,
            _held: Held<'a>,
        }

        impl Drop for Restore<'_> {
            fn drop(&mut self) {
                self.entered.set(self.outer);
            }
        }

        let held = self.hold(group.unwrap_or(Group::ROOT));
        Restore { entered: &self.entered, outer: self.entered.replace(group), _held: held }
    }

    /// Keeps a group from being [idle](Self::is_idle) until the returned guard is dropped.
    pub fn hold(&self, group: Group) -> Held<'_> {
        self.record(group).into_iter().for_each(|mut record| record.holders += 1);
        Held(self, group)
    }

    /// Returns `true` if a group is not held, lists no `at` event, and is not waiting to be ended.
    pub fn is_idle(&self, group: Group) -> bool {
        let is_free = self.record(group).is_some_and(|it| it.holders == 0 && it.events.is_empty());
        is_free && !self.ending.borrow().contains(&group)
    }

    pub fn add_task(&self, group: Group, task: TaskRef, is_alive: impl FnMut(&TaskRef) -> bool) {
        if let Some(mut record) = self.record(group) {
            push_pruning(&mut record.tasks, task, is_alive);
        }
    }

    pub fn add_event(&self, group: Group, key: Key, is_pending: impl FnMut(&Key) -> bool) {
        if let Some(mut record) = self.record(group) {
            push_pruning(&mut record.events, key, is_pending);
        }
    }

    /// Returns the live tasks of a group, and removes the ended ones from its list.
    pub fn tasks(&self, group: Group, is_alive: impl FnMut(&TaskRef) -> bool) -> Vec<TaskRef> {
        let Some(mut record) = self.record(group) else { return Vec::new() };
        record.tasks.retain(is_alive);
        record.tasks.clone()
    }

    /// Returns the `at` events of a group. Some of them may already have run.
    pub fn events(&self, group: Group) -> Vec<Key> {
        self.record(group).map(|record| record.events.clone()).unwrap_or_default()
    }

    pub fn take_events(&self, group: Group) -> Vec<Key> {
        self.record(group).map(|mut record| std::mem::take(&mut record.events)).unwrap_or_default()
    }

    /// Records that a group must be ended a second time, before the next event.
    pub fn end_later(&self, group: Group) {
        self.ending.borrow_mut().push(group);
    }

    pub fn next_to_end(&self) -> Option<Group> {
        self.ending.borrow_mut().pop()
    }
}
