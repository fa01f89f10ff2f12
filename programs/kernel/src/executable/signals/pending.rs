//! The signals that wait for one thread, or for any thread of a process.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Weak;

use super::action::{FIRST_REAL_TIME, SYNCHRONOUS, Set, only};
use super::info::Info;

/// The most signals in one queue. Beyond that, a signal is merged with one of its number that is already there.
pub const MOST_QUEUED: usize = 32_768;

/// A sender that needs to know when its signal leaves the queue. Timers do.
pub trait Source {
    /// Called when a thread takes the signal. The sender may still change it.
    fn taken(&self, info: &mut Info);

    /// Called when the signal is thrown away.
    fn discarded(&self);
}

pub struct Queued {
    pub info: Info,
    pub source: Option<Weak<dyn Source>>,
}

impl Queued {
    pub fn discard(self) {
        self.source.and_then(|it| it.upgrade()).inspect(|it| it.discarded());
    }
}

#[derive(Default)]
pub struct Pending {
    /// The numbers of the signals in `queue`.
    set: Cell<Set>,
    queue: RefCell<VecDeque<Queued>>,
}

impl Pending {
    #[inline]
    pub fn set(&self) -> Set {
        self.set.get()
    }

    pub fn count(&self) -> usize {
        self.queue.borrow().len()
    }

    /// Adds a signal, and returns false if it was merged with an earlier one. A POSIX timer's signal never is.
    pub fn add(&self, new: Queued) -> bool {
        let Info { signal, code, .. } = new.info;
        let is_timers = new.source.is_some() && code == libc::SI_TIMER;
        let may_repeat = (is_timers || signal >= FIRST_REAL_TIME) && self.count() < MOST_QUEUED;
        if self.set() & only(signal) != 0 && !may_repeat {
            let mut queue = self.queue.borrow_mut();
            match queue.iter_mut().find(|it| it.info.signal == signal && it.source.is_none()) {
                Some(earlier) => earlier.source = new.source,
                None => {
                    drop(queue);
                    new.discard();
                }
            }
            return false;
        }
        self.set.update(|set| set | only(signal));
        self.queue.borrow_mut().push_back(new);
        true
    }

    /// Returns the lowest number in `wanted` that is pending, but that of a fault before any other.
    pub fn next(&self, wanted: Set) -> Option<i32> {
        let ready = self.set() & wanted;
        let first = [ready & SYNCHRONOUS, ready].into_iter().find(|&set| set != 0)?;
        Some(first.trailing_zeros() as i32 + 1)
    }

    /// Takes the earliest signal of the [`next`](Self::next) number.
    pub fn take(&self, wanted: Set) -> Option<Info> {
        let signal = self.next(wanted)?;
        let mut queue = self.queue.borrow_mut();
        let index = queue.iter().position(|it| it.info.signal == signal)?;
        let Queued { mut info, source } = queue.remove(index)?;
        if !queue.range(index..).any(|it| it.info.signal == signal) {
            self.set.update(|set| set & !only(signal));
        }
        drop(queue);
        source.and_then(|it| it.upgrade()).inspect(|it| it.taken(&mut info));
        Some(info)
    }

    /// Throws away the signals in `set`.
    pub fn discard(&self, set: Set) {
        if self.set() & set != 0 {
            self.discard_if(|it| only(it.info.signal) & set != 0);
        }
    }

    pub fn discard_if(&self, is_unwanted: impl Fn(&Queued) -> bool) {
        let (unwanted, kept): (VecDeque<_>, _) =
            self.queue.take().into_iter().partition(is_unwanted);
        self.set.set(kept.iter().fold(0, |set, it| set | only(it.info.signal)));
        self.queue.replace(kept);
        unwanted.into_iter().for_each(Queued::discard);
    }
}
