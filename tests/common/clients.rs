//! Random histories of a correct server. The tests, `interop/histories` and the benchmarks share this file.
#![allow(dead_code, reason = "each program uses a part of it")]

use std::collections::BTreeMap;

use sim::rand::Sequence;
use sim::search::{Call, History, RegisterCall, Specification};

/// What a client sees. Operations are numbered from 0, in the order of their calls.
pub enum Event<S: Specification> {
    Called(u64, S::Input),
    Returned(u64, S::Output),
    Failed(u64),
    TimedOut(u64),
}

#[derive(Clone, Copy, Debug)]
pub struct Clients {
    /// How many operations may be under way at once.
    pub count: u64,
    pub operations: u64,
    /// The share of operations that time out. Such an operation takes effect before that, later or never.
    pub unknown: f64,
    /// The share of operations that are refused.
    pub refused: f64,
}

enum Stage<S: Specification> {
    Idle,
    Sent(u64, S::Input),
    Done(u64, S::Output),
}

impl Clients {
    pub const fn new(count: u64, operations: u64, unknown: f64) -> Self {
        Self { count, operations, unknown, refused: 0.0 }
    }

    /// Lets the clients take turns at random, and passes on what they see. `draw` is given an operation's number.
    /// Returns the server's state at the end.
    pub fn run<S: Specification<Input: Clone>>(
        self,
        random: &mut Sequence,
        draw: impl Fn(&mut Sequence, u64) -> S::Input,
        mut see: impl FnMut(Event<S>),
    ) -> S {
        let mut stages = Vec::from_iter((0..self.count).map(|_| Stage::<S>::Idle));
        let (mut server, mut delayed, mut called) = (S::default(), Vec::new(), 0);
        while called < self.operations || stages.iter().any(|it| !matches!(it, Stage::Idle)) {
            if !delayed.is_empty() && random.below(20) == 0 {
                server.apply(&delayed.swap_remove(random.below(delayed.len() as u64) as usize));
            }
            let stage = &mut stages[random.below(self.count) as usize];
            match std::mem::replace(stage, Stage::Idle) {
                Stage::Idle if called == self.operations => {}
                Stage::Idle => {
                    let input = draw(random, called);
                    see(Event::Called(called, input.clone()));
                    *stage = Stage::Sent(called, input);
                    called += 1;
                }
                Stage::Sent(number, _) if random.fraction() < self.refused => {
                    see(Event::Failed(number));
                }
                Stage::Sent(number, input) if random.fraction() < self.unknown => {
                    match random.below(3) {
                        0 => drop(server.apply(&input)),
                        1 => delayed.push(input),
                        _ => {}
                    }
                    see(Event::TimedOut(number));
                }
                Stage::Sent(number, input) => *stage = Stage::Done(number, server.apply(&input)),
                Stage::Done(number, output) => see(Event::Returned(number, output)),
            }
        }
        server
    }

    /// Returns the history of a run.
    pub fn history<S: Specification<Input: Clone>>(
        self,
        draw: impl Fn(&mut Sequence, u64) -> S::Input,
    ) -> History<S> {
        let mut recorder = Recorder::default();
        self.run(&mut Sequence::new(0, "clients"), draw, |event| recorder.record(event));
        recorder.history
    }
}

/// Draws a read of key 0, or a write of a value that no other operation writes.
pub fn read_or_write(random: &mut Sequence, number: u64) -> RegisterCall<u64, u64> {
    if random.below(2) == 0 { RegisterCall::Read(0) } else { RegisterCall::Write(0, number) }
}

#[derive(Default)]
pub struct Recorder<S: Specification> {
    pub history: History<S>,
    open: BTreeMap<u64, Call<S>>,
}

impl<S: Specification> Recorder<S> {
    pub fn record(&mut self, event: Event<S>) {
        match event {
            Event::Called(number, input) => {
                drop(self.open.insert(number, self.history.call(input)))
            }
            Event::Returned(number, output) => self.open.remove(&number).unwrap().returned(output),
            Event::Failed(number) => self.open.remove(&number).unwrap().failed(),
            Event::TimedOut(number) => drop(self.open.remove(&number)),
        }
    }
}
