//! A thread's identity, and what it is waiting for.

use std::cell::{Cell, OnceCell};
use std::future::poll_fn;
use std::pin::pin;
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use twinclock_executor::seam::tasks::{TaskHandle, running_task};
use twinclock_executor::task::AbortHandle;
use twinclock_executor::time::{now, sleep};

use crate::clock::Deadline;
use crate::failure::{Result, require};
use crate::naming::Naming;
use crate::pace::Pace;
use crate::process::Process;
use crate::sharing::{Member, Wake};

/// The simulated time that a thread is charged for spinning.
const CHARGE: Duration = Duration::from_millis(1);

/// The latest call of a thread that has made none.
pub(crate) const NO_CALL: &str = "its start";

/// The size of a thread's name, with its null.
pub const NAME_SIZE: usize = 16;

/// A thread of a process.
#[derive(Debug)]
pub struct Thread {
    /// The thread id. A process's main thread has the process id.
    pub id: i32,
    /// The front end's own unique number for the thread. A process stops its threads in this order.
    pub handle: usize,
    /// The process that the thread belongs to.
    pub process: Rc<Process>,
    pub(crate) member: Rc<Member>,
    pub(crate) latest_call: Cell<&'static str>,
    /// The signals that it has blocked, with signal 1 in the lowest bit.
    pub(crate) signal_mask: Cell<u64>,
    /// The name of the thread that has started it. Reports do not use this.
    inherited_name: OnceCell<[u8; NAME_SIZE]>,
    latest_futex: Cell<usize>,
    pub(crate) pace: Pace,
    pub(crate) naming: Naming,
    /// Whether it is in a wait that [`run_on`](Self::run_on) may end.
    is_charged: Cell<bool>,
}

impl Thread {
    /// Creates a thread, which does not run until it is passed to [`start_thread`](crate::start_thread).
    pub fn new(process: Rc<Process>, id: i32, handle: usize) -> Rc<Self> {
        let (member, latest_futex) = (Member::new(id, process.life.clone()), Cell::new(0));
        process.attributes.nice.borrow_mut().insert(id, 0);
        Rc::new(Self {
            id,
            handle,
            process,
            member,
            latest_call: Cell::new(NO_CALL),
            signal_mask: Cell::new(0),
            inherited_name: OnceCell::new(),
            latest_futex,
            pace: Pace::default(),
            naming: Naming::default(),
            is_charged: Cell::new(false),
        })
    }

    /// Gives a new thread the name, the signal mask and the priority of the thread that has started it.
    pub fn inherit_from(&self, creator: &Self) {
        self.inherited_name.get_or_init(|| creator.name());
        self.signal_mask.set(creator.signal_mask.get());
        let (own, creators) = (&self.process.attributes, &creator.process.attributes);
        for (to, from) in [(&own.nice, &creators.nice), (&own.policies, &creators.policies)] {
            let value = from.borrow().get(&creator.id).copied();
            to.borrow_mut().extend(value.map(|value| (self.id, value)));
        }
    }

    /// Returns whether this is the first thread of its process.
    pub fn is_main(&self) -> bool {
        self.id == self.process.id
    }

    /// Sets the name by which reports refer to the thread.
    pub fn set_name(&self, name: String) {
        self.member.set_name(name);
    }

    /// Returns the name that the program reads, padded with nulls. A main thread begins with its host's name.
    pub fn name(&self) -> [u8; NAME_SIZE] {
        let padded = |name: &str| {
            let (mut bytes, length) = ([0; NAME_SIZE], name.floor_char_boundary(NAME_SIZE - 1));
            bytes[..length].copy_from_slice(&name.as_bytes()[..length]);
            bytes
        };
        let own = self.member.name().map(|name| padded(&name));
        own.or(self.inherited_name.get().copied()).unwrap_or_else(|| padded(&self.process.host))
    }

    /// Describes the thread for a report that has already named its host, as in `thread "worker" (1002)`.
    pub fn label(&self) -> String {
        self.member.label()
    }

    /// Returns the name of the latest call that the thread made. A blocked thread is waiting in that call.
    pub fn latest_call(&self) -> &'static str {
        self.latest_call.get()
    }

    /// Says what a thread that is not running is doing, as in `waits in recv`.
    pub fn describe_wait(&self) -> String {
        match self.latest_call() {
            NO_CALL => "has not run yet".into(),
            call => format!("waits in {call}"),
        }
    }

    /// Returns the address of the latest [`wait_at`](Self::wait_at), or zero if there was none.
    pub fn latest_futex(&self) -> usize {
        self.latest_futex.get()
    }

    /// Lets a little time pass for a thread that spins. [`run_on`](Self::run_on) ends the wait early.
    pub async fn charge(&self) {
        let start = now();
        self.unless_run_on(sleep(CHARGE)).await;
        // The wait lasts longer if the host is paused meanwhile.
        self.process.processor_time.add(self.id, (now() - start).min(CHARGE));
    }

    /// Awaits `wait` and returns `true`, unless [`run_on`](Self::run_on) ends the wait first.
    pub(crate) async fn unless_run_on(&self, wait: impl Future<Output = ()>) -> bool {
        let mut wait = pin!(wait);
        self.is_charged.set(true);
        poll_fn(|cx| if self.is_charged.get() { wait.as_mut().poll(cx) } else { Poll::Ready(()) })
            .await;
        self.is_charged.replace(false)
    }

    fn task(&self) -> Option<AbortHandle> {
        self.process.tasks.borrow().get(&self.handle).cloned()
    }

    /// Returns whether the thread's task is the one that is being polled.
    pub fn is_running(&self) -> bool {
        self.task().zip(running_task()).is_some_and(|(own, running)| own.id() == running.id())
    }

    /// Returns whether the thread waits for nothing but its turn, or the end of a charge, a delay or a stall.
    pub fn is_ready(&self) -> bool {
        self.task().is_some_and(|task| self.is_charged.get() || task.is_woken())
    }

    /// Gives a thread that [is ready](Self::is_ready) its next turn before returning.
    pub fn run_on(&self) {
        self.is_charged.set(false);
        self.task().iter().for_each(TaskHandle::poll_now);
    }

    /// Waits in the futex queue at `address` until the thread is woken. Fails with `ETIMEDOUT` at the deadline.
    ///
    /// `is_own_word` says that no other thread ever waits at this address, as in `std::thread::park`.
    pub async fn wait_at(
        &self,
        address: usize,
        bits: u32,
        is_own_word: bool,
        deadline: Deadline,
    ) -> Result<()> {
        self.latest_futex.set(address);
        self.member.begin_wait(address, self.latest_call(), is_own_word);
        let place = self.process.address_space.enqueue(self.member.clone(), address, bits);
        self.process.deadlines.before(deadline, place.woken()).await;
        self.member.end_wait();
        require(place.is_woken(), libc::ETIMEDOUT)
    }

    /// Wakes up to `count` of the threads that wait at `address` with any of `bits`. Returns how many it woke.
    ///
    /// `is_release` is given the function that such a thread waits in, and returns whether this wake only
    /// releases a lock.
    pub fn wake_at(
        &self,
        address: usize,
        count: usize,
        bits: u32,
        is_release: &dyn Fn(&'static str) -> bool,
    ) -> usize {
        let wake = Wake { waker: &self.member, address, is_release };
        self.process.address_space.wake_for(&wake, count, bits)
    }

    /// Records that the end of its process has stopped the thread before it finished.
    pub fn note_stopped(&self) {
        self.process.address_space.sharing.stopped(&self.member);
    }

    /// Records that the thread's current call uses its host's disk, or creates a socket on its host.
    #[inline]
    pub(crate) fn note_use_of_host(&self) {
        self.process.address_space.sharing.used_host(&self.member, self.latest_call());
    }
}

impl Drop for Thread {
    fn drop(&mut self) {
        self.process.attributes.nice.borrow_mut().remove(&self.id);
        self.process.attributes.policies.borrow_mut().remove(&self.id);
        self.process.processor_time.forget_thread(self.id);
    }
}
