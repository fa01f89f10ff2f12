//! What an event does to the outside, once it is final.

use twinclock_executor::seam::errors::{MakeError, MakeKind};
use twinclock_executor::time::Instant;
use twinclock_executor::{Error, ErrorKind};

use super::context::Rules;
use super::panics;

pub(crate) type Effect = Box<dyn FnOnce() + Send>;

/// An event's effects and, behind them, its failure.
pub(crate) struct Final {
    pub node: u32,
    pub effects: Vec<Effect>,
    pub problem: Option<String>,
}

impl Final {
    /// Runs the effects of the event at `time`. An error ends the run.
    pub fn release(self, time: Instant, rules: &Rules) -> Result<(), Error> {
        let ran = panics::catch(|| self.effects.into_iter().for_each(|effect| effect()));
        let problem = ran.err().map(|panic| format!("in an effect, {panic}")).or(self.problem);
        let name = &rules.names[self.node as usize];
        problem.map_or(Ok(()), |it| Err(Error::at(ErrorKind::node(name, it), time, rules.seed)))
    }

    /// About how many bytes it holds.
    pub fn size(&self) -> usize {
        let effects =
            self.effects.iter().map(|effect| size_of::<Effect>() + size_of_val(&**effect));
        size_of::<Self>() + effects.sum::<usize>()
    }
}
