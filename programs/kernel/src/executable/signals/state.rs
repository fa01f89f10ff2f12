//! What a process and its threads keep about signals, and which thread takes a signal.
//!
//! A thread looks at nothing here until its flag `is_due` is set, which is Linux's `TIF_SIGPENDING`. The invariants:
//!
//! - While a signal is pending that some thread could take, at least one such thread is due.
//! - While the process is stopped or doomed, every thread is due.
//! - A thread may be due with nothing to take, since another thread can take a signal of the process first.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ops::Deref;
use std::rc::{Rc, Weak};
use std::task::Context;

use libc::{SIG_DFL, SIG_IGN, SIGCHLD, SIGCONT, SIGKILL};
use twinclock_executor::seam::waits::Wakeup;

use super::action::{Action, DUMPS, Effect, SIGNALS, STOPS, Set, UNBLOCKABLE, only};
use super::info::Info;
use super::pending::{Pending, Queued};
use super::stack::Stack;
use super::timers::{Name, Timers};
use crate::file::{IN, Watchers};

/// The signal state that a process's threads share. Clones refer to the same state.
#[derive(Clone, Default)]
pub struct ProcessSignals(Rc<Shared>);

#[derive(Default)]
pub struct Shared {
    /// The actions that have been set, by signal.
    actions: RefCell<BTreeMap<i32, Action>>,
    pending: Pending,
    /// The threads that have not ended, with the oldest first.
    threads: RefCell<Vec<Weak<Own>>>,
    /// The signal that the process ends with as soon as any of its threads has a turn.
    doom: Cell<Option<i32>>,
    /// While the process is stopped, this has the function that reports when it is continued.
    on_continue: RefCell<Option<Box<dyn FnOnce()>>>,
    pub(super) timers: Timers,
    /// Those of each `signalfd` that the process has looked at.
    watchers: RefCell<Vec<Weak<Watchers>>>,
}

/// The signal state of one thread. Clones refer to the same state.
#[derive(Clone)]
pub struct ThreadSignals(Rc<Own>);

pub struct Own {
    is_due: Cell<bool>,
    wakeup: Cell<Option<Wakeup>>,
    id: i32,
    pub(super) process: ProcessSignals,
    mask: Cell<Set>,
    /// The mask to go back to after a call that waits with a mask of its own, such as `ppoll`.
    pub(super) saved_mask: Cell<Option<Set>>,
    /// The signals that it waits for in `sigtimedwait`.
    awaited: Cell<Set>,
    pending: Pending,
    pub(super) stack: Cell<Stack>,
}

impl Deref for ProcessSignals {
    type Target = Shared;

    #[inline]
    fn deref(&self) -> &Shared {
        &self.0
    }
}

impl Deref for ThreadSignals {
    type Target = Own;

    #[inline]
    fn deref(&self) -> &Own {
        &self.0
    }
}

impl Shared {
    /// Returns the state of a child, which inherits only the actions.
    pub fn fork(&self) -> ProcessSignals {
        ProcessSignals(Rc::new(Self { actions: self.actions.clone(), ..Self::default() }))
    }

    /// Forgets what refers to the old program, when `thread` has called `execve`.
    pub fn exec(&self, thread: &ThreadSignals) {
        self.clear_handlers();
        self.timers.delete_from(Name::Posix(0));
        self.each_queue(|queue| queue.discard_if(|it| it.info.code == libc::SI_TIMER));
        thread.stack.take();
    }

    /// Gives each signal that is not ignored its default action.
    pub fn clear_handlers(&self) {
        self.actions.borrow_mut().retain(|_, action| {
            *action = Action { handler: action.handler, ..Action::default() };
            action.handler == SIG_IGN
        });
    }

    /// Called when the process has ended. Signals that are sent to it afterwards have no effect.
    pub fn end(&self) {
        self.doom.set(Some(SIGKILL));
        self.threads.take();
        self.on_continue.take();
        self.timers.delete_from(Name::Interval(0));
    }

    pub(super) fn action(&self, signal: i32) -> Action {
        self.actions.borrow().get(&signal).copied().unwrap_or_default()
    }

    pub(super) fn set_action(&self, signal: i32, action: Action) {
        self.actions.borrow_mut().insert(signal, action);
        if action.effect(signal) == Effect::Nothing {
            self.each_queue(|queue| queue.discard(only(signal)));
        }
    }

    /// Gives a signal its default action, but keeps its flags and leaves it pending.
    pub(super) fn reset_handler(&self, signal: i32) {
        self.actions.borrow_mut().entry(signal).and_modify(|action| action.handler = SIG_DFL);
    }

    /// Returns whether the action for a signal is `SIG_IGN`.
    pub fn ignores(&self, signal: i32) -> bool {
        self.action(signal).handler == SIG_IGN
    }

    /// Returns whether the process handles signals as Go's runtime does, which preempts with `SIGURG` on a stack of its own.
    pub fn look_like_go(&self) -> bool {
        let action = self.action(libc::SIGURG);
        action.has(libc::SA_ONSTACK) && action.has(libc::SA_SIGINFO)
    }

    /// Returns whether children that end leave no zombie.
    pub fn reaps_children(&self) -> bool {
        self.ignores(SIGCHLD) || self.action(SIGCHLD).has(libc::SA_NOCLDWAIT)
    }

    /// Returns the sets of the signals that are pending for the process, that it ignores and that it catches.
    pub fn summary(&self) -> [Set; 3] {
        let all = |test: fn(usize) -> bool| {
            SIGNALS.filter(|&it| test(self.action(it).handler)).map(only).sum()
        };
        [self.pending.set(), all(|handler| handler == SIG_IGN), all(|handler| handler > SIG_IGN)]
    }

    pub fn is_stopped(&self) -> bool {
        self.on_continue.borrow().is_some()
    }

    pub(super) fn doom(&self) -> Option<i32> {
        self.doom.get()
    }

    fn threads(&self) -> Vec<Rc<Own>> {
        self.threads.borrow().iter().filter_map(Weak::upgrade).collect()
    }

    fn first_thread(&self, test: impl Fn(&Own) -> bool) -> Option<Rc<Own>> {
        self.threads.borrow().iter().filter_map(Weak::upgrade).find(|it| test(it))
    }

    /// Returns how many signals are queued for the process and for its threads.
    pub(super) fn queued(&self) -> usize {
        let mut count = 0;
        self.each_queue(|queue| count += queue.count());
        count
    }

    fn each_queue(&self, mut visit: impl FnMut(&Pending)) {
        visit(&self.pending);
        self.threads().iter().for_each(|thread| visit(&thread.pending));
    }

    /// Has a `signalfd` notified of each signal from now on.
    pub(super) fn watch(&self, watchers: &Rc<Watchers>) {
        let mut all = self.watchers.borrow_mut();
        if !all.iter().any(|it| it.as_ptr() == Rc::as_ptr(watchers)) {
            all.retain(|it| it.strong_count() > 0);
            all.push(Rc::downgrade(watchers));
        }
    }

    /// Sends a signal to the process. Its number must be from 1 to 64.
    pub fn send(&self, info: Info) {
        self.post(None, Queued { info, source: None });
    }

    /// Sends a signal to one thread, or else to the process.
    fn post(&self, target: Option<&Own>, new: Queued) {
        let signal = new.info.signal;
        let Some(main) = self.first_thread(|_| self.doom().is_none()) else { return };
        if only(signal) & STOPS != 0 {
            self.each_queue(|queue| queue.discard(only(SIGCONT)));
        } else if signal == SIGCONT {
            self.resume();
        }
        // A blocked signal is kept, since its action may change before it is unblocked.
        let effect = self.action(signal).effect(signal);
        if effect == Effect::Nothing && !target.unwrap_or(&main).blocks(signal) {
            return new.discard();
        }
        if !target.map_or(&self.pending, |thread| &thread.pending).add(new) {
            return;
        }
        let watchers = self.watchers.borrow().clone();
        watchers.iter().filter_map(Weak::upgrade).for_each(|it| it.notify(IN));
        let taker = match target {
            Some(thread) => self.first_thread(|it| it.id == thread.id && it.wants(signal)),
            None => self.first_thread(|it| it.wants(signal)),
        };
        let Some(taker) = taker.filter(|_| !self.is_stopped() || signal == SIGKILL) else { return };
        if effect == Effect::End && only(signal) & DUMPS == 0 && !taker.blocks(signal) {
            self.doom.set(Some(signal));
            self.alert_all();
        } else {
            taker.alert();
        }
    }

    fn alert_all(&self) {
        self.threads().iter().for_each(|thread| thread.alert());
    }

    /// Stops every thread before it next runs.
    pub(super) fn stop(&self, on_continue: impl FnOnce() + 'static) {
        self.on_continue.replace(Some(Box::new(on_continue)));
        self.alert_all();
    }

    fn resume(&self) {
        self.each_queue(|queue| queue.discard(STOPS));
        if let Some(on_continue) = self.on_continue.take() {
            self.alert_all();
            on_continue();
        }
    }

    /// Finds other threads for the pending signals in `set`, which one thread will no longer take.
    fn hand_on(&self, set: Set) {
        let left = self.pending.set() & set;
        if left != 0 {
            for signal in SIGNALS.filter(|&it| left & only(it) != 0) {
                self.first_thread(|it| it.wants(signal)).inspect(|it| it.alert());
            }
        }
    }
}

impl ProcessSignals {
    /// Returns a function that sends a signal to the thread with this id, or else to the process. It does not keep
    /// either alive.
    pub(super) fn sender(&self, thread: Option<i32>) -> Box<dyn Fn(Queued)> {
        let process = Rc::downgrade(&self.0);
        Box::new(move |new| {
            let Some(process) = process.upgrade() else { return };
            match thread.map(|id| process.first_thread(|it| it.id == id)) {
                Some(None) => {}
                target => process.post(target.flatten().as_deref(), new),
            }
        })
    }
}

/// Marks a thread as waiting in `sigtimedwait`, until it is dropped.
pub struct Awaiting<'a>(&'a Own);

impl Drop for Awaiting<'_> {
    fn drop(&mut self) {
        let Self(thread) = self;
        thread.process.hand_on(thread.awaited.take() & thread.mask());
    }
}

impl ThreadSignals {
    /// Adds a thread that blocks no signal to a process.
    pub fn new(process: &ProcessSignals, id: i32) -> Self {
        let own = Rc::new(Own {
            is_due: Cell::new(true),
            wakeup: Cell::new(None),
            id,
            process: process.clone(),
            mask: Cell::new(0),
            saved_mask: Cell::new(None),
            awaited: Cell::new(0),
            pending: Pending::default(),
            stack: Cell::default(),
        });
        process.threads.borrow_mut().push(Rc::downgrade(&own));
        Self(own)
    }

    /// Adds a thread with its creator's mask. A child of `fork` or `vfork` keeps the alternate stack too.
    pub fn inherit(process: &ProcessSignals, id: i32, creator: &Self, keeps_stack: bool) -> Self {
        let new = Self::new(process, id);
        new.mask.set(creator.mask());
        if keeps_stack {
            new.stack.set(creator.stack.get());
        }
        new
    }
}

impl Own {
    /// Called when the thread has ended.
    pub fn leave(&self) {
        self.process.threads.borrow_mut().retain(|it| !std::ptr::eq(it.as_ptr(), self));
        self.process.hand_on(!self.mask());
    }

    /// Sends a signal to the thread. Its number must be from 1 to 64.
    pub fn send(&self, info: Info) {
        self.process.post(Some(self), Queued { info, source: None });
    }

    /// Sends a signal that the thread cannot go on without. If it is blocked or ignored, it ends the process.
    pub fn force(&self, info: Info) {
        if self.blocks(info.signal) || self.process.ignores(info.signal) {
            self.process.reset_handler(info.signal);
            self.set_mask(self.mask() & !only(info.signal));
        }
        self.send(info);
    }

    /// Returns whether the thread must look at its signals before it runs on.
    #[inline]
    pub fn is_due(&self) -> bool {
        self.is_due.get()
    }

    /// Has the task of `cx` woken when the thread is next alerted.
    #[inline]
    pub(super) fn register(&self, cx: &Context<'_>) {
        self.wakeup.set(Some(Wakeup::new(cx)));
    }

    /// Undoes [`register`](Self::register).
    #[inline]
    pub(super) fn unregister(&self) {
        self.wakeup.take();
    }

    fn alert(&self) {
        self.is_due.set(true);
        Wakeup::wake_any(self.wakeup.take());
    }

    /// Works out whether the thread is due, and returns that.
    pub(super) fn refresh(&self) -> bool {
        let is_forced = self.process.doom().is_some() || self.process.is_stopped();
        self.is_due.set(is_forced || self.all_pending() & !self.mask() != 0);
        self.is_due()
    }

    pub fn mask(&self) -> Set {
        self.mask.get()
    }

    pub fn set_mask(&self, mask: Set) {
        let old = self.mask.replace(mask & !UNBLOCKABLE);
        if self.is_due() {
            self.process.hand_on(self.mask() & !old);
        }
        self.refresh();
    }

    /// Sets a mask that lasts until the current call returns, or until a handler that interrupts it returns.
    pub(super) fn set_mask_for_call(&self, mask: Set) {
        self.saved_mask.set(Some(self.mask()));
        self.set_mask(mask);
    }

    /// Undoes [`set_mask_for_call`](Self::set_mask_for_call), and returns whether there was anything to undo.
    #[inline]
    pub(super) fn restore_mask(&self) -> bool {
        self.saved_mask.take().map(|mask| self.set_mask(mask)).is_some()
    }

    /// Has the thread alerted for the signals in `set`, even if it blocks them.
    pub(super) fn await_any(&self, set: Set) -> Awaiting<'_> {
        self.awaited.set(set);
        Awaiting(self)
    }

    pub fn blocks(&self, signal: i32) -> bool {
        self.mask() & only(signal) != 0
    }

    fn wants(&self, signal: i32) -> bool {
        (!self.mask() | self.awaited.get()) & only(signal) != 0
    }

    /// Returns the signals that are pending for this thread alone.
    pub fn own_pending(&self) -> Set {
        self.pending.set()
    }

    /// Returns the signals that are pending for the thread or for its process.
    pub(super) fn all_pending(&self) -> Set {
        self.pending.set() | self.process.pending.set()
    }

    /// Returns the number of the signal that [`take`](Self::take) would take.
    pub(super) fn next(&self, wanted: Set) -> Option<i32> {
        self.pending.next(wanted).or_else(|| self.process.pending.next(wanted))
    }

    /// Takes one of the signals in `wanted`. The thread's own come before those of its process.
    pub(super) fn take(&self, wanted: Set) -> Option<Info> {
        self.pending.take(wanted).or_else(|| self.process.pending.take(wanted))
    }
}
