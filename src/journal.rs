//! The settings for recording a live run and replaying it.

use std::path::PathBuf;

use twinclock_executor::seam::errors::MakeKind;
use twinclock_executor::{Clock, ErrorKind};

use crate::settings::OutputFile;
use crate::{Builder, Runtime};

#[derive(Clone, Debug, Default)]
pub(crate) struct JournalSettings {
    pub record: Option<OutputFile>,
    pub overwrite: bool,
    pub replay: Option<PathBuf>,
    pub is_lenient: bool,
}

/// Recording a live run, and replaying it.
impl Builder {
    /// Writes a journal of all that the run takes in from outside, for [`replay`](Self::replay). It
    /// needs the real clock. The file is made by [`build`](Self::build), for its owner alone to
    /// read.
    pub fn record(mut self, path: impl Into<PathBuf>) -> Self {
        self.journal.record = Some(OutputFile::Exactly(path.into()));
        self
    }

    /// Lets [`record`](Self::record) replace a file that exists.
    pub fn overwrite_journal(mut self, overwrite: bool) -> Self {
        self.journal.overwrite = overwrite;
        self
    }

    /// Runs in virtual time and with no real socket, on the input and with the seed of a journal.
    /// The model sees what it saw then, so [`Clock::current`] is `Real`. If it does anything else
    /// than it did then, the run fails.
    pub fn replay(mut self, path: impl Into<PathBuf>) -> Self {
        self.journal.replay = Some(path.into());
        self
    }

    /// Lets a [`replay`](Self::replay) go on where it departs from its journal. From there on,
    /// input comes at its recorded times, and output is not checked.
    pub fn lenient_replay(mut self, is_lenient: bool) -> Self {
        self.journal.is_lenient = is_lenient;
        self
    }

    /// Makes a runtime that is on the real clock, or replays one.
    pub(crate) fn live_runtime(self) -> Result<Runtime, ErrorKind> {
        let JournalSettings { record, overwrite, replay, is_lenient } = self.journal;
        if let Some(path) = replay {
            let (executor, replay) = twinclock_io::seam::replay(&path, is_lenient, self.config)?;
            return Ok(Runtime { replay: Some(replay), ..Runtime::new(executor) });
        }
        let (executor, live) = twinclock_io::Live::executor(self.config.clone(), &self.live)?;
        if let Some(path) = record.map(OutputFile::into_path) {
            executor.enter(|| live.record(&path, overwrite, &self.config))?;
        }
        Ok(Runtime { live: Some(live), ..Runtime::new(executor) })
    }

    /// Refuses a journal that the other settings rule out.
    pub(crate) fn check_journal(&self) -> Result<(), ErrorKind> {
        let JournalSettings { record, replay, .. } = &self.journal;
        if let Some(file) = record {
            let refusal = |problem| {
                ErrorKind::setting("record or SIM_RECORD", file.path().display(), problem)
            };
            if replay.is_some() {
                return Err(refusal("a replay cannot be recorded"));
            }
            if self.clock != Clock::Real {
                let problem =
                    "it needs the real clock; a run in virtual time repeats from its seed alone";
                return Err(refusal(problem));
            }
        }
        let has_journal = record.is_some() || replay.is_some();
        if has_journal && self.config.shuffle {
            return Err(ErrorKind::setting(
                "shuffle",
                "true",
                "a journal cannot hold a shuffled run",
            ));
        }
        if has_journal && self.config.event_limit != u64::MAX {
            let problem = "a replay counts no input as events: use a time_limit";
            return Err(ErrorKind::setting("event_limit", "set", problem));
        }
        Ok(())
    }
}
