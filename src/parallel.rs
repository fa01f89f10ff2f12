//! Large models on many threads or MPI ranks, in virtual or real time.
//!
//! A [`Model`] is made of *entities*: async code with its own state, which talks to other entities
//! only through channels that have a delay. An [`Engine`], from [`Builder::build_parallel`], places
//! them on workers and keeps those in step.
//!
//! Where the delays are too short for that, write the model as [`Nodes`], which can run ahead and be
//! rewound.

use twinclock_executor::ErrorKind;
use twinclock_executor::seam::errors::{MakeError, MakeKind};
use twinclock_executor::time::Instant;
#[doc(inline)]
pub use twinclock_parallel::{
    Answer, Context, Engine, Entity, Input, Method, Model, Node, Nodes, NodesOutcome, Outcome,
    Output, shared,
};

use crate::io::ProcessModel;
use crate::{Builder, Error};

/// The settings of a parallel run.
impl Builder {
    /// Sets how many threads each process of a parallel run has. The default is one for each core
    /// or, under `mpirun`, one.
    pub fn workers(mut self, workers: usize) -> Self {
        self.workers = Some(workers);
        self
    }

    /// Makes an engine for parallel models. With the `mpi` feature and under `mpirun`, it joins the
    /// job. On the real clock, only [emulated](Model::emulate) entities keep pace.
    ///
    /// It fails on a setting that cannot be used. That includes those for a single runtime:
    /// `shuffle`, `event_limit`, `trace`, `pcap`, `record`, `replay`, `run_ahead` and `process_model`.
    pub fn build_parallel(self) -> Result<Engine, Error> {
        let builder = self.resolve()?;
        let seed = builder.config.seed;
        builder.engine().map_err(|kind| Error::at(kind, Instant::ZERO, seed))
    }

    fn engine(self) -> Result<Engine, ErrorKind> {
        let Self { config, clock, live, workers, trace, pcap, journal, .. } = self.checked()?;
        let unfit = [
            ("shuffle", config.shuffle),
            ("event_limit", config.event_limit != u64::MAX),
            ("trace or SIM_TRACE", trace.is_some()),
            ("pcap or SIM_PCAP", pcap.is_some()),
            ("record or SIM_RECORD", journal.record.is_some()),
            ("replay or SIM_REPLAY", journal.replay.is_some()),
            ("run_ahead", live.responsiveness.is_some()),
            ("process_model", live.process_model != ProcessModel::Polling),
        ];
        match unfit.into_iter().find(|&(_, is_set)| is_set) {
            Some((name, _)) => Err(ErrorKind::setting(name, "set", "a parallel run cannot use it")),
            None => twinclock_parallel::Settings { config, clock, live, workers }.build(),
        }
    }
}
