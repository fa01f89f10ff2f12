//! The groups whose tasks run late, and the tasks that are waiting out a delay.
//!
//! Every task of such a group is *held*, as in a pause, unless it runs a thread of a process. So its
//! turns take the slow path, and the turns of all other tasks cost nothing more.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use twinclock_time::Instant;

use crate::base::ids::{Group, Id, TaskKey};

/// Returns how late a turn is. It may draw random numbers, but must not run user code.
pub type TurnDelay = Rc<dyn Fn() -> Duration>;

struct Delayed {
    delay: TurnDelay,
    /// Each task that is late, and when it may run.
    waiting: BTreeMap<Id, (TaskKey, Instant)>,
}

#[derive(Default)]
pub(crate) struct TurnDelays {
    /// Keyed by the group's index.
    groups: RefCell<BTreeMap<usize, Delayed>>,
}

impl TurnDelays {
    #[inline]
    pub fn has(&self, group: Group) -> bool {
        let groups = self.groups.borrow();
        !groups.is_empty() && groups.contains_key(&group.index())
    }

    /// Begins to delay a group's turns, unless they are delayed already.
    pub fn begin(&self, group: Group, delay: TurnDelay) {
        let new = Delayed { delay, waiting: BTreeMap::new() };
        self.groups.borrow_mut().entry(group.index()).or_insert(new);
    }

    pub fn end(&self, group: Group) {
        let _ended = self.groups.borrow_mut().remove(&group.index());
    }

    /// Returns when a task whose turn has come may run. Its group's turns must be delayed.
    pub fn start_of_turn(&self, group: Group, id: Id, key: TaskKey, now: Instant) -> Instant {
        let (known, delay) = self.with(group, |it| (it.waiting.remove(&id), it.delay.clone()));
        let start = known.map_or_else(|| now + delay(), |(_, start)| start);
        if start > now {
            self.with(group, |it| it.waiting.insert(id, (key, start)));
        }
        start
    }

    /// Ends the delay of each task whose start is chosen by `is_over`, and returns those tasks.
    pub fn cut_short(&self, group: Group, is_over: impl Fn(Instant) -> bool) -> Vec<TaskKey> {
        let mut groups = self.groups.borrow_mut();
        let waiting = groups.get_mut(&group.index()).into_iter().flat_map(|it| &mut it.waiting);
        let over = waiting.filter(|(_, (_, start))| is_over(*start));
        Vec::from_iter(over.map(|(_, (key, start))| {
            *start = Instant::ZERO;
            *key
        }))
    }

    fn with<R>(&self, group: Group, work: impl FnOnce(&mut Delayed) -> R) -> R {
        work(self.groups.borrow_mut().get_mut(&group.index()).expect("the group is delayed"))
    }
}
