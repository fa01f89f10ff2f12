//! Telling an onlooker what a run does. With none, a step costs one branch and an event nothing.

use twinclock_time::Instant;

use crate::context;
use crate::error::TaskInfo;
use crate::state::Core;
use crate::task::Id;

/// One thing that happened.
#[derive(Clone, Debug, PartialEq, Hash)]
pub enum Step {
    /// A task is polled or, with no id, an `at` event runs.
    Ran(Option<Id>, TaskInfo),
    /// A task has ended.
    Ended(Id),
    /// A generator gave this value.
    Drew(u64),
    /// A socket was given this many bytes, with this digest.
    Sent(usize, u64),
}

/// An onlooker. It is called with the executor's state borrowed, so it must not use the runtime.
pub trait Observer {
    /// `step` happened at `time`.
    fn saw(&self, time: Instant, step: &Step);
}

/// Tells the current runtime's observers that a socket was given `bytes`.
#[inline]
pub fn saw_output(bytes: &[u8]) {
    // FNV-1a.
    let mix = |digest: u64, byte: &u8| (digest ^ u64::from(*byte)).wrapping_mul(0x100_0000_01b3);
    let step = || Step::Sent(bytes.len(), bytes.iter().fold(0xcbf2_9ce4_8422_2325, mix));
    context::try_with(|core| core.map(|core| core.observe(step)));
}

impl Core {
    #[inline]
    pub(crate) fn is_observed(&self) -> bool {
        !self.observers.borrow().is_empty()
    }

    #[inline]
    pub(crate) fn observe(&self, step: impl FnOnce() -> Step) {
        #[cold]
        fn tell(core: &Core, step: Step) {
            core.observers.borrow().iter().for_each(|observer| observer.saw(core.now(), &step));
        }

        if self.is_observed() {
            tell(self, step());
        }
    }

    /// Tells of the event that is about to run.
    pub(crate) fn observe_event(&self) {
        let Some(event) = self.events.borrow().peek().filter(|_| self.is_observed()) else {
            return;
        };
        let id = self.task_of_event(&self.tasks.borrow(), event).map(|task| task.id);
        if let Some((info, _)) = self.subject(event) {
            self.observe(|| Step::Ran(id, info));
        }
    }
}
