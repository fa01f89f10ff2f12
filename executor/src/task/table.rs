//! What a runtime knows of each live task.

use std::collections::BTreeMap;
use std::panic::Location;
use std::sync::Arc;
use std::task::Waker;

use slab::Slab;
use twinclock_time::Key;

use super::{Builder, Id, Runnable};
use crate::error::{ErrorKind, TaskInfo};
use crate::wakeup::Wakeup;

/// Finds a task to wake. It holds only half of the id: a mix-up costs just a spurious poll.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct TaskKey {
    pub index: u32,
    check: u32,
}

impl TaskKey {
    #[inline]
    pub fn new(index: u32, id: Id) -> Self {
        Self { index, check: id.0 as u32 }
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

pub(crate) struct Task {
    pub id: Id,
    /// Keeps the task allocated, and gets its `Runnable` when it is to run.
    pub waker: Waker,
    /// There if the task was woken through a `Waker`, and has not run since.
    pub runnable: Option<Runnable>,
    /// Its [`Event::Turn`](crate::event::Event::Turn), if it has been woken.
    pub turn: Option<Key>,
    pub joiner: Option<Wakeup>,
    pub role: Role,
    pub aborted: bool,
    pub detached: bool,
    /// It stands for a blocking job, which cannot be aborted.
    pub is_job: bool,
    name: Option<Arc<str>>,
    site: &'static Location<'static>,
}

impl Task {
    #[inline]
    pub fn is_foreground(&self) -> bool {
        self.role != Role::Background
    }

    pub fn info(&self) -> TaskInfo {
        TaskInfo { name: self.name.clone(), site: self.site }
    }
}

#[derive(Default)]
pub(crate) struct Tasks {
    live: Slab<Task>,
    spawned: u64,
    /// Panics of ended tasks, whose handles may still take them.
    panics: BTreeMap<Id, ErrorKind>,
}

impl Tasks {
    /// The index that the next task will get.
    #[inline]
    pub fn next_index(&self) -> u32 {
        u32::try_from(self.live.vacant_key()).expect("fewer than 2^32 tasks are alive")
    }

    #[inline]
    pub fn insert(
        &mut self,
        options: Builder,
        waker: Waker,
        site: &'static Location<'static>,
    ) -> Id {
        self.spawned += 1;
        let id = Id(self.spawned);
        self.live.insert(Task {
            id,
            waker,
            runnable: None,
            turn: None,
            joiner: None,
            role: options.role,
            aborted: false,
            detached: false,
            is_job: false,
            name: options.name,
            site,
        });
        id
    }

    #[inline]
    pub fn remove(&mut self, index: u32) -> Task {
        self.live.remove(index as usize)
    }

    pub fn len(&self) -> usize {
        self.live.len()
    }

    /// A task that is known to be alive.
    #[inline]
    pub fn at(&self, index: u32) -> &Task {
        &self.live[index as usize]
    }

    #[inline]
    pub fn at_mut(&mut self, index: u32) -> &mut Task {
        &mut self.live[index as usize]
    }

    #[inline]
    pub fn get(&self, key: TaskKey) -> Option<&Task> {
        self.live.get(key.index as usize).filter(|task| TaskKey::new(key.index, task.id) == key)
    }

    #[inline]
    pub fn get_mut(&mut self, key: TaskKey) -> Option<&mut Task> {
        self.live.get_mut(key.index as usize).filter(|task| TaskKey::new(key.index, task.id) == key)
    }

    /// The task with exactly this id, if it is alive.
    #[inline]
    pub fn find(&mut self, index: u32, id: Id) -> Option<&mut Task> {
        self.live.get_mut(index as usize).filter(|task| task.id == id)
    }

    pub fn in_spawn_order(&self) -> Vec<TaskKey> {
        let mut all: Vec<_> = self.live.iter().map(|(index, task)| (task.id, index)).collect();
        all.sort_unstable();
        all.into_iter().map(|(id, index)| TaskKey::new(index as u32, id)).collect()
    }

    /// The foreground tasks, in the order they were spawned.
    pub fn foreground(&self) -> Vec<TaskInfo> {
        let all = self.in_spawn_order().into_iter().map(|key| self.at(key.index));
        all.filter(|task| task.is_foreground()).map(Task::info).collect()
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
