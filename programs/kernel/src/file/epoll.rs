//! `epoll`: a set of files, and a queue of those that may be ready.
//!
//! An *interest* is one file's entry in one set. As in Linux, a change of the file only queues the interest,
//! and a wait then asks each queued file what it is ready for. So the cost of a wait is proportional to the
//! number of ready files, and a wait never reports a file that is no longer ready.
//!
//! | Mode | After it has been reported, an interest |
//! |---|---|
//! | Level | Goes to the back of the queue, and leaves it when a wait finds it not ready |
//! | Edge | Leaves the queue until the file's next change |
//! | One-shot | Is disabled until it is modified |

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::rc::{Rc, Weak};

use super::{ERR, Events, File, HUP, IN, Object, Observer, RDHUP, Watchers};
use crate::failure::{Errno, Result, require};

const EDGE: Events = libc::EPOLLET as Events;
const ONE_SHOT: Events = libc::EPOLLONESHOT as Events;

const EXCLUSIVE: Events = libc::EPOLLEXCLUSIVE as Events;

/// The flags that may be combined with [`EXCLUSIVE`].
const WITH_EXCLUSIVE: Events =
    (libc::EPOLLIN | libc::EPOLLOUT | libc::EPOLLWAKEUP) as Events | ERR | HUP | EDGE | EXCLUSIVE;

/// The most sets that may be nested, each inside the next.
const DEEPEST: usize = 5;

/// A descriptor and the address of its file. One number can stand for several files in a set, after `dup2`.
type Key = (i32, *const File);

/// One file in one set.
struct Interest {
    set: Weak<Set>,
    key: Key,
    file: Weak<File>,
    /// The requested events and the mode. Zero means that the interest is disabled.
    events: Cell<Events>,
    data: Cell<u64>,
    is_queued: Cell<bool>,
}

impl Observer for Interest {
    fn notify(self: Rc<Self>, events: Events) {
        if let Some(set) = self.set_that_wants(events) {
            if self.is_queued.replace(true) {
                // This is still a new edge for any set that contains this one.
                set.watchers.notify_observers(IN);
            } else {
                set.queue.borrow_mut().push_back(self);
                set.watchers.notify(IN);
            }
        }
    }

    fn wake_threads(&self, events: Events) {
        let set = self.set_that_wants(events).filter(|_| !self.is_queued.get());
        set.inspect(|set| set.watchers.wake_threads());
    }

    fn is_exclusive(&self) -> bool {
        self.events.get() & EXCLUSIVE != 0
    }

    fn takes(&self, events: Events) -> bool {
        let set = self.is_exclusive().then(|| self.set_that_wants(events)).flatten();
        set.is_some_and(|set| set.wakes_one.get() && set.watchers.has_blocked_threads())
    }

    fn sets_above(&self) -> usize {
        self.set.upgrade().map_or(0, |set| 1 + set.watchers.sets_above())
    }

    fn file_closed(self: Rc<Self>) {
        self.leave_set();
    }
}

impl Interest {
    #[inline]
    fn readiness(&self) -> Events {
        let file = self.file.upgrade().filter(|_| self.events.get() != 0);
        file.map_or(0, |file| file.object().readiness() & self.events.get())
    }

    /// Returns the set, if a change of the file that may have brought `events` concerns it.
    #[inline]
    fn set_that_wants(&self, events: Events) -> Option<Rc<Set>> {
        // The end of a stream may be an error or a hang-up, which is reported whatever was asked for.
        let is_broken =
            || events & RDHUP != 0 && !self.is_queued.get() && self.readiness() & (ERR | HUP) != 0;
        (self.events.get() & events != 0 || is_broken()).then(|| self.set.upgrade())?
    }

    fn set(self: &Rc<Self>, events: Events, data: u64) {
        self.events.set(events | ERR | HUP);
        self.data.set(data);
        if self.readiness() != 0 && !self.is_queued.get() {
            self.clone().notify(Events::MAX);
        }
    }

    fn leave_set(self: &Rc<Self>) {
        self.events.set(0);
        let Some(set) = self.set.upgrade() else { return };
        set.interests.borrow_mut().remove(&self.key);
        if self.is_queued.take() {
            // Many files usually close in the order of their opening or in its reverse, so search from both ends.
            let mut queue = set.queue.borrow_mut();
            let mut places = (0..queue.len()).flat_map(|place| [place, queue.len() - 1 - place]);
            if let Some(place) = places.find(|&place| Rc::ptr_eq(&queue[place], self)) {
                queue.remove(place);
            }
        }
    }

    fn leave_file(self: &Rc<Self>) {
        self.file.upgrade().inspect(|file| file.watchers().remove(&**self));
    }
}

struct Set {
    interests: RefCell<BTreeMap<Key, Rc<Interest>>>,
    queue: RefCell<VecDeque<Rc<Interest>>>,
    watchers: Rc<Watchers>,
    wakes_one: Cell<bool>,
}

pub struct Epoll(Rc<Set>);

impl Epoll {
    pub fn new(watchers: Rc<Watchers>) -> Self {
        let (interests, queue, wakes_one) = Default::default();
        Self(Rc::new(Set { interests, queue, watchers, wakes_one }))
    }

    /// Sets whether an event of an exclusive interest stops at this set if a thread waits here, as on Linux. It does
    /// not for a function, whose saved cases depend on every set being told.
    pub fn waking_one(self, wakes_one: bool) -> Self {
        self.0.wakes_one.set(wakes_one);
        self
    }

    /// Fails with `ELOOP` if adding `file` would make a cycle of sets, or nest them too deeply.
    fn check_nesting(&self, file: &File) -> Result<()> {
        let is_set = file.downcast::<Self>().is_ok();
        let room = || DEEPEST.saturating_sub(1 + self.0.watchers.sets_above());
        require(!is_set || !self.is_within(file, room()), libc::ELOOP)
    }

    /// Adds a file, under its descriptor.
    pub fn add(&self, fd: i32, file: &Rc<File>, events: Events, data: u64) -> Result<()> {
        let (key, is_exclusive) = ((fd, Rc::as_ptr(file)), events & EXCLUSIVE != 0);
        let may_be_exclusive = || events & !WITH_EXCLUSIVE == 0 && file.downcast::<Self>().is_err();
        require(!is_exclusive || may_be_exclusive(), libc::EINVAL)?;
        self.check_nesting(file)?;
        require(!self.0.interests.borrow().contains_key(&key), libc::EEXIST)?;
        self.watch(fd, file, events, data);
        Ok(())
    }

    /// Like [`add`](Self::add), with no checks. The set must not have the file under this number yet.
    pub fn watch(&self, number: i32, file: &Rc<File>, events: Events, data: u64) {
        let key = (number, Rc::as_ptr(file));
        let interest = Rc::new(Interest {
            set: Rc::downgrade(&self.0),
            key,
            file: Rc::downgrade(file),
            events: Cell::new(0),
            data: Cell::new(0),
            is_queued: Cell::new(false),
        });
        self.0.interests.borrow_mut().insert(key, interest.clone());
        file.watchers().add(interest.clone());
        interest.set(events, data);
    }

    /// Returns whether `file` is this set, contains this set, or contains sets nested deeper than `depth`.
    fn is_within(&self, file: &File, depth: usize) -> bool {
        let Ok(Self(other)) = file.downcast::<Self>() else { return false };
        let has_this =
            |it: &Rc<Interest>| it.file.upgrade().is_some_and(|it| self.is_within(&it, depth - 1));
        Rc::ptr_eq(&self.0, other) || depth == 0 || other.interests.borrow().values().any(has_this)
    }

    fn find(&self, fd: i32, file: &Rc<File>) -> Result<Rc<Interest>> {
        self.0.interests.borrow().get(&(fd, Rc::as_ptr(file))).cloned().ok_or(Errno(libc::ENOENT))
    }

    pub fn modify(&self, fd: i32, file: &Rc<File>, events: Events, data: u64) -> Result<()> {
        require(events & EXCLUSIVE == 0, libc::EINVAL)?;
        let interest = self.find(fd, file)?;
        require(!interest.is_exclusive(), libc::EINVAL)?;
        interest.set(events, data);
        Ok(())
    }

    pub fn remove(&self, fd: i32, file: &Rc<File>) -> Result<()> {
        let interest = self.find(fd, file)?;
        interest.leave_file();
        interest.leave_set();
        Ok(())
    }

    /// Calls `report` with the index, the events and the user data of up to `most` ready files. Returns how many
    /// files it reported.
    #[inline]
    pub fn collect(&self, most: usize, mut report: impl FnMut(usize, Events, u64)) -> usize {
        let (queued, mut count) = (self.0.queue.borrow().len(), 0);
        for _ in 0..queued {
            let next = self.0.queue.borrow_mut().pop_front_if(|_| count < most);
            let Some(interest) = next else { break };
            interest.is_queued.set(false);
            let events @ 1.. = interest.readiness() else { continue };
            report(count, events, interest.data.get());
            count += 1;
            if interest.events.get() & ONE_SHOT != 0 {
                interest.events.set(0);
            } else if interest.events.get() & EDGE == 0 && !interest.is_queued.replace(true) {
                self.0.queue.borrow_mut().push_back(interest);
            }
        }
        count
    }
}

impl Object for Epoll {
    fn readiness(&self) -> Events {
        loop {
            let Some(first) = self.0.queue.borrow().front().cloned() else { return 0 };
            if first.readiness() != 0 {
                return IN;
            }
            first.is_queued.set(false);
            self.0.queue.borrow_mut().pop_front();
        }
    }
}

impl Drop for Epoll {
    fn drop(&mut self) {
        self.0.interests.take().values().for_each(Interest::leave_file);
    }
}
