//! One runtime and its entities: a logical process.
//!
//! At each instant, all of its messages are delivered first, in the order of their keys. The tasks
//! that they wake thus run behind the timers of that instant, wherever the senders are.

use std::cell::RefCell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::rc::Rc;
use std::time::{Duration, Instant as WallInstant};

use twinclock_executor::seam::errors::MakeError;
use twinclock_executor::seam::runtime::RuntimeId;
use twinclock_executor::seam::stepping::{Prepared, Stepper};
use twinclock_executor::seam::tasks::{SpawnAt, Tenant};
use twinclock_executor::seam::waits::Wakeup;
use twinclock_executor::time::Instant;
use twinclock_executor::{Clock, Error, ErrorKind, Executor, task};
use twinclock_io::seam::Pinned;

use crate::conservative::plan::Plan;
use crate::conservative::ranks::codec::Value;
use crate::conservative::round::Window;
use crate::conservative::router::Post;
use crate::conservative::time_slice::Watch;
use crate::engine::Settings;
use crate::entities::model::Body;
use crate::entities::outcome::Remains;

pub(crate) struct Timeline {
    /// Its number in the plan, and among its worker's.
    index: u32,
    local: usize,
    executor: Executor,
    pub emulation: Option<Emulation>,
    answers: Rc<RefCell<Vec<(usize, Value)>>>,
    delivered: u64,
    /// The events of its last visit.
    last_batch: u64,
    /// From how many events a visit it pays to fetch the whole timeline into the cache first.
    crowd: u64,
    pub status: Status,
    pub failures: Vec<Error>,
}

/// What a timeline was like when it was last left.
#[derive(Clone, Copy, Default)]
pub(crate) struct Status {
    /// Its next event. Messages and checks for input do not count.
    pub next: Instant,
    pub latest: Instant,
    pub has_foreground: bool,
    /// The last instant that began with foreground work here.
    pub foreground_until: Instant,
    pub expects_input: bool,
    pub last_foreground: u64,
    /// It has failed in a way that it cannot get past.
    pub is_dead: bool,
}

/// The wall clock's hold on a timeline.
pub(crate) struct Emulation {
    pub clock: Pinned,
    /// Half of the responsiveness. The rest is left for late wake-ups and for handling the input.
    period: Duration,
    /// The check-input event. It keeps the window, and so the stamp of input, near the wall clock.
    pub check: Instant,
}

impl Emulation {
    /// Takes input, and sets the next check. That is no later than `end`, so a run lasts until then.
    fn check_input(&mut self, wall: WallInstant, end: Instant) -> Result<(), ErrorKind> {
        let next = self.clock.reading(wall.checked_add(self.period).unwrap_or(wall));
        let next = next.map_or(Instant::MAX, |it| it.max(self.check + Duration::from_nanos(1)));
        self.check = if self.check < end && next != Instant::MAX { next.min(end) } else { next };
        self.clock.look()
    }
}

impl Timeline {
    /// Makes the runtime, and builds its entities.
    pub fn new(
        (index, local): (usize, usize),
        plan: &Plan,
        settings: &Settings,
        bodies: Vec<Body>,
    ) -> Result<Self, ErrorKind> {
        let placed = &plan.timelines[index];
        let demands = placed.entities.iter().filter_map(|&it| plan.entities[it].responsiveness);
        let config = settings.config.clone();
        let (executor, emulation) = match demands.min().filter(|_| settings.clock == Clock::Real) {
            None => (Executor::new(config, None), None),
            Some(responsiveness) => {
                let (executor, clock) = Pinned::executor(config, &settings.live)?;
                let period = (responsiveness / 2).min(Duration::from_secs(3600));
                (executor, Some(Emulation { clock, period, check: Instant::ZERO }))
            }
        };
        let (answers, status, failures) = Default::default();
        let index = index as u32;
        // Timelines stay in the cache anyway, unless a worker has many.
        let is_one_of_many = plan.timelines_of(placed.worker).len() > 4 && !placed.is_isolated;
        let crowd = if is_one_of_many { placed.entities.len() as u64 } else { u64::MAX };
        let mut timeline = Self {
            index,
            local,
            executor,
            emulation,
            answers,
            delivered: 0,
            last_batch: 0,
            crowd,
            status,
            failures,
        };
        timeline.visit(Instant::ZERO, |this, _| {
            for (&entity, Body { build, site, .. }) in placed.entities.iter().zip(bodies) {
                let answers = this.answers.clone();
                Tenant::admit(plan.entities[entity].name.clone(), !placed.is_isolated).enter(
                    || {
                        let built = catch_unwind(AssertUnwindSafe(build));
                        let main = async move {
                            let answer =
                                built.unwrap_or_else(|payload| resume_unwind(payload)).await;
                            answers.borrow_mut().push((entity, answer));
                        };
                        task::Builder::new().name("main").spawn_at(main, site);
                    },
                );
            }
            Ok(())
        });
        Ok(timeline)
    }

    /// Does `work` inside the runtime, with the clock at `first` or later, and notes how it is left.
    fn visit(
        &mut self,
        first: Instant,
        work: impl FnOnce(&mut Visit<'_>, Stepper<'_>) -> Result<(), ErrorKind>,
    ) {
        let Self {
            index, local, executor, emulation, answers, delivered, status, failures, ..
        } = self;
        executor.stepping(|stepper| {
            Post::with(|post| post.running = RuntimeId::try_current().map(|id| (*index, id)));
            stepper.skip_to(first);
            let emulation = emulation.as_mut();
            let mut visit = Visit { local: *local, emulation, answers, delivered, status };
            let mut result = work(&mut visit, stepper);
            while let Err(kind) = result.and_then(|()| stepper.attend()) {
                status.is_dead |= !matches!(kind, ErrorKind::Panic { .. } | ErrorKind::Stopped);
                failures.push(Error::here(kind));
                result = Ok(());
            }
            status.next = stepper.next_event();
            status.has_foreground = stepper.has_foreground();
            status.expects_input = stepper.expects_input();
            status.last_foreground = stepper.last_foreground();
            Post::with(|post| post.running = None);
        });
    }

    /// Takes outside input and orders, without running any event.
    pub fn attend(&mut self, window: &Window) {
        self.visit(window.first, |this, _| {
            this.emulation.as_ref().map_or(Ok(()), |it| it.clock.look())
        });
    }

    /// Runs what the window and the wall clock allow, until `watch` says to break off. It does not
    /// pass `end`. First it waits, until then at most, for input or for the wall time of `awaited`.
    pub fn run(
        &mut self,
        window: &Window,
        end: Instant,
        awaited: Option<Instant>,
        watch: &mut Watch,
    ) {
        let (before, is_worth_warming) = (self.events(), self.last_batch >= self.crowd);
        self.visit(window.first, |this, stepper| {
            Post::with(|post| post.pending[this.local].open(window.last));
            if is_worth_warming {
                stepper.warm();
                Post::with(|post| post.warm(this.local));
            }
            awaited.map_or(Ok(()), |awaited| stepper.wait(awaited, watch.until))?;
            this.run(stepper, window, end, watch)
        });
        self.last_batch = self.events() - before;
    }

    /// How many events have run. The arrival of a message is one.
    pub fn events(&self) -> u64 {
        self.executor.events() + self.delivered
    }

    pub fn has_foreground_timer(&self) -> bool {
        self.executor.stepping(|stepper| stepper.has_foreground_timer())
    }

    /// Shuts down with the clock at `end`, if nothing is due before, and hands over what is left.
    pub fn finish(mut self, end: Instant, plan: &Plan, remains: &mut Remains) {
        remains.events += self.events();
        self.executor.stepping(|stepper| {
            stepper.skip_to(end);
            remains.foreground.extend(stepper.foreground());
            remains
                .untaken_panics
                .extend(std::iter::from_fn(|| stepper.take_panic()).map(Error::here));
        });
        if let Some(emulation) = &self.emulation {
            let entities = plan.timelines[self.index as usize].entities.iter();
            remains.stats.extend(entities.map(|&entity| (entity, emulation.clock.stats())));
        }
        remains.failures.append(&mut self.failures);
        remains.answers.extend(self.answers.take());
        // Destructors may still use their entity's outputs and inputs, though nothing will arrive.
        let id = self.executor.enter(RuntimeId::try_current);
        Post::with(|post| post.running = id.map(|id| (self.index, id)));
        remains.untaken_panics.extend(self.executor.shutdown().err());
    }
}

/// The parts of a timeline that a visit works on.
struct Visit<'a> {
    local: usize,
    emulation: Option<&'a mut Emulation>,
    answers: &'a Rc<RefCell<Vec<(usize, Value)>>>,
    delivered: &'a mut u64,
    status: &'a mut Status,
}

impl Visit<'_> {
    fn run(
        &mut self,
        stepper: Stepper<'_>,
        window: &Window,
        end: Instant,
        watch: &mut Watch,
    ) -> Result<(), ErrorKind> {
        loop {
            let mut limit = window.last;
            if !stepper.has_foreground() {
                limit = limit.min(window.foreground_until.max(self.status.foreground_until));
            }
            let mut wall = None;
            if let Some(emulation) = &mut self.emulation {
                let now = *wall.insert(WallInstant::now());
                limit = limit.min(emulation.clock.reading(now).unwrap_or(limit));
                if emulation.check <= limit {
                    emulation.check_input(now, end)?;
                }
            }
            let arrival = Post::with(|post| post.pending[self.local].earliest());
            if arrival <= stepper.now() {
                if stepper.now() > limit {
                    return Ok(());
                }
                self.deliver(stepper.now());
                continue;
            }
            match stepper.prepare(limit.min(arrival - Duration::from_nanos(1)), watch.until)? {
                Prepared::Event => {
                    if let Some((emulation, wall)) = self.emulation.as_ref().zip(wall) {
                        emulation.clock.admit(stepper.now(), wall)?;
                    }
                    self.status.latest = stepper.now();
                    if stepper.has_foreground() {
                        // So the instant in which the last of it ends is run whole.
                        self.status.foreground_until = stepper.now();
                    }
                    stepper.run()?;
                    if watch.is_up() {
                        return Ok(());
                    }
                }
                Prepared::Nothing if arrival <= limit => stepper.skip_to(arrival),
                Prepared::Nothing | Prepared::Held => return Ok(()),
            }
        }
    }

    #[inline]
    fn deliver(&mut self, now: Instant) {
        self.status.latest = now;
        let next = |post: &mut Post| post.pending[self.local].pop(now).map(|it| post.deliver(it));
        while let Some((receiver, _unwanted)) = Post::with(next) {
            *self.delivered += 1;
            Wakeup::wake_any(receiver);
        }
    }
}
