//! The handle to a host, and the operations that change its state.
//!
//! | From | `crash` | `kill` | `restart` |
//! |---|---|---|---|
//! | Running | Down | Killed | Crashes, boots, and starts its programs |
//! | Killed | Down | Killed | Kills again, and starts its programs |
//! | Down | Down | Down | Boots, and starts its programs |
//!
//! A pause is a state of the current life's group of tasks, so each of the three ends it.

use std::io;
use std::panic::Location;
use std::rc::Rc;
use std::sync::Arc;

use twinclock_executor::seam::errors::Contained;
use twinclock_executor::seam::runtime::RuntimeId;
use twinclock_executor::seam::tasks::{Group, SpawnAt};
use twinclock_executor::task::{Builder, Completion, JoinHandle};
use twinclock_executor::time::now;

use crate::attachment::{Attachment, Disturbance, HostId, Stop};
use crate::kernel_faults::KernelFaults;
use crate::processor::{Lag, Processor};
use crate::table::{ClockOffset, Record, State, Table, WHAT};

/// A handle to a simulated host. `sim::net::Host` wraps one, and documents each operation for users.
///
/// Its methods may be called from the runtime's tasks, or from the runtime's thread between runs.
/// Anywhere else they panic.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Host {
    runtime: RuntimeId,
    id: HostId,
}

impl Host {
    /// Adds a host to the current runtime. It is up, and has no programs.
    #[track_caller]
    pub fn add(name: Arc<str>) -> Self {
        Self::with_id(Table::with(|table| table.add(name)))
    }

    /// Returns the current runtime's host with this number, which must be that of an added host.
    #[track_caller]
    pub fn with_id(id: HostId) -> Self {
        Self { runtime: RuntimeId::current(WHAT), id }
    }

    /// Returns the caller's host, or `None` on the root host. Panics outside a runtime, with a message
    /// that says `what` needs one.
    #[track_caller]
    pub fn current(what: &str) -> Option<Self> {
        Group::of_host(what).host().map(Self::with_id)
    }

    /// Returns the runtime that the host belongs to.
    #[inline]
    pub fn runtime(self) -> RuntimeId {
        self.runtime
    }

    /// Returns the host's number.
    #[inline]
    pub fn id(self) -> HostId {
        self.id
    }

    /// Returns the host's name.
    #[track_caller]
    pub fn name(self) -> Arc<str> {
        self.with(|record| record.name.clone())
    }

    /// Returns the tasks of the host's current life, or of its last life if it is down.
    #[track_caller]
    pub fn group(self) -> Group {
        self.with(|record| record.group)
    }

    /// Whether the host is up. A killed or paused host is.
    #[track_caller]
    pub fn is_up(self) -> bool {
        self.with(|record| record.state != State::Down)
    }

    /// Whether the host's programs have been killed, and not started again.
    #[track_caller]
    pub fn is_killed(self) -> bool {
        self.with(|record| record.state == State::Killed)
    }

    /// Whether the host is up and the caller belongs to its current life. This is false for a destructor
    /// that a crash or a kill runs.
    #[track_caller]
    pub fn is_caller_alive(self) -> bool {
        self.with(|record| record.state != State::Down && record.group == Group::of_host(WHAT))
    }

    /// Returns the offset of the host's time of day.
    #[track_caller]
    pub fn clock_offset(self) -> ClockOffset {
        self.with(|record| record.clock_offset)
    }

    /// Sets the offset of the host's time of day, for this life and later ones.
    #[track_caller]
    pub fn set_clock_offset(self, offset: ClockOffset) {
        let group = self.with(|record| {
            record.clock_offset = offset;
            record.group
        });
        group.set_clock_offset(offset);
    }

    /// Has the host's clocks run fast by this much, in this life and later ones. Zero ends that, and sets the time
    /// of day right.
    #[track_caller]
    pub fn set_drift(self, parts_per_million: u32) {
        self.runtime.enter(WHAT, || {
            let (group, drift) = self.with(|record| {
                record.drift = record.drift.with_rate(parts_per_million, now());
                (record.group, record.drift)
            });
            group.set_drift(drift);
        });
    }

    /// Returns the faults of the host's kernel.
    #[track_caller]
    pub fn faults(self) -> Rc<KernelFaults> {
        self.with(|record| record.faults.clone())
    }

    /// Sends a signal to each of the host's programs that can receive one, and returns whether there are any.
    #[track_caller]
    pub fn disturb(self, disturbance: Disturbance) -> bool {
        self.runtime.enter(WHAT, || attachments().any(|it| it.disturb(self.id, disturbance)))
    }

    /// Returns the host's processor.
    #[track_caller]
    pub fn processor(self) -> Rc<Processor> {
        self.with(|Record { processor, name, group, .. }| {
            let new = || {
                let new = Processor::new(name.clone());
                new.set_paused(group.is_paused());
                new
            };
            processor.get_or_insert_with(new).clone()
        })
    }

    /// Sets the faults of the host's processor, for this life and later ones.
    #[track_caller]
    pub fn set_lag(self, lag: Lag) {
        self.runtime.enter(WHAT, || self.processor().set_lag(lag, self.group()));
    }

    /// Tells the processor that a pause begins or ends.
    fn note_pause(self, is_paused: bool) {
        self.with(|record| record.processor.iter().for_each(|it| it.set_paused(is_paused)));
    }

    /// Calls `call` as if from one of the host's tasks. If the host is down afterwards, any tasks that
    /// `call` spawned are cancelled.
    #[track_caller]
    pub fn enter<R>(self, call: impl FnOnce() -> R) -> R {
        self.runtime.enter(WHAT, || {
            let group = self.group();
            let result = group.enter(call);
            if !self.is_up() {
                group.end();
            }
            result
        })
    }

    /// Starts a task on the host.
    #[track_caller]
    pub fn spawn<F: Future + 'static>(self, future: F) -> JoinHandle<F::Output> {
        let site = Location::caller();
        self.enter(|| Builder::new().spawn_at(future, site))
    }

    /// Runs `program` as a background task now, unless the host is down, and again after every restart.
    /// An error from the program fails the run.
    #[track_caller]
    pub fn start<F: Future<Output: Completion<io::Error>> + 'static>(
        self,
        program: impl Fn() -> F + 'static,
    ) {
        let site = Location::caller();
        let program = Contained::new(program);
        let run = Rc::new(move || {
            let future = program();
            let checked = async move {
                if let Err(error) = future.await.into_result() {
                    // Unlike `panic!`, this skips the panic hook, which would report the error twice.
                    std::panic::resume_unwind(Box::new(format!(
                        "a host's program failed: {error}"
                    )));
                }
            };
            Builder::new().background(true).spawn_at(checked, site);
        });
        self.with(|record| record.programs.push(run.clone()));
        if self.is_up() {
            self.enter(|| run());
        }
    }

    /// Cuts the host's power, and drops its tasks.
    #[track_caller]
    pub fn crash(self) {
        self.runtime.enter(WHAT, || {
            if self.is_up() {
                attachments().for_each(|it| it.before_stop(self.id, Stop::Crash));
            }
            self.end_life(Stop::Crash);
        });
    }

    /// Drops the host's tasks, but leaves its kernel running. It does nothing to a host that is down.
    #[track_caller]
    pub fn kill(self) {
        self.runtime.enter(WHAT, || {
            if self.is_up() {
                attachments().for_each(|it| it.before_stop(self.id, Stop::Kill));
                let is_fatal = attachments().any(|it| it.kernel_dies_with_programs(self.id));
                self.end_life(if is_fatal { Stop::Crash } else { Stop::Kill });
            }
        });
    }

    /// Takes steps 2 to 4 of those that [`Attachment`] lists.
    fn end_life(self, stop: Stop) {
        let ended = self.group();
        self.note_pause(false);
        self.with(|record| match stop {
            Stop::Crash => record.state = State::Down,
            Stop::Kill => record.begin_life(self.id, State::Killed),
        });
        attachments().for_each(|it| it.after_stop(self.id, stop));
        ended.end();
    }

    /// Ends the host's current life, and runs the programs of [`start`](Self::start) in a new one. A
    /// killed host keeps its kernel. Any other is crashed first.
    #[track_caller]
    pub fn restart(self) {
        self.runtime.enter(WHAT, || {
            if self.is_killed() {
                self.kill();
                self.with(|record| {
                    // The kill may have taken the host down, if it had been given a guest.
                    if record.state == State::Killed {
                        record.state = State::Running;
                    }
                });
            } else {
                self.crash();
                self.with(|record| record.begin_life(self.id, State::Running));
                attachments().for_each(|it| it.after_boot(self.id));
            }
            let programs = self.with(|record| record.programs.clone());
            self.enter(|| programs.iter().for_each(|run| run()));
        });
    }

    /// Keeps the host's tasks and `at` events from running. It does nothing to a host that is down.
    #[track_caller]
    pub fn pause(self) {
        if self.is_up() {
            self.with_group(Group::pause);
            self.note_pause(true);
        }
    }

    /// Ends a [`pause`](Self::pause).
    #[track_caller]
    pub fn resume(self) {
        self.with_group(Group::resume);
        self.note_pause(false);
    }

    /// Whether the host is paused.
    #[track_caller]
    pub fn is_paused(self) -> bool {
        self.with_group(Group::is_paused)
    }

    #[track_caller]
    fn with<R>(self, work: impl FnOnce(&mut Record) -> R) -> R {
        self.runtime.enter(WHAT, || Table::with(|table| work(table.record(self.id))))
    }

    #[track_caller]
    fn with_group<R>(self, work: fn(Group) -> R) -> R {
        self.runtime.enter(WHAT, || work(self.group()))
    }
}

/// Returns the processor of the caller's host. That of the root host is always healthy, and its calls are free.
#[track_caller]
pub fn current_processor() -> Rc<Processor> {
    Host::current("sim::compute").map_or_else(|| Processor::new("".into()), Host::processor)
}

/// Yields the current runtime's attachments. The table is not borrowed between items.
fn attachments() -> impl Iterator<Item = &'static dyn Attachment> {
    (0..).map_while(|index| Table::with(|table| table.attachments.get(index).copied()))
}
