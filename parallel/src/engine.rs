//! Running a model: from its plan, through its workers, to its outcome.

use std::fmt;
use std::rc::Rc;
use std::sync::{Arc, Mutex, OnceLock};

use twinclock_executor::seam::errors::{MakeError, MakeKind};
use twinclock_executor::time::Instant;
use twinclock_executor::{Clock, Config, Error, ErrorKind, Executor};
use twinclock_io::LiveConfig;

use crate::common::mailbox::Mailbox;
use crate::common::team;
use crate::conservative::barrier::Barrier;
use crate::conservative::plan::{Plan, digest};
use crate::conservative::ranks::{self, Border, Stage, Transport};
use crate::conservative::round::{Goal, Referee};
use crate::conservative::worker::{Crew, work};
use crate::entities::model::Model;
use crate::entities::outcome::{Outcome, Remains};

/// A worker gives way this many times, for about 200 µs, before it sleeps at a barrier.
const PATIENCE: u32 = 1000;

/// More threads than this are surely a mistake.
const MOST_WORKERS: usize = 4096;

/// The settings of an engine. `sim::Builder` documents each.
#[derive(Clone, Debug)]
pub struct Settings {
    /// Those of each timeline.
    pub config: Config,
    /// Whether emulated entities are pinned to the wall clock.
    pub clock: Clock,
    /// How they are.
    pub live: LiveConfig,
    /// The threads of each process, or `None` for the default.
    pub workers: Option<usize>,
}

/// Runs models on many threads and, under `mpirun`, in many processes. It comes from
/// `Builder::build_parallel`, and may run any number of models, one after another.
///
/// A model's results are the same for any number of workers or ranks, and for any placement.
///
/// # Panics
///
/// The methods that run a model panic inside a runtime.
pub struct Engine {
    pub(crate) settings: Settings,
    pub(crate) workers: usize,
    transport: Option<Rc<dyn Transport>>,
}

impl Settings {
    /// Makes the engine, and joins the MPI job if there is one.
    pub fn build(self) -> Result<Engine, ErrorKind> {
        if let Some(workers) = self.workers.filter(|it| !(1..=MOST_WORKERS).contains(it)) {
            return Err(ErrorKind::setting(
                "workers",
                workers,
                format!("give 1 to {MOST_WORKERS}"),
            ));
        }
        #[cfg(feature = "mpi")]
        let transport = crate::conservative::ranks::mpi::join()?.filter(|job| job.ranks() > 1);
        #[cfg(not(feature = "mpi"))]
        let transport = None;
        // Ranks may share a machine, or be on machines of different sizes.
        let cores = std::thread::available_parallelism().ok().filter(|_| transport.is_none());
        let workers = self.workers.unwrap_or(cores.map_or(1, usize::from));
        Ok(Engine { settings: self, workers, transport })
    }
}

impl Engine {
    /// Runs until only background tasks and their timers remain, and to the end of that instant.
    /// A message on its way does not keep a run going, but the task that waits for it does.
    #[track_caller]
    pub fn run(&self, model: Model) -> Result<Outcome, Error> {
        self.run_to(model, Goal::Quiet)
    }

    /// Runs all that is due up to and including `end`, whoever still waits. With [`Instant::MAX`],
    /// it runs until no event or message is pending and no input is awaited.
    #[track_caller]
    pub fn run_until(&self, model: Model, end: Instant) -> Result<Outcome, Error> {
        self.run_to(model, Goal::Time(end))
    }

    /// The number of this process in its MPI job, or 0 if there is none.
    pub fn rank(&self) -> usize {
        self.transport.as_ref().map_or(0, |it| it.rank())
    }

    /// How many processes the MPI job has, or 1 if there is none.
    pub fn ranks(&self) -> usize {
        self.transport.as_ref().map_or(1, |it| it.ranks())
    }

    /// How many workers each process has.
    pub fn workers(&self) -> usize {
        self.workers
    }

    /// An engine that leaves MPI aside.
    pub(crate) fn on_threads(settings: Settings, workers: usize) -> Self {
        Self { settings, workers, transport: None }
    }

    pub(crate) fn refusal(&self, kind: ErrorKind) -> Error {
        Error::at(kind, Instant::ZERO, self.settings.config.seed)
    }

    #[track_caller]
    fn run_to(&self, mut model: Model, goal: Goal) -> Result<Outcome, Error> {
        Executor::assert_outside();
        let transport = self.transport.as_deref();
        let plan = self.plan(&mut model, goal, transport).map_err(|kind| self.refusal(kind))?;
        let plan = Arc::new(plan);
        transport.inspect(|it| it.stage().set(Stage::Running));
        let mut remains =
            self.work(model, &plan, goal, transport).map_err(|it| self.refusal(it))?;
        let cause = remains.take_cause(&self.settings);
        match transport {
            None => cause.map_or(Ok(()), |cause| Err(cause.error))?,
            Some(transport) => {
                let seed = self.settings.config.seed;
                let concluded = ranks::conclude(transport, &plan, &mut remains, cause, seed);
                transport.stage().set(Stage::Between);
                concluded?;
            }
        }
        Ok(Outcome::new(plan, remains))
    }

    /// Checks and places the model, and makes sure that every rank has the same.
    fn plan(
        &self,
        model: &mut Model,
        goal: Goal,
        transport: Option<&dyn Transport>,
    ) -> Result<Plan, ErrorKind> {
        let plan = Plan::new(model, transport.map_or(1, |it| it.ranks()), self.workers);
        let Some(transport) = transport else { return plan.map_err(ErrorKind::wiring) };
        let Settings { config, clock, live, .. } = &self.settings;
        let limits = (config.time_limit, config.livelock_limit, goal);
        let settings = digest([(config.seed, clock, live.speed.to_bits(), self.workers, limits)]);
        let digests = |plan: &Plan| [settings, plan.digests[0], plan.digests[1], plan.digests[2]];
        let own = plan.as_ref().map(digests).map_err(|problem| format!("bad wiring: {problem}"));
        let greetings = ranks::greet(transport, &Some(own));
        let plan = plan.map_err(ErrorKind::wiring)?;
        ranks::check_greetings(&greetings, digests(&plan)).map(|()| plan)
    }

    /// Has this process's workers do their part.
    fn work(
        &self,
        mut model: Model,
        plan: &Arc<Plan>,
        goal: Goal,
        transport: Option<&dyn Transport>,
    ) -> Result<Remains, ErrorKind> {
        let (workers, config) = (self.workers, &self.settings.config);
        let patience = config.livelock_limit_for(plan.entities.len());
        let crew = Crew {
            settings: &self.settings,
            plan: plan.clone(),
            referee: Referee::new(goal, plan.lookahead, config.time_limit, patience),
            end: if let Goal::Time(end) = goal { end } else { Instant::MAX }.min(config.time_limit),
            first_worker: transport.map_or(0, |it| it.rank()) * workers,
            barrier: Barrier::new(workers, PATIENCE),
            mailboxes: (0..workers).map(|_| Mailbox::new()).collect(),
            border: transport.map(|it| Border::new(it.ranks(), workers)),
            anchor: OnceLock::new(),
        };
        let mut bodies_of = |timeline: usize| {
            let entities = plan.timelines[timeline].entities.iter();
            entities.filter_map(|&entity| model.bodies[entity].take()).collect()
        };
        let share =
            |index| plan.timelines_of(crew.first_worker + index).map(&mut bodies_of).collect();
        let shares: Vec<Mutex<Vec<_>>> = (0..workers).map(share).map(Mutex::new).collect();
        drop(model);
        let share =
            |index: usize| std::mem::take(&mut *shares[index].lock().expect("it is locked once"));
        let remains = team::run(
            workers,
            || work(&crew, 0, share(0), transport),
            |index| work(&crew, index, share(index), None),
            || crew.barrier.break_up(),
        )?;
        Ok(remains
            .into_iter()
            .flatten()
            .reduce(Remains::join)
            .expect("only a panic breaks the barrier"))
    }
}

impl fmt::Debug for Engine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut shown = f.debug_struct("Engine");
        shown.field("workers", &self.workers).field("ranks", &self.ranks()).finish_non_exhaustive()
    }
}
