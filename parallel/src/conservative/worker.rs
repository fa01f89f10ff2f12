//! One thread of a conservative run.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant as WallInstant};

use twinclock_executor::seam::errors::MakeError;
use twinclock_executor::time::Instant;
use twinclock_executor::{Error, ErrorKind};

use crate::common::mailbox::Mailbox;
use crate::conservative::barrier::Barrier;
use crate::conservative::plan::Plan;
use crate::conservative::ranks::{Border, Transport};
use crate::conservative::round::{Referee, Report, Verdict, Window};
use crate::conservative::router::{Envelope, Post};
use crate::conservative::time_slice::Watch;
use crate::conservative::timeline::{Status, Timeline};
use crate::engine::Settings;
use crate::entities::model::Body;
use crate::entities::outcome::Remains;

/// A round ends after this much wall time, done or not, so that a failure is heard of.
const LONGEST_ROUND: Duration = Duration::from_millis(20);

/// Timelines with nothing to do get a look this often, for outside input and orders.
const ATTENTION: Duration = Duration::from_millis(1);

/// What the workers of one process share.
pub(crate) struct Crew<'a> {
    pub settings: &'a Settings,
    pub plan: Arc<Plan>,
    pub referee: Referee,
    /// The last instant of the run, if that is known.
    pub end: Instant,
    /// The number, in the whole run, of this process's first worker.
    pub first_worker: usize,
    pub barrier: Barrier<Report>,
    pub mailboxes: Vec<Mailbox<Envelope>>,
    /// The way to other ranks, if there are any.
    pub border: Option<Border>,
    /// The wall time of time zero.
    pub anchor: OnceLock<WallInstant>,
}

struct Worker<'a> {
    crew: &'a Crew<'a>,
    /// Its number in its process.
    index: usize,
    timelines: Vec<Timeline>,
    /// Timelines that can run, the next last. Those with foreground work come first, since they
    /// show how far the others may go.
    ready: Vec<Reverse<(bool, Instant, usize)>>,
    /// Emulated timelines that wait for the wall clock.
    waiting: BinaryHeap<Reverse<(WallInstant, Instant, usize)>>,
    /// Timelines that wait to learn that the run goes on.
    held: Vec<usize>,
    watch: Watch,
    last_attention: WallInstant,
    /// What the next report has so far.
    report: Report,
    failures: Vec<Error>,
    spare: Vec<Envelope>,
}

/// Does the whole run of one worker. It gives `None` if another has broken the barrier.
pub(crate) fn work(
    crew: &Crew<'_>,
    index: usize,
    bodies: Vec<Vec<Body>>,
    transport: Option<&dyn Transport>,
) -> Option<Remains> {
    let workers = crew.border.as_ref().map_or(crew.mailboxes.len(), Border::workers);
    let _post = Post::open(&crew.plan, crew.first_worker + index, workers);
    let mut worker = Worker::new(crew, index, bodies);
    let (mut referee, mut window, mut rounds) = (crew.referee.clone(), Window::default(), 0);
    let (end, time) = loop {
        let report = worker.exchange(&window, transport)?;
        if rounds == 0 {
            let anchor = *crew.anchor.get_or_init(WallInstant::now);
            worker
                .timelines
                .iter()
                .flat_map(|it| &it.emulation)
                .for_each(|it| it.clock.start(anchor));
        }
        match referee.judge(report) {
            Verdict::Run(next) => window = next,
            Verdict::End(end, time) => break (end, time),
        }
        worker.run(&mut window);
        rounds += 1;
    };
    let mut remains = Remains::new(end, time, rounds, worker.failures);
    worker.timelines.into_iter().for_each(|it| it.finish(time, &crew.plan, &mut remains));
    Some(remains)
}

impl<'a> Worker<'a> {
    fn new(crew: &'a Crew<'a>, index: usize, bodies: Vec<Vec<Body>>) -> Self {
        let mut worker = Self {
            crew,
            index,
            timelines: Vec::new(),
            ready: Vec::new(),
            waiting: BinaryHeap::new(),
            held: Vec::new(),
            watch: Watch::new(WallInstant::now()),
            last_attention: WallInstant::now(),
            report: Report::NOTHING,
            failures: Vec::new(),
            spare: Vec::new(),
        };
        let numbers = crew.plan.timelines_of(crew.first_worker + index).zip(0..);
        for (numbers, bodies) in numbers.zip(bodies) {
            match Timeline::new(numbers, &crew.plan, crew.settings, bodies) {
                Ok(timeline) => worker.timelines.push(timeline),
                Err(kind) => {
                    worker.fail(kind, Instant::ZERO);
                    break;
                }
            }
        }
        worker
    }

    fn fail(&mut self, kind: ErrorKind, time: Instant) {
        self.failures.push(Error::at(kind, time, self.crew.settings.config.seed));
    }

    /// Posts this round's messages, meets the others, and takes in theirs.
    fn exchange(&mut self, window: &Window, transport: Option<&dyn Transport>) -> Option<Report> {
        let crew = self.crew;
        let (mut outboxes, earliest) = Post::with(|post| {
            (
                std::mem::take(&mut post.outboxes),
                std::mem::replace(&mut post.earliest_out, Instant::MAX),
            )
        });
        for (worker, outbox) in outboxes.iter_mut().enumerate().filter(|it| !it.1.is_empty()) {
            match crew.mailboxes.get(worker.wrapping_sub(crew.first_worker)) {
                Some(mailbox) => mailbox.post(outbox),
                None => {
                    let sent =
                        crew.border.iter().try_for_each(|it| it.post(worker, outbox, &crew.plan));
                    sent.unwrap_or_else(|kind| self.fail(kind, window.first));
                }
            }
        }
        Post::with(|post| post.outboxes = outboxes);
        let mut report = crew.barrier.meet(self.report(window, earliest), Report::join)?;
        crew.mailboxes[self.index].take(&mut self.spare);
        if let Some(border) = &crew.border {
            let whole = transport.map_or(Report::NOTHING, |it| border.exchange(it, report));
            report = crew.barrier.meet(whole, Report::join)?;
            let taken = border.take(self.index, &mut self.spare, &crew.plan);
            taken.unwrap_or_else(|kind| self.fail(kind, window.first));
        }
        Post::with(|post| self.spare.drain(..).for_each(|envelope| post.accept(envelope)));
        Some(report)
    }

    fn report(&mut self, window: &Window, earliest_sent: Instant) -> Report {
        let mut report = std::mem::replace(&mut self.report, Report::NOTHING);
        let (mut message, mut check) = (earliest_sent, Instant::MAX);
        report.flag_if(Report::FATAL, !self.failures.is_empty());
        report.foreground_until = window.foreground_until;
        for (index, timeline) in self.timelines.iter().enumerate() {
            let status = timeline.status;
            report.latest = report.latest.max(status.latest);
            report.foreground_until = report.foreground_until.max(status.foreground_until);
            report.failed =
                timeline.failures.first().map_or(report.failed, |it| it.time().min(report.failed));
            report.flag_if(Report::HAS_FOREGROUND, status.has_foreground);
            report.flag_if(Report::EXPECTS_INPUT, status.expects_input);
            if !status.is_dead {
                report.next = report.next.min(status.next);
                message = message.min(Post::with(|post| post.pending[index].earliest()));
                check = timeline.emulation.as_ref().map_or(check, |it| it.check.min(check));
            }
        }
        if window.asks_for_hope {
            let is_awaited = message != Instant::MAX || report.flags & Report::EXPECTS_INPUT != 0;
            let mut timelines = self.timelines.iter();
            report.flag_if(
                Report::HAS_HOPE,
                is_awaited || timelines.any(Timeline::has_foreground_timer),
            );
        }
        report.flag_if(Report::IS_BUSY, report.next.min(message) != Instant::MAX);
        Report { next: report.next.min(message).min(check), ..report }
    }

    /// Runs the window, or as much of it as one round's wall time allows.
    fn run(&mut self, window: &mut Window) {
        if window.is_idle {
            std::thread::sleep(ATTENTION);
        }
        let mut now = WallInstant::now();
        let cut = now + LONGEST_ROUND;
        Post::with(|post| post.last = window.last);
        if now - self.last_attention >= ATTENTION {
            self.last_attention = now;
            self.timelines.iter_mut().for_each(|timeline| timeline.attend(window));
        }
        self.ready.clear();
        self.waiting.clear();
        self.held.clear();
        (0..self.timelines.len()).for_each(|index| self.enqueue(index, window));
        self.release_held(window);
        self.ready.sort_unstable();
        while now < cut && self.failures.is_empty() {
            let waiting = self.waiting.peek().map(|it| it.0);
            let waiting = waiting.filter(|&(due, ..)| due <= now || self.ready.is_empty());
            if let Some((due, next, index)) = waiting {
                self.waiting.pop();
                // A meeting just before an event would make that late.
                let cut = if due < cut + ATTENTION { cut.max(due) } else { cut };
                self.visit(index, window, (due > now).then_some(next), cut);
            } else if let Some(Reverse((.., index))) = self.ready.pop() {
                self.visit(index, window, None, cut);
            } else {
                return;
            }
            if !(self.ready.is_empty() && self.waiting.is_empty()) {
                now = WallInstant::now();
            }
        }
        self.report.flag_if(Report::WAS_CUT, !self.ready.is_empty());
    }

    /// Runs one timeline until a waiting one falls due.
    fn visit(
        &mut self,
        index: usize,
        window: &mut Window,
        awaited: Option<Instant>,
        cut: WallInstant,
    ) {
        let due = self.waiting.peek().map(|it| it.0.0);
        self.watch.set(due.map_or(cut, |due| due.min(cut)), due.is_some());
        let timeline = &mut self.timelines[index];
        let (events, last_foreground) = (timeline.events(), timeline.status.last_foreground);
        timeline.run(window, self.crew.end, awaited, &mut self.watch);
        self.report.events += timeline.events() - events;
        self.report.flag_if(Report::HAS_HOPE, timeline.status.last_foreground != last_foreground);
        if let Some(failure) = timeline.failures.first() {
            window.last = window.last.min(failure.time());
        }
        let before = window.foreground_until;
        self.enqueue(index, window);
        if window.foreground_until > before {
            self.release_held(window);
        }
    }

    fn release_held(&mut self, window: &mut Window) {
        std::mem::take(&mut self.held).into_iter().for_each(|index| self.enqueue(index, window));
    }

    /// Puts a timeline in the queue that it belongs in, if it has anything to do in the window.
    fn enqueue(&mut self, index: usize, window: &mut Window) {
        let Timeline { status, emulation, .. } = &self.timelines[index];
        let Status { has_foreground, foreground_until, expects_input, .. } = *status;
        let next = status.next.min(Post::with(|post| post.pending[index].earliest()));
        let check = emulation.as_ref().map_or(Instant::MAX, |it| it.check);
        let next = next.min(check);
        // Its foreground work cannot end before something happens to it. With no check to stand for
        // input, that may be at once.
        let lasts = match (has_foreground, expects_input && check == Instant::MAX) {
            (true, false) => next.min(window.last),
            (true, true) => window.first.max(foreground_until),
            (false, _) => foreground_until,
        };
        window.foreground_until = window.foreground_until.max(lasts);
        if next > window.last || status.is_dead {
            return;
        }
        if !has_foreground && next > window.foreground_until {
            self.held.push(index);
        } else if let Some(emulation) = emulation {
            self.waiting
                .extend(emulation.clock.deadline(next).map(|due| Reverse((due, next, index))));
        } else {
            self.ready.push(Reverse((!has_foreground, next, index)));
        }
    }
}
