//! `SIM_CHECK`: run a model twice, and name the first thing that differs.

use std::cell::RefCell;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::rc::Rc;

use twinclock_executor::seam::observe::{Observer, Step};
use twinclock_executor::time::Instant;
use twinclock_support::on_all_cores;

use crate::{Builder, Error, Runtime};

/// This many steps of each run are kept whole, in about 70 MB. The rest are only digested.
const KEPT: usize = 1 << 20;

#[derive(Default)]
struct History {
    steps: Vec<(Instant, Step)>,
    /// A digest of the steps after those.
    rest: DefaultHasher,
}

#[derive(Default)]
struct Recorder(RefCell<History>);

impl Observer for Recorder {
    fn saw(&self, time: Instant, step: &Step) {
        let history = &mut *self.0.borrow_mut();
        if history.steps.len() < KEPT {
            history.steps.push((time, step.clone()));
        } else {
            (time, step).hash(&mut history.rest);
        }
    }
}

/// Calls `run` twice, one after the other, each on a fresh thread. Gives the first failure, or a
/// report if the two runs differ. Only the first writes any files.
pub(crate) fn twice<E: Send>(
    builder: Builder,
    run: impl Fn(Result<Runtime, Error>) -> Result<(), E> + Sync,
) -> Result<Result<(), E>, String> {
    let seed = builder.config.seed;
    let [(first_result, first), (second_result, second)] =
        [builder.clone(), builder.without_files()].map(|builder| {
            let job = |_| {
                let recorder = Rc::new(Recorder::default());
                let runtime =
                    builder.clone().build().inspect(|it| it.executor.observe(recorder.clone()));
                let result = run(runtime);
                Ok::<_, ()>(Some((result, recorder.0.take())))
            };
            on_all_cores(1, None, job)
                .ok()
                .and_then(|mut all| all.pop())
                .expect("the job cannot fail")
        });
    match difference(&first, &second) {
        None => Ok(first_result.and(second_result)),
        Some(difference) => Err(format!(
            "the run is not deterministic (seed {seed}): {difference}\nlook for a std HashMap or \
             HashSet, futures::select!, the wall clock, other threads, or a generator that is not \
             from sim::rand"
        )),
    }
}

fn difference(first: &History, second: &History) -> Option<String> {
    let length = first.steps.len().max(second.steps.len());
    let Some(index) = (0..length).find(|&at| first.steps.get(at) != second.steps.get(at)) else {
        let differs = first.rest.finish() != second.rest.finish();
        return differs
            .then(|| format!("two runs differ somewhere after their first {KEPT} steps"));
    };
    let last_poll =
        first.steps[..index].iter().rev().find(|(_, step)| matches!(step, Step::Ran(..)));
    let lines = [
        ("after", last_poll),
        ("first run", first.steps.get(index)),
        ("second run", second.steps.get(index)),
    ];
    let lines =
        lines.map(|(label, step)| format!("\n  {:11} {}", format!("{label}:"), describe(step)));
    Some(format!("two runs first differ at step {}{}", index + 1, lines.concat()))
}

fn describe(step: Option<&(Instant, Step)>) -> String {
    let Some((time, step)) = step else { return "nothing more".into() };
    match step {
        Step::Ran(Some(id), task) => format!("at {time}, a poll of task {id}: {task}"),
        Step::Ran(None, event) => format!("at {time}, {event}"),
        Step::Ended(id) => format!("at {time}, the end of task {id}"),
        Step::Drew(value) => format!("at {time}, a random draw of {value:#018x}"),
        Step::Sent(length, digest) => {
            format!("at {time}, {length} bytes sent, with digest {digest:#018x}")
        }
    }
}
