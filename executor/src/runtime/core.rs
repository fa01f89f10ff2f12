//! [`Core`], which holds all parts of a runtime's state, and the queries that involve several parts.

use std::rc::Rc;

use twinclock_time::Instant;

use super::driver::Driver;
use crate::base::config::Config;
use crate::base::error::{Error, ErrorKind, TaskInfo};
use crate::base::ids::{Group, RuntimeId, Tenant};
use crate::state::blocks::BlockPool;
use crate::state::entries::Entries;
use crate::state::events::{Events, Subject};
use crate::state::extensions::Extensions;
use crate::state::groups::{Groups, Tenancy};
use crate::state::inputs::Inputs;
use crate::state::jobs::Jobs;
use crate::state::meter::Meter;
use crate::state::observers::{Observers, Step};
use crate::state::pauses::Pauses;
use crate::state::running::Running;
use crate::state::schedule::Schedule;
use crate::state::status::Status;
use crate::state::streams::Streams;
use crate::state::tasks::Tasks;
use crate::state::turn_delays::TurnDelays;

/// One runtime. It only combines the parts: each part keeps its fields private, and states its
/// invariants at the top of its file.
pub(crate) struct Core {
    // Fixed when the runtime is created.
    pub id: RuntimeId,
    pub config: Config,
    /// `None` on the virtual clock.
    pub driver: Option<Rc<dyn Driver>>,

    // The pending work.
    pub events: Events,
    pub tasks: Tasks,
    pub groups: Groups,
    pub pauses: Pauses,
    pub turn_delays: TurnDelays,
    pub schedule: Schedule,
    pub(super) blocks: BlockPool,
    pub(super) jobs: Jobs,
    pub(super) inputs: Inputs,

    // The progress of the run.
    pub running: Running,
    pub status: Status,
    pub meter: Meter,
    pub observers: Observers,
    pub(super) entries: Entries,

    // State that is kept for the model.
    pub streams: Streams,
    /// The run's seed. It is the one in `config`, unless the end of a test's set-up has replaced it.
    pub seed: std::cell::Cell<u64>,
    pub extensions: Extensions,
}

impl Core {
    pub(super) fn new(config: Config, driver: Option<Rc<dyn Driver>>) -> Self {
        Self {
            id: RuntimeId::unique(),
            events: Events::new(config.queue),
            tasks: Tasks::default(),
            groups: Groups::default(),
            pauses: Pauses::default(),
            turn_delays: TurnDelays::default(),
            schedule: Schedule::default(),
            blocks: BlockPool::new(),
            jobs: Jobs::default(),
            inputs: Inputs::new(driver.as_ref().map(|driver| driver.unparker())),
            running: Running::default(),
            status: Status::default(),
            meter: Meter::default(),
            observers: Observers::default(),
            entries: Entries::default(),
            seed: config.seed.into(),
            streams: Streams::new(config.seed),
            extensions: Extensions::default(),
            config,
            driver,
        }
    }

    #[inline]
    pub fn now(&self) -> Instant {
        self.events.now()
    }

    /// Returns the pool to which a `JoinHandle` in this runtime returns its task's memory.
    #[inline]
    pub fn blocks(&self) -> &BlockPool {
        &self.blocks
    }

    pub fn error(&self, kind: ErrorKind) -> Error {
        Error::new(kind, self.now(), self.seed.get())
    }

    #[inline(always)]
    pub fn current_group(&self) -> Group {
        if self.groups.is_only_root() {
            return Group::ROOT;
        }
        let of_task = || Some(self.tasks.get(self.running.task()?)?.group());
        self.groups.entered().or_else(of_task).unwrap_or(Group::ROOT)
    }

    #[inline]
    pub fn current_tenant(&self) -> Tenant {
        if self.groups.tenancy() == Tenancy::None {
            return Tenant::default();
        }
        // Only network events run outside every tenant's group. They are charged to the first entity.
        self.groups.tenant(self.current_group()).unwrap_or(Tenant(1))
    }

    /// Returns the description of an event's subject, for errors and traces.
    pub fn describe(&self, subject: Subject) -> Option<TaskInfo> {
        match subject {
            Subject::AtEvent(site) => Some(TaskInfo::at_event(site)),
            _ => Some(self.tasks.of_subject(subject)?.info(&self.groups)),
        }
    }

    /// Returns the subject of the next event that is due.
    pub fn next_subject(&self) -> Subject {
        self.events.peek().map_or(Subject::Unknown, |event| self.events.subject(event))
    }

    /// Reports a step to the observers, if there are any.
    #[inline(always)]
    pub fn observe(&self, step: impl FnOnce() -> Step) {
        if self.observers.has_any() {
            self.observers.tell(self.now(), step());
        }
    }
}
