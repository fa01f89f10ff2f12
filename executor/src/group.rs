//! Tasks that live and die together. A group is one life of a host, from its start to its crash,
//! or else an entity of a parallel run.
//!
//! Tasks and `at` events join the group of whoever makes them.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::time::Duration;

use twinclock_time::Key;

use crate::context::with_current;
use crate::state::Core;
use crate::task::{Id, TaskKey};
use crate::tenant::Tenant;

const WHAT: &str = "a host";

/// Names a group of the current runtime.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Group(u32);

struct Record {
    name: Arc<str>,
    tenant: Tenant,
    is_host: bool,
    /// How far its time of day is ahead, and how far behind.
    clock_offset: (Duration, Duration),
    /// In the order they were made. Some may have ended.
    tasks: Vec<(Id, u32)>,
    events: Vec<Key>,
}

/// Adds to a list, and clears out what has ended whenever it would otherwise grow.
fn push_pruning<T>(list: &mut Vec<T>, member: T, is_alive: impl FnMut(&T) -> bool) {
    if list.len() == list.capacity() {
        list.retain(is_alive);
        list.reserve(list.len());
    }
    list.push(member);
}

#[derive(Default)]
pub(crate) struct Groups {
    /// The root group has no record, so group `n` is at `n - 1`.
    records: RefCell<Vec<Record>>,
    /// The group that stands in for the running task's own.
    pub entered: Cell<Option<Group>>,
    /// For each end of a task that is under way, the task whose poll asked for it.
    pub suspended: RefCell<Vec<Option<TaskKey>>>,
    /// Groups that have ended, but whose code was running then and may have made more work.
    ending: RefCell<Vec<Group>>,
}

impl Groups {
    fn read<R>(&self, group: Group, read: impl FnOnce(&Record) -> R) -> Option<R> {
        Some(read(&self.records.borrow()[group.index().checked_sub(1)?]))
    }

    pub fn name(&self, group: Group) -> Option<Arc<str>> {
        self.read(group, |record| record.name.clone())
    }

    #[inline]
    pub fn tenant(&self, group: Group) -> Option<Tenant> {
        self.read(group, |record| record.tenant)
    }

    pub fn prefetch_all(&self) {
        self.records.borrow().iter().for_each(|record| _ = std::hint::black_box(record.tenant));
    }

    pub fn clock_offset(&self, group: Group) -> (Duration, Duration) {
        self.read(group, |record| record.clock_offset).unwrap_or_default()
    }
}

impl Group {
    /// Where tasks start.
    pub const ROOT: Self = Self(0);

    /// A new group for a host. Their indices count up from 1.
    pub fn new(name: Arc<str>) -> Self {
        with_current(WHAT, |core| core.add_group(name, core.current_tenant(), true))
    }

    /// The caller's group. Panics outside a runtime, naming `what` needs it.
    #[track_caller]
    pub fn current(what: &str) -> Self {
        with_current(what, Core::current_group)
    }

    /// The caller's group if that is a host's, and otherwise the root.
    #[track_caller]
    pub fn of_host(what: &str) -> Self {
        with_current(what, |core| {
            let group = core.current_group();
            if core.groups.read(group, |it| it.is_host) == Some(true) { group } else { Self::ROOT }
        })
    }

    /// Its number.
    pub fn index(self) -> usize {
        self.0 as usize
    }

    /// Its name, unless it is the root.
    pub fn name(self) -> Option<Arc<str>> {
        with_current(WHAT, |core| core.groups.name(self))
    }

    /// Calls `call` as a member of this group.
    pub fn enter<R>(self, call: impl FnOnce() -> R) -> R {
        struct Restore<'a>(&'a Cell<Option<Group>>, Option<Group>);

        impl Drop for Restore<'_> {
            fn drop(&mut self) {
                self.0.set(self.1);
            }
        }

        with_current(WHAT, |core| {
            let _restore = Restore(&core.groups.entered, core.groups.entered.replace(Some(self)));
            call()
        })
    }

    /// Sets how far its time of day is ahead and behind. It must not be the root.
    pub fn set_clock_offset(self, offset: (Duration, Duration)) {
        with_current(WHAT, |core| {
            core.groups.records.borrow_mut()[self.index() - 1].clock_offset = offset;
        });
    }

    /// Drops its tasks, in the order they were spawned, and its `at` events. A task that is being
    /// polled goes when that poll ends, with anything that it makes until then. It must not be the
    /// root.
    pub fn end(self) {
        with_current(WHAT, |core| {
            if core.end_group(self) || core.current_group() == self {
                core.groups.ending.borrow_mut().push(self);
                core.meter.interrupt();
            }
        });
    }
}

impl Core {
    pub(crate) fn add_group(&self, name: Arc<str>, tenant: Tenant, is_host: bool) -> Group {
        let mut records = self.groups.records.borrow_mut();
        let (clock_offset, tasks, events) = Default::default();
        records.push(Record { name, tenant, is_host, clock_offset, tasks, events });
        Group(u32::try_from(records.len()).expect("hosts start fewer than 2^32 times"))
    }

    #[inline]
    pub(crate) fn current_group(&self) -> Group {
        let of_task = || Some(self.tasks.borrow().get(self.running.task()?)?.group);
        self.groups.entered.get().or_else(of_task).unwrap_or(Group::ROOT)
    }

    #[inline]
    pub(crate) fn add_task_to(&self, group: Group, id: Id, index: u32) {
        if let Some(position) = group.index().checked_sub(1) {
            let is_alive = |&(id, index): &_| self.tasks.borrow_mut().find(index, id).is_some();
            push_pruning(
                &mut self.groups.records.borrow_mut()[position].tasks,
                (id, index),
                is_alive,
            );
        }
    }

    pub(crate) fn add_event_to(&self, group: Group, key: Key) {
        if let Some(position) = group.index().checked_sub(1) {
            let is_pending = |&key: &_| self.events.borrow().time_of(key).is_some();
            push_pruning(&mut self.groups.records.borrow_mut()[position].events, key, is_pending);
        }
    }

    /// Ends all of a group that can be ended now, and says whether any of it is left.
    fn end_group(&self, group: Group) -> bool {
        let is_running = |index| {
            let suspended = self.groups.suspended.borrow();
            suspended.iter().chain([&self.running.task()]).flatten().any(|it| it.index() == index)
        };
        // Destructors may add to the group, so it goes round until they stop.
        loop {
            let mut records = self.groups.records.borrow_mut();
            let Record { tasks, events, .. } = &mut records[group.index() - 1];
            tasks.retain(|&(id, index)| self.tasks.borrow_mut().find(index, id).is_some());
            let idle: Vec<_> = tasks.iter().copied().filter(|task| !is_running(task.1)).collect();
            let events = std::mem::take(events);
            if idle.is_empty() && events.is_empty() {
                return !tasks.is_empty();
            }
            drop(records);
            idle.into_iter().for_each(|(id, index)| self.end_now(index, id));
            events.into_iter().for_each(|key| _ = group.enter(|| self.cancel_at(key)));
        }
    }

    /// Between events, ends what [`Group::end`] had to leave.
    pub(crate) fn finish_ending_groups(&self) {
        loop {
            let Some(group) = self.groups.ending.borrow_mut().pop() else { return };
            self.end_group(group);
        }
    }
}
