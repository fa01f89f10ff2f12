//! What the other crates may do with a [`Group`] or a [`Tenant`].

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use twinclock_time::Instant;

use crate::base::ids::{Group, Tenant};
use crate::runtime::Core;
use crate::runtime::context::{try_with, with_current};
use crate::state::drift::Drift;
use crate::state::groups::Tenancy;

const WHAT: &str = "a host";

impl Group {
    /// Creates a group for one life of the host with this name and number. Group indices count up
    /// from 1.
    pub fn new(name: Arc<str>, host: usize) -> Self {
        with_current(WHAT, |core| core.groups.add(name, core.current_tenant(), Some(host)))
    }

    /// Returns the caller's group. Outside a runtime, panics with a message that names `what`.
    #[track_caller]
    pub fn current(what: &str) -> Self {
        with_current(what, Core::current_group)
    }

    /// Returns the caller's group if it belongs to a host, and otherwise the root group.
    #[track_caller]
    pub fn of_host(what: &str) -> Self {
        with_current(what, |core| {
            let group = core.current_group();
            if core.groups.host(group).is_some() { group } else { Self::ROOT }
        })
    }

    /// Returns the group's name, or `None` for the root group.
    pub fn name(self) -> Option<Arc<str>> {
        with_current(WHAT, |core| core.groups.name(self))
    }

    /// Returns the number of the group's host, if it belongs to a host.
    pub fn host(self) -> Option<usize> {
        with_current(WHAT, |core| core.groups.host(self))
    }

    /// Returns `true` if the group has been [ended](Self::end), and not [reused](Self::reuse) since.
    #[inline]
    pub fn has_ended(self) -> bool {
        self != Self::ROOT && with_current(WHAT, |core| core.groups.has_ended(self))
    }

    /// Reuses a group that [is unused](Self::is_unused) for a new life of its host.
    pub fn reuse(self) -> Self {
        with_current(WHAT, |core| core.groups.set_ended(self, false));
        self
    }

    /// Calls `call` with this group as the current group.
    pub fn enter<R>(self, call: impl FnOnce() -> R) -> R {
        with_current(WHAT, |core| {
            let _entered = core.groups.enter(Some(self));
            call()
        })
    }

    /// Returns `true` if the group has no task or `at` event, and no call in progress is using it.
    pub fn is_unused(self) -> bool {
        with_current(WHAT, |core| {
            let is_alive = |&task: &_| core.tasks.find(task).is_some();
            core.groups.tasks(self, is_alive).is_empty() && core.groups.is_idle(self)
        })
    }

    /// Sets the offset of the group's time of day, as the amounts by which it is ahead and behind.
    /// The group must not be the root.
    pub fn set_clock_offset(self, offset: (Duration, Duration)) {
        let watchers = with_current(WHAT, |core| core.groups.set_clock_offset(self, offset));
        watchers.iter().for_each(|watcher| self.enter(&**watcher));
    }

    /// Sets how the group's clocks drift. The group must not be the root.
    pub fn set_drift(self, drift: Drift) {
        let watchers = with_current(WHAT, |core| core.groups.set_drift(self, drift));
        watchers.iter().for_each(|watcher| self.enter(&**watcher));
    }

    /// Returns the time since the start of the run, as the monotonic clock of the caller's host has measured it.
    #[inline]
    #[track_caller]
    pub fn monotonic_time() -> Duration {
        with_current(WHAT, |core| {
            let time = core.now() - Instant::ZERO;
            match core.groups.has_drift() {
                true => time + core.groups.drift(core.current_group()).monotonic_gain(core.now()),
                false => time,
            }
        })
    }

    /// Calls `watcher`, inside the group, whenever the group's time of day has been set. The calls end
    /// when the watcher is dropped.
    pub fn watch_clock(self, watcher: &Rc<dyn Fn()>) {
        with_current(WHAT, |core| core.groups.watch_clock(self, Rc::downgrade(watcher)));
    }

    /// Keeps the group's tasks and `at` events from running, until the group is resumed or ended. The
    /// group must not be the root.
    pub fn pause(self) {
        with_current(WHAT, |core| core.pause_group(self));
    }

    /// Resumes the group. The work that came due during the pause runs first.
    pub fn resume(self) {
        with_current(WHAT, |core| core.resume_group(self));
    }

    /// Returns `true` if the group is paused.
    pub fn is_paused(self) -> bool {
        with_current(WHAT, |core| core.pauses.has(self))
    }

    /// Makes each turn of the group's tasks as late as `delay` says, unless they are delayed already. The
    /// threads of processes are not affected. `delay` may draw random numbers, but must not run user code.
    pub fn delay_turns(self, delay: Rc<dyn Fn() -> Duration>) {
        with_current(WHAT, |core| core.delay_turns(self, delay));
    }

    /// Lets each delayed task run now, if `is_over` accepts the time at which it was to run.
    pub fn cut_turn_delays_short(self, is_over: impl Fn(Instant) -> bool) {
        with_current(WHAT, |core| core.cut_turn_delays_short(self, is_over));
    }

    /// Undoes [`delay_turns`](Self::delay_turns), and lets all delayed tasks run now.
    pub fn end_turn_delays(self) {
        with_current(WHAT, |core| core.end_turn_delays(self));
    }

    /// Drops the group's tasks, in the order in which they were spawned, and then its `at` events. A
    /// task that is being polled is dropped when that poll ends, together with any tasks and events
    /// that it creates until then. The group must not be the root.
    pub fn end(self) {
        with_current(WHAT, |core| core.end_group(self));
    }
}

impl Tenant {
    /// Adds a tenant whose random streams are derived from the seed and `name`, and returns the group
    /// in which to start its tasks. Tenant indices count up from 1.
    ///
    /// `is_packed` means that the parallel engine chose which other tenants share the runtime. The
    /// tenant must then not use anything that a runtime has only one of.
    pub fn admit(name: Arc<str>, is_packed: bool) -> Group {
        with_current("an entity", |core| {
            let tenant = core.streams.add_tenant(core.seed.get(), &name);
            core.groups.set_tenancy(if is_packed { Tenancy::Packed } else { Tenancy::Alone });
            core.groups.add(name, tenant, None)
        })
    }

    /// Returns the caller's tenant. Outside a runtime, panics with a message that names `what`.
    #[inline]
    #[track_caller]
    pub fn current(what: &str) -> Self {
        with_current(what, Core::current_tenant)
    }

    /// Returns `true` if the caller shares its runtime with tenants that the parallel engine chose.
    pub fn is_packed() -> bool {
        try_with(|core| core.is_some_and(|core| core.groups.tenancy() == Tenancy::Packed))
    }
}
