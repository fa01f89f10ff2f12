//! Doing one run in the way that the plan asks for.

use twinclock_search::{Case, Detail, Record, Request};

use crate::body::AnyBody;
use crate::check;
use crate::failure::{Attempt, Failure};
use crate::subject::Subject;

/// A test or program that is ready to be run, any number of times and from any thread.
#[derive(Clone, Copy)]
pub(crate) struct Runner<'a> {
    pub subject: &'a Subject,
    pub body: AnyBody<'a>,
}

impl Runner<'_> {
    /// Does one run of many. It writes no capture, trace or journal.
    pub fn attempt(self, request: Request) -> Attempt {
        #[cfg(feature = "search")]
        if request.detail == Detail::Trail && !self.subject.is_isolated {
            return crate::warm::run(|| self.run(request.clone(), false));
        }
        self.run(request, false)
    }

    /// Like [`attempt`](Self::attempt), for callers that need only the record.
    pub fn record(self, request: Request) -> Record {
        self.attempt(request).record
    }

    /// Does a run that is not part of a sweep, with its output and its files.
    pub fn attempt_alone(self, case: Case) -> Attempt {
        self.run(self.request_alone(case), true)
    }

    /// Returns the request for a run that is not part of a sweep.
    pub fn request_alone(self, case: Case) -> Request {
        let detail = if case.is_only_a_seed() { Detail::Counts } else { Detail::Lists };
        Request { case, detail, page: self.subject.page_path_alone(), ..Request::default() }
    }

    /// Runs the body in this OS process or in a child. Under `SIM_CHECK` it runs twice.
    fn run(self, request: Request, is_alone: bool) -> Attempt {
        let Self { subject, body } = self;
        let setup = subject.setup.clone();
        let setup = if is_alone { setup } else { setup.without_files() };
        #[cfg(feature = "process")]
        if subject.is_isolated {
            return crate::isolation::run(subject, setup, request, is_alone)
                .unwrap_or_else(Attempt::from);
        }
        let setup = setup.with_request(request);
        if !subject.plan.is_checked {
            return body(subject, setup.build(), is_alone);
        }
        match check::twice(setup, |instance| body(subject, instance, false)) {
            Ok([first, second]) => first.and(second),
            Err(divergence) => Failure::Diverged(divergence).into(),
        }
    }
}
