//! What a runtime knows of each live task.

use std::any::Any;
use std::collections::BTreeMap;
use std::panic::Location;
use std::sync::Arc;
use std::task::Waker;

use super::raw::Body;
use super::{Builder, Id, Runnable};
use crate::error::{ErrorKind, TaskInfo};
use crate::group::{Group, Groups};

const ALIVE: &str = "the task is alive";

/// Finds a task to wake. It holds only a part of the id: a mix-up costs just a spurious poll.
///
/// It is one word, because reading two fields at once that were written apart stalls the processor.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct TaskKey(u64);

impl TaskKey {
    #[inline]
    pub fn new(index: u32, id: Id) -> Self {
        Self::from_parts(index, id.0 as u16)
    }

    #[inline]
    pub fn from_parts(index: u32, check: u16) -> Self {
        Self(u64::from(index) << 32 | u64::from(check) << 16)
    }

    #[inline]
    pub fn index(self) -> u32 {
        (self.0 >> 32) as u32
    }

    #[inline]
    pub fn check(self) -> u16 {
        (self.0 >> 16) as u16
    }
}

/// An `Option<u32>` in four bytes.
#[derive(Clone, Copy)]
pub(crate) struct Link(u32);

impl Link {
    pub const NONE: Self = Self(u32::MAX);

    #[inline]
    pub fn to(index: u32) -> Self {
        Self(index)
    }

    #[inline]
    pub fn get(self) -> Option<u32> {
        (self.0 != Self::NONE.0).then_some(self.0)
    }

    #[inline]
    pub fn take(&mut self) -> Option<u32> {
        std::mem::replace(self, Self::NONE).get()
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Role {
    #[default]
    Foreground,
    Background,
    /// The future given to `block_on`. Its panic goes to the caller.
    Main,
}

/// Every byte here counts a million times in a large model.
pub(crate) struct Task {
    pub id: Id,
    /// There if the task is new or was woken through a `Waker`, and has not run since.
    pub runnable: Option<Runnable>,
    /// There once a poll has left the task waiting.
    pub body: Option<Body>,
    /// The index of its [`Event::Turn`](crate::event::Event::Turn), if it has been woken.
    pub turn: Link,
    /// The index of the task that awaits it.
    pub joiner: Link,
    pub role: Role,
    pub emulated: bool,
    pub aborted: bool,
    pub detached: bool,
    pub group: Group,
    site: &'static Location<'static>,
    rare: Option<Box<Rare>>,
}

/// What most tasks do without.
#[derive(Default)]
struct Rare {
    name: Option<Arc<str>>,
    /// Awaits the task, and is not a task's own waker.
    watcher: Option<Waker>,
    is_job: bool,
    local: Option<Box<dyn Any>>,
}

impl Rare {
    #[inline(never)]
    fn named(name: Arc<str>) -> Box<Self> {
        Box::new(Self { name: Some(name), ..Self::default() })
    }
}

impl Task {
    /// Starts to fetch all that a poll needs into the cache.
    #[inline]
    pub fn prefetch(&self) {
        // Both ends of the entry, which lies across two cache lines.
        std::hint::black_box((self.id, self.role, self.runnable.is_some()));
        self.body.iter().for_each(|body| super::raw::prefetch(&body.waker));
    }

    #[inline]
    pub fn is_foreground(&self) -> bool {
        self.role != Role::Background
    }

    pub fn info(&self, groups: &Groups) -> TaskInfo {
        let name = self.rare.as_ref().and_then(|rare| rare.name.clone());
        TaskInfo { name, host: groups.name(self.group), site: self.site }
    }

    /// Whether it stands for a blocking job, which cannot be aborted.
    pub fn is_job(&self) -> bool {
        self.rare.as_ref().is_some_and(|rare| rare.is_job)
    }

    pub fn local(&mut self) -> &mut Option<Box<dyn Any>> {
        &mut self.rare.get_or_insert_default().local
    }

    pub fn set_job(&mut self) {
        self.rare.get_or_insert_default().is_job = true;
    }

    pub fn is_awaited(&self) -> bool {
        self.joiner.get().is_some() || self.rare.as_ref().is_some_and(|it| it.watcher.is_some())
    }

    /// Sets who is woken when the task ends. The old watcher is returned, to be dropped once the
    /// table is no longer borrowed.
    #[inline]
    pub fn set_waiters(&mut self, joiner: Link, watcher: Option<Waker>) -> Option<Waker> {
        self.joiner = joiner;
        match watcher {
            Some(watcher) => self.rare.get_or_insert_default().watcher.replace(watcher),
            None => self.rare.as_mut()?.watcher.take(),
        }
    }
}

#[derive(Default)]
pub(crate) struct Tasks {
    /// Not a `Slab`, which builds an entry apart and then copies it: that stalls the processor.
    live: Vec<Option<Task>>,
    vacant: Vec<u32>,
    spawned: u64,
    /// Panics of ended tasks, whose handles may still take them.
    panics: BTreeMap<Id, ErrorKind>,
}

impl Tasks {
    /// The index that the next task will get.
    #[inline]
    pub fn next_index(&self) -> u32 {
        let new = || u32::try_from(self.live.len()).expect("fewer than 2^32 tasks are alive");
        self.vacant.last().copied().unwrap_or_else(new)
    }

    #[inline(always)]
    pub fn insert(
        &mut self,
        options: Builder,
        runnable: Runnable,
        turn: Link,
        group: Group,
        site: &'static Location<'static>,
    ) -> Id {
        self.spawned += 1;
        let id = Id(self.spawned);
        let index = self.vacant.pop().map_or_else(|| self.grow(), |index| index as usize);
        let rare = options.name.map(Rare::named);
        let task = Task {
            id,
            runnable: Some(runnable),
            body: None,
            turn,
            joiner: Link::NONE,
            role: options.role,
            emulated: options.emulated,
            aborted: false,
            detached: false,
            group,
            site,
            rare,
        };
        // The place is vacant, so there is nothing to drop.
        std::mem::forget(self.live[index].replace(task));
        id
    }

    #[inline(never)]
    fn grow(&mut self) -> usize {
        self.live.push(None);
        self.live.len() - 1
    }

    #[inline(always)]
    pub fn remove(&mut self, index: u32) -> Task {
        self.vacant.push(index);
        self.live[index as usize].take().expect(ALIVE)
    }

    pub fn len(&self) -> usize {
        self.live.len() - self.vacant.len()
    }

    /// A task that is known to be alive.
    #[inline]
    pub fn at(&self, index: u32) -> &Task {
        self.live[index as usize].as_ref().expect(ALIVE)
    }

    #[inline]
    pub fn at_mut(&mut self, index: u32) -> &mut Task {
        self.live[index as usize].as_mut().expect(ALIVE)
    }

    /// Whichever task has this index now.
    #[inline]
    pub fn any_at(&mut self, index: u32) -> Option<&mut Task> {
        self.live.get_mut(index as usize)?.as_mut()
    }

    #[inline]
    pub fn get(&self, key: TaskKey) -> Option<&Task> {
        self.live.get(key.index() as usize)?.as_ref().filter(|task| task.id.0 as u16 == key.check())
    }

    #[inline]
    pub fn get_mut(&mut self, key: TaskKey) -> Option<&mut Task> {
        self.any_at(key.index()).filter(|task| task.id.0 as u16 == key.check())
    }

    /// The task with exactly this id, if it is alive.
    #[inline]
    pub fn find(&mut self, index: u32, id: Id) -> Option<&mut Task> {
        self.any_at(index).filter(|task| task.id == id)
    }

    /// The ids and indices of the tasks that `wanted` accepts.
    pub fn in_spawn_order(&self, wanted: impl Fn(&Task) -> bool) -> Vec<(Id, u32)> {
        let chosen = (0..)
            .zip(&self.live)
            .filter_map(|(at, task)| Some((at, task.as_ref().filter(|task| wanted(task))?)));
        let mut all: Vec<_> = chosen.map(|(at, task)| (task.id, at)).collect();
        all.sort_unstable();
        all
    }

    /// The foreground tasks, in the order they were spawned.
    pub fn foreground(&self, groups: &Groups) -> Vec<TaskInfo> {
        let all = self.in_spawn_order(Task::is_foreground).into_iter().map(|(_, at)| self.at(at));
        all.map(|task| task.info(groups)).collect()
    }

    pub fn prefetch_all(&self) {
        self.live.iter().flatten().for_each(Task::prefetch);
    }

    pub fn keep_panic(&mut self, id: Id, panic: ErrorKind) {
        self.panics.insert(id, panic);
    }

    #[inline]
    pub fn take_panic(&mut self, id: Id) -> Option<ErrorKind> {
        if self.panics.is_empty() { None } else { self.panics.remove(&id) }
    }

    pub fn take_oldest_panic(&mut self) -> Option<ErrorKind> {
        self.panics.pop_first().map(|(_, panic)| panic)
    }
}
