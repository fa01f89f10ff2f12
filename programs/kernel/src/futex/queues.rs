//! Queues of waiting threads, each under a key.
//!
//! Waiters are woken in the order in which they arrived. In a shuffled run, the seed picks the order.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::future::poll_fn;
use std::hash::Hash;
use std::rc::Rc;
use std::task::Poll;

use rustc_hash::FxHashMap;
use twinclock_executor::seam::search::Waiters;
use twinclock_executor::seam::tasks::first_waiter;
use twinclock_executor::seam::waits::Wakeup;

struct Waiter<K, T> {
    thread: T,
    /// The key of the queue that it is in.
    key: Cell<K>,
    bits: u32,
    is_woken: Cell<bool>,
    wakeup: Cell<Option<Wakeup>>,
}

type Queue<K, T> = VecDeque<Rc<Waiter<K, T>>>;

/// What identifies a waiting thread.
pub trait Labelled {
    /// Describes the thread for a story.
    fn label(&self) -> String;
}

/// A thread's id.
impl Labelled for i32 {
    fn label(&self) -> String {
        format!("thread {self}")
    }
}

/// One queue, as a shuffled run's scheduler sees it.
struct Line<'a, K, T>(&'a Queue<K, T>);

impl<K, T: Labelled> Waiters for Line<'_, K, T> {
    fn count(&self) -> usize {
        self.0.len()
    }

    fn describe(&self, index: usize) -> String {
        self.0[index].thread.label()
    }
}

/// A queue for each `K` at which threads wait. A `T` identifies a thread.
pub struct Queues<K, T>(RefCell<FxHashMap<K, Queue<K, T>>>);

impl<K, T> Default for Queues<K, T> {
    fn default() -> Self {
        Self(RefCell::default())
    }
}

impl<K: Copy + Eq + Hash, T: Labelled> Queues<K, T> {
    /// Joins the back of a queue.
    pub fn enqueue(&self, thread: T, key: K, bits: u32) -> Place<'_, K, T> {
        let (is_woken, wakeup) = Default::default();
        let waiter = Rc::new(Waiter { thread, key: Cell::new(key), bits, is_woken, wakeup });
        self.0.borrow_mut().entry(key).or_default().push_back(waiter.clone());
        Place { queues: self, waiter }
    }

    /// Moves up to `count` waiters from the front of one queue to the back of another. Returns how many it moved.
    pub fn requeue(&self, from: K, to: K, count: usize) -> usize {
        let moved = Vec::from_iter((0..count).map_while(|_| self.remove(from, |_| Some(0))));
        for waiter in &moved {
            waiter.key.set(to);
            self.0.borrow_mut().entry(to).or_default().push_back(waiter.clone());
        }
        moved.len()
    }

    /// Calls `visit` with all the threads that wait, in no particular order.
    pub fn with_all<R>(&self, visit: impl FnOnce(&mut dyn Iterator<Item = &T>) -> R) -> R {
        visit(&mut self.0.borrow().values().flatten().map(|waiter| &waiter.thread))
    }

    /// Wakes up to `count` of the waiters in a queue that have any of `bits`, and calls `visit` with each. Returns how
    /// many it woke.
    pub fn wake(&self, key: K, count: usize, bits: u32, mut visit: impl FnMut(&T)) -> usize {
        let choose = |queue: &Queue<K, T>| {
            let drawn = if queue.len() > 1 { first_waiter(&Line(queue)) } else { 0 };
            (drawn..queue.len()).chain(0..drawn).find(|&index| queue[index].bits & bits != 0)
        };
        let woken = std::iter::from_fn(|| self.remove(key, choose)).take(count).map(|waiter| {
            visit(&waiter.thread);
            waiter.is_woken.set(true);
            Wakeup::wake_any(waiter.wakeup.take());
        });
        woken.count()
    }

    fn remove(
        &self,
        key: K,
        choose: impl FnOnce(&Queue<K, T>) -> Option<usize>,
    ) -> Option<Rc<Waiter<K, T>>> {
        // The table is already borrowed if it is growing, and the allocator unlocks a mutex, and the front
        // end's hook for that calls `wake`.
        let mut queues = self.0.try_borrow_mut().ok()?;
        let queue = queues.get_mut(&key)?;
        let waiter = queue.remove(choose(queue)?);
        if queue.is_empty() {
            queues.remove(&key);
        }
        waiter
    }
}

/// A thread's place in a queue. Dropping it leaves the queue.
pub struct Place<'a, K: Copy + Eq + Hash, T: Labelled> {
    queues: &'a Queues<K, T>,
    waiter: Rc<Waiter<K, T>>,
}

impl<K: Copy + Eq + Hash, T: Labelled> Place<'_, K, T> {
    pub async fn woken(&self) {
        poll_fn(|cx| {
            if self.is_woken() {
                return Poll::Ready(());
            }
            self.waiter.wakeup.set(Some(Wakeup::new(cx)));
            Poll::Pending
        })
        .await;
    }

    pub fn is_woken(&self) -> bool {
        self.waiter.is_woken.get()
    }
}

impl<K: Copy + Eq + Hash, T: Labelled> Drop for Place<'_, K, T> {
    fn drop(&mut self) {
        if !self.is_woken() {
            let is_own = |waiter: &Rc<Waiter<K, T>>| Rc::ptr_eq(waiter, &self.waiter);
            self.queues.remove(self.waiter.key.get(), |queue| queue.iter().position(is_own));
        }
    }
}
