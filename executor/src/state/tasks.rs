//! The task table, which owns every future.
//!
//! | State | Its future is | It has a turn | It leaves the state when |
//! |---|---|---|---|
//! | woken, as a new task is | in the table | yes | its turn or its alarm comes: it is *running* |
//! | running | checked out, on the stack of `Core::poll` | if it is woken meanwhile | the poll ends: it is *waiting*, *woken* or *ended* |
//! | waiting | in the table | no | it is woken or aborted, or its alarm comes |
//! | ended | dropped | no | never: its entry is vacant, and its keys are stale |
//!
//! - A future is polled or dropped only while it is checked out, and can be checked out only once.
//!   So no destructor, crash or shutdown can reach a future that is running.
//! - A task has at most one turn in the event queue, and its entry says where.
//! - An abort only marks a task and wakes it. Its turn then drops the future, in place of a poll.

use std::any::Any;
use std::cell::{Ref, RefCell, RefMut};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::task::Waker;

use twinclock_time::Instant;

use super::events::{Events, Subject, Turn};
use super::future::{TaskFuture, prefetch};
use super::groups::Groups;
use crate::base::error::{ErrorKind, Site, TaskInfo};
use crate::base::ids::{Group, Id, TaskKey, TaskRef};

const ALIVE: &str = "the task is alive";

/// An index that no task has. The event queue has room for all below it.
const NOBODY: u32 = (1 << 31) - 1;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Role {
    #[default]
    Foreground,
    Background,
    /// The future given to `block_on`. Its panic goes to the caller.
    Main,
}

/// What is fixed when a task is spawned.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Attributes {
    pub role: Role,
    pub is_emulated: bool,
    /// Whether it stands for a blocking job, which cannot be aborted.
    pub is_job: bool,
}

/// How far a task is with its first poll.
#[derive(Clone, Copy, PartialEq)]
enum FirstPoll {
    Over,
    Ahead,
    /// It is under way, and the task's `Waker` has been used in it.
    Woken,
}

/// One cache line. Every byte here counts a million times in a large model.
#[repr(align(64))]
pub(crate) struct Task {
    id: Id,
    /// `None` while it is checked out.
    future: Option<TaskFuture>,
    turn: Option<Turn>,
    /// The index of the task that awaits it, or `NOBODY`. If that task has ended, another may have
    /// the index and get a spurious poll.
    joiner: u32,
    group: Group,
    attributes: Attributes,
    first_poll: FirstPoll,
    is_aborted: bool,
    has_waker: bool,
    site: Site,
    extras: Option<Box<Extras>>,
}

/// What most tasks do without. Dropping it may run user code.
#[derive(Default)]
pub(crate) struct Extras {
    name: Option<Arc<str>>,
    /// The task's own waker, once one has been cloned. It is checked out with the future.
    waker: Option<Waker>,
    /// Awaits the task, and is not a task's own waker.
    pub watcher: Option<Waker>,
    /// What another crate keeps with the task.
    pub local: Option<Box<dyn Any>>,
}

impl Task {
    pub fn id(&self) -> Id {
        self.id
    }

    pub fn group(&self) -> Group {
        self.group
    }

    pub fn attributes(&self) -> Attributes {
        self.attributes
    }

    #[inline]
    pub fn is_foreground(&self) -> bool {
        self.attributes.role != Role::Background
    }

    pub fn is_running(&self) -> bool {
        self.future.is_none()
    }

    pub fn is_woken(&self) -> bool {
        self.turn.is_some()
    }

    pub fn is_awaited(&self) -> bool {
        self.joiner != NOBODY || self.extras.as_ref().is_some_and(|it| it.watcher.is_some())
    }

    pub fn info(&self, groups: &Groups) -> TaskInfo {
        let name = self.extras.as_ref().and_then(|extras| extras.name.clone());
        TaskInfo::task(name, groups.name(self.group), self.site)
    }

    /// Starts to fetch the future into the cache, with the code that polls it.
    pub fn prefetch_with_code(&self) {
        self.future.iter().for_each(TaskFuture::prefetch_with_code);
    }

    fn extras(&mut self) -> &mut Extras {
        self.extras.get_or_insert_default()
    }

    /// Gives it a turn behind all that is due, unless it has one at this instant.
    #[inline(always)]
    fn wake(&mut self, index: u32, events: &Events) {
        match self.turn {
            None => self.turn = Some(events.add_turn(index)),
            Some(Turn::Due(_)) => {}
            Some(Turn::Stamped(_)) => self.wake_at(Instant::ZERO, index, events),
        }
    }

    /// Gives it a turn at `at` or earlier. Under lag, input may have given it one that is far off.
    #[inline(never)]
    fn wake_at(&mut self, at: Instant, index: u32, events: &Events) {
        if self.turn.is_none_or(|turn| events.is_turn_after(turn, at)) {
            self.cancel_turn(events);
            self.turn = Some(events.add_turn_at(at, index));
        }
    }

    #[inline(always)]
    fn cancel_turn(&mut self, events: &Events) {
        if let Some(turn) = self.turn {
            events.cancel_turn(turn);
            self.turn = None;
        }
    }

    #[inline(always)]
    fn check_out(&mut self, key: TaskKey) -> Option<CheckedOut> {
        Some(CheckedOut {
            key,
            future: self.future.take()?,
            is_foreground: self.is_foreground(),
            is_aborted: self.is_aborted,
            has_waker: self.has_waker,
        })
    }
}

/// A task's future, out of the table. It must be checked in again, or the task removed.
pub(crate) struct CheckedOut {
    pub key: TaskKey,
    pub future: TaskFuture,
    pub is_foreground: bool,
    pub is_aborted: bool,
    /// Whether [`Tasks::take_waker`] has a waker to poll it with.
    pub has_waker: bool,
}

/// What is left to see to of a task that has been removed.
pub(crate) struct Removed {
    pub id: Id,
    pub role: Role,
    pub extras: Option<Box<Extras>>,
}

/// Who is woken when a task ends.
pub(crate) enum Awaiter {
    Nobody,
    Task(TaskKey),
    Other(Waker),
}

#[derive(Default)]
struct Table {
    /// Not a `Slab`, which builds an entry apart and then copies it: that stalls the processor.
    entries: Vec<Option<Task>>,
    vacant: Vec<u32>,
    spawned: u64,
}

impl Table {
    #[inline(always)]
    fn at(&mut self, index: u32) -> Option<&mut Task> {
        self.entries.get_mut(index as usize)?.as_mut()
    }

    #[inline(always)]
    fn get(&mut self, key: TaskKey) -> Option<&mut Task> {
        self.at(key.index()).filter(|task| key.matches(task.id))
    }

    #[inline(always)]
    fn find(&mut self, task: TaskRef) -> Option<&mut Task> {
        self.at(task.index).filter(|found| found.id == task.id)
    }

    #[inline(never)]
    fn grow(&mut self) -> u32 {
        assert!(self.entries.len() < NOBODY as usize, "more than {NOBODY} tasks are alive");
        self.entries.push(None);
        self.entries.len() as u32 - 1
    }
}

#[derive(Default)]
pub(crate) struct Tasks {
    table: RefCell<Table>,
    /// Panics of ended tasks, whose handles may still take them.
    panics: RefCell<BTreeMap<Id, ErrorKind>>,
}

/// A task's life.
impl Tasks {
    /// Adds a task, with a turn behind all that is due.
    #[inline(always)]
    pub fn insert(
        &self,
        future: TaskFuture,
        attributes: Attributes,
        (group, site): (Group, Site),
        events: &Events,
    ) -> TaskRef {
        let mut table = self.table.borrow_mut();
        let index = table.vacant.pop().unwrap_or_else(|| table.grow());
        table.spawned += 1;
        let id = Id(table.spawned);
        let task = Task {
            id,
            future: Some(future),
            turn: Some(events.add_turn(index)),
            joiner: NOBODY,
            group,
            attributes,
            first_poll: FirstPoll::Ahead,
            is_aborted: false,
            has_waker: false,
            site,
            extras: None,
        };
        // The entry is vacant, so there is nothing to drop.
        std::mem::forget(table.entries[index as usize].replace(task));
        TaskRef { id, index }
    }

    /// Checks out the future of the task whose turn has just left the queue.
    #[inline(always)]
    pub fn check_out_for_turn(&self, index: u32) -> Option<CheckedOut> {
        let mut table = self.table.borrow_mut();
        let task = table.at(index)?;
        task.turn = None;
        task.check_out(TaskRef { id: task.id, index }.key())
    }

    /// Checks out a task's future in place of any turn that it has, unless it is running or ended.
    #[inline(always)]
    pub fn check_out(&self, key: TaskKey, events: &Events) -> Option<CheckedOut> {
        let mut table = self.table.borrow_mut();
        let task = table.get(key)?;
        task.cancel_turn(events);
        task.check_out(key)
    }

    /// Checks out a task's future to be dropped. One that is running is only marked as aborted.
    pub fn check_out_to_cancel(&self, task: TaskRef, events: &Events) -> Option<CheckedOut> {
        let mut table = self.table.borrow_mut();
        let entry = table.find(task)?;
        entry.is_aborted = true;
        let checked_out = entry.check_out(task.key())?;
        entry.cancel_turn(events);
        Some(checked_out)
    }

    /// Takes back a future that is still pending.
    #[inline(always)]
    pub fn check_in(&self, index: u32, future: TaskFuture, events: &Events) {
        let mut table = self.table.borrow_mut();
        let task = table.at(index).expect(ALIVE);
        task.future = Some(future);
        if std::mem::replace(&mut task.first_poll, FirstPoll::Over) == FirstPoll::Woken {
            task.wake_at(Instant::ZERO, index, events);
        }
    }

    /// Forgets a task whose future has been dropped, and wakes the task that awaits it.
    #[inline(always)]
    pub fn remove(&self, index: u32, events: &Events) -> Removed {
        let mut table = self.table.borrow_mut();
        let mut task = table.entries[index as usize].take().expect(ALIVE);
        table.vacant.push(index);
        task.cancel_turn(events);
        if let Some(joiner) = table.at(task.joiner) {
            joiner.wake(task.joiner, events);
        }
        Removed { id: task.id, role: task.attributes.role, extras: task.extras }
    }
}

/// Waking. None of it does anything to a task that has ended.
impl Tasks {
    /// Gives a task a turn behind all that is due, unless it has one at this instant.
    #[inline(always)]
    pub fn wake(&self, key: TaskKey, events: &Events) {
        if let Some(task) = self.table.borrow_mut().get(key) {
            task.wake(key.index(), events);
        }
    }

    /// Like [`wake`](Self::wake), for a wake through a `Waker`. In a task's first poll, that takes
    /// its place in the order only when the poll ends. Seeds and journals depend on it.
    pub fn wake_by_waker(&self, key: TaskKey, events: &Events) {
        match self.table.borrow_mut().get(key) {
            Some(task) if task.first_poll == FirstPoll::Over => task.wake(key.index(), events),
            Some(task) => task.first_poll = FirstPoll::Woken,
            None => {}
        }
    }

    /// Gives a task a turn at `at` or earlier.
    pub fn wake_at(&self, at: Instant, key: TaskKey, events: &Events) {
        if let Some(task) = self.table.borrow_mut().get(key) {
            task.wake_at(at, key.index(), events);
        }
    }

    /// Has a task's next turn drop its future, unless it stands for a blocking job.
    pub fn abort(&self, task: TaskRef, events: &Events) {
        let mut table = self.table.borrow_mut();
        if let Some(entry) = table.find(task).filter(|entry| !entry.attributes.is_job) {
            entry.is_aborted = true;
            entry.wake(task.index, events);
        }
    }

    /// Notes where the queue has moved a task's turn to.
    pub fn turn_moved(&self, index: u32, turn: Turn) {
        self.table.borrow_mut().at(index).expect(ALIVE).turn = Some(turn);
    }

    /// Sets who is woken when a task ends, and gives back the waker that this leaves over.
    #[inline(always)]
    #[must_use = "dropping a waker may run user code"]
    pub fn set_awaiter(&self, task: TaskRef, awaiter: Awaiter) -> Option<Waker> {
        let (joiner, watcher) = match awaiter {
            Awaiter::Nobody => (NOBODY, None),
            Awaiter::Task(joiner) => (joiner.index(), None),
            Awaiter::Other(watcher) => (NOBODY, Some(watcher)),
        };
        let mut table = self.table.borrow_mut();
        let Some(task) = table.find(task) else { return watcher };
        task.joiner = joiner;
        match watcher {
            Some(watcher) => task.extras().watcher.replace(watcher),
            None => task.extras.as_mut()?.watcher.take(),
        }
    }

    /// Checks out a running task's own waker.
    pub fn take_waker(&self, index: u32) -> Option<Waker> {
        self.table.borrow_mut().at(index)?.extras.as_mut()?.waker.take()
    }

    /// Keeps a running task's own waker for its later polls.
    pub fn keep_waker(&self, index: u32, waker: Waker) {
        let mut table = self.table.borrow_mut();
        let task = table.at(index).expect(ALIVE);
        task.has_waker = true;
        task.extras().waker = Some(waker);
    }
}

/// Looking tasks up. While a result is held, call no other method of the table but these.
impl Tasks {
    #[inline]
    fn lend(&self, index: u32, wanted: impl FnOnce(&Task) -> bool) -> Option<Ref<'_, Task>> {
        Ref::filter_map(self.table.borrow(), |table| {
            table.entries.get(index as usize)?.as_ref().filter(|task| wanted(task))
        })
        .ok()
    }

    #[inline]
    pub fn get(&self, key: TaskKey) -> Option<Ref<'_, Task>> {
        self.lend(key.index(), |task| key.matches(task.id))
    }

    #[inline]
    pub fn find(&self, task: TaskRef) -> Option<Ref<'_, Task>> {
        self.lend(task.index, |found| found.id == task.id)
    }

    /// The task that an event will poll, if it is known to poll one.
    pub fn of_subject(&self, subject: Subject) -> Option<Ref<'_, Task>> {
        match subject {
            Subject::TaskAt(index) => self.lend(index, |_| true),
            Subject::Task(key) => self.get(key),
            Subject::AtEvent(_) | Subject::Unknown => None,
        }
    }

    pub fn len(&self) -> usize {
        let table = self.table.borrow();
        table.entries.len() - table.vacant.len()
    }

    /// The tasks that `wanted` accepts.
    pub fn in_spawn_order(&self, wanted: impl Fn(&Task) -> bool) -> Vec<TaskRef> {
        let table = self.table.borrow();
        let chosen = (0..).zip(&table.entries).filter_map(|(index, entry)| {
            entry.as_ref().filter(|task| wanted(task)).map(|task| TaskRef { id: task.id, index })
        });
        let mut all: Vec<_> = chosen.collect();
        all.sort_unstable();
        all
    }

    /// The foreground tasks, in the order they were spawned.
    pub fn foreground(&self, groups: &Groups) -> Vec<TaskInfo> {
        let all = self.in_spawn_order(Task::is_foreground).into_iter();
        all.filter_map(|task| Some(self.find(task)?.info(groups))).collect()
    }

    /// Fetches these tasks into the cache: all entries first, so that no fetch waits for another.
    #[inline]
    pub fn prefetch(&self, indices: impl Iterator<Item = u32> + Clone) {
        let entries = &self.table.borrow().entries;
        indices.clone().for_each(|index| prefetch(entries.as_ptr().wrapping_add(index as usize)));
        let tasks = indices.filter_map(|index| entries.get(index as usize)?.as_ref());
        tasks.filter_map(|task| task.future.as_ref()).for_each(TaskFuture::prefetch);
    }

    pub fn prefetch_all(&self) {
        self.prefetch(0..self.table.borrow().entries.len() as u32);
    }
}

/// What is kept with a task, or after it.
impl Tasks {
    #[inline(never)]
    pub fn set_name(&self, task: TaskRef, name: Arc<str>) {
        self.table.borrow_mut().find(task).expect(ALIVE).extras().name = Some(name);
    }

    /// The value that another crate keeps with a task, unless that has ended.
    pub fn local(&self, task: TaskRef) -> Option<RefMut<'_, Option<Box<dyn Any>>>> {
        let table = self.table.borrow_mut();
        RefMut::filter_map(table, |table| Some(&mut table.find(task)?.extras().local)).ok()
    }

    pub fn keep_panic(&self, id: Id, panic: ErrorKind) {
        self.panics.borrow_mut().insert(id, panic);
    }

    #[inline]
    pub fn take_panic(&self, id: Id) -> Option<ErrorKind> {
        let mut panics = self.panics.borrow_mut();
        if panics.is_empty() { None } else { panics.remove(&id) }
    }

    pub fn take_oldest_panic(&self) -> Option<ErrorKind> {
        self.panics.borrow_mut().pop_first().map(|(_, panic)| panic)
    }
}

#[cfg(target_pointer_width = "64")]
const _: () = assert!(size_of::<Option<Task>>() == 64);
