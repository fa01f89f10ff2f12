//! Who is notified when a file changes: threads that are blocked on it, and `epoll` sets that contain it.

use std::any::Any;
use std::cell::RefCell;
use std::rc::Rc;

use twinclock_executor::seam::signal::Signal;

use super::{ERR, Events, HUP, IN, OUT, RDHUP};

/// Something that watches one file without blocking on it, such as an entry of an `epoll` set.
pub trait Observer: Any {
    /// Called when the file may have become ready for `events`.
    fn notify(self: Rc<Self>, events: Events);

    /// Wakes the threads that `notify` would wake, and does nothing else.
    fn wake_threads(&self, _events: Events) {}

    /// Returns whether the observer has `EPOLLEXCLUSIVE`.
    fn is_exclusive(&self) -> bool {
        false
    }

    /// Returns whether `notify` would wake a thread, so that later exclusive observers need not be told.
    fn takes(&self, _events: Events) -> bool {
        false
    }

    /// Called when the file's last descriptor has closed.
    fn file_closed(self: Rc<Self>) {}

    /// Returns the length of the longest chain of sets that begins with the observer's own, in which each set is
    /// inside the next.
    fn sets_above(&self) -> usize {
        0
    }
}

/// The threads and observers that wait for one file.
pub struct Watchers {
    blocked: Signal,
    observers: RefCell<Vec<Rc<dyn Observer>>>,
}

impl Watchers {
    pub fn new() -> Rc<Self> {
        Rc::new(Self { blocked: Signal::inside(), observers: RefCell::default() })
    }

    /// Announces that the file may have become ready for `events`.
    #[inline]
    pub fn notify(&self, events: Events) {
        self.wake_threads();
        self.notify_observers(events);
    }

    /// Wakes the threads that are blocked on the file itself, so that they try again.
    #[inline]
    pub fn wake_threads(&self) {
        self.blocked.raise();
    }

    /// Tells the observers that the file may have become ready for `events`.
    #[inline]
    pub(super) fn notify_observers(&self, events: Events) {
        match &self.observers.borrow()[..] {
            [] => {}
            [only] => only.clone().notify(events),
            all => notify_several(all, events),
        }
    }

    /// Announces that anything about the file may have changed.
    pub fn notify_all(&self) {
        self.notify(IN | OUT | ERR | HUP | RDHUP);
    }

    /// Has the task of `cx` woken by the next notification. It replaces any task that has asked before.
    pub fn register(&self, cx: &std::task::Context<'_>) {
        self.blocked.register(cx);
    }

    /// Waits for the next notification.
    pub async fn changed(&self) {
        self.blocked.wait().await;
    }

    pub(super) fn has_blocked_threads(&self) -> bool {
        self.blocked.has_waiters()
    }

    /// Returns the first observer that is an `O`.
    pub fn find<O: Observer>(&self) -> Option<Rc<O>> {
        self.observers.borrow().iter().find_map(|it| (it.clone() as Rc<dyn Any>).downcast().ok())
    }

    pub fn add(&self, observer: Rc<dyn Observer>) {
        self.observers.borrow_mut().push(observer);
    }

    /// Returns the most that [`Observer::sets_above`] gives for any observer.
    pub(super) fn sets_above(&self) -> usize {
        self.observers.borrow().iter().map(|it| it.sets_above()).max().unwrap_or(0)
    }

    pub(super) fn remove(&self, observer: &dyn Observer) {
        self.observers.borrow_mut().retain(|other| !std::ptr::addr_eq(&**other, observer));
    }

    /// Tells every observer that the file has closed.
    pub(super) fn close(&self) {
        self.observers.take().into_iter().for_each(Observer::file_closed);
    }
}

/// Threads wake in the order in which their observers were added, which saved cases depend on. Events are queued in
/// Linux's order: the latest observer first, and then the exclusive ones from the earliest.
fn notify_several(all: &[Rc<dyn Observer>], events: Events) {
    let taker = all.iter().position(|it| events & HUP == 0 && it.takes(events));
    let told = || {
        let places = all.iter().enumerate();
        places
            .filter(|(place, it)| taker.is_none_or(|last| *place <= last || !it.is_exclusive()))
            .map(|it| it.1)
    };
    told().for_each(|observer| observer.wake_threads(events));
    let ordinary = all.iter().rev().filter(|it| !it.is_exclusive());
    let exclusive = told().filter(|it| it.is_exclusive());
    ordinary.chain(exclusive).for_each(|observer| observer.clone().notify(events));
}
