//! The decisions of the real clock: when to sleep, when to spin, when to look for input.
//!
//! It sees the machine only through [`World`], so tests can script the wall clock.

#[cfg(test)]
mod tests;

use std::cell::Cell;
use std::io;
use std::time::{Duration, Instant as WallInstant};

use twinclock_executor::seam::Wake;
use twinclock_executor::time::Instant;

use crate::pace::Pace;
use crate::spin::{Margin, Spin};

/// While events are due back to back, sockets get a look this often. A look costs about 2 µs.
const INPUT_INTERVAL: Duration = Duration::from_micros(100);

/// This close to a deadline, a look at the sockets might run past it.
const LAST_LOOK: Duration = Duration::from_micros(10);

/// The wall clock and the sources of input.
pub(crate) trait World {
    fn now(&self) -> WallInstant;

    /// Whether there is any socket or other source to look at.
    fn has_sources(&self) -> bool;

    /// Whether another thread has sent something.
    fn has_mail(&self) -> bool;

    /// Waits until `deadline`, input or mail, and says whether it scheduled any input. It may
    /// return early for no reason.
    fn poll(&self, deadline: Option<WallInstant>) -> io::Result<bool>;
}

#[derive(Debug)]
pub(crate) struct Pacer {
    pace: Cell<Pace>,
    margin: Cell<Margin>,
    last_look: Cell<WallInstant>,
}

impl Pacer {
    pub fn new(spin: Spin, wall: WallInstant) -> Self {
        Self {
            pace: Cell::new(Pace { wall, simulated: Instant::ZERO }),
            margin: Cell::new(Margin::new(spin)),
            last_look: Cell::new(wall),
        }
    }

    pub fn pace(&self) -> Pace {
        self.pace.get()
    }

    pub fn anchor(&self, wall: WallInstant, simulated: Instant) {
        self.pace.set(Pace { wall, simulated });
    }

    pub fn wait(&self, world: &impl World, until: Instant) -> io::Result<Wake> {
        let deadline = self.pace().deadline(until);
        loop {
            let now = world.now();
            let left = deadline.map(|deadline| deadline.saturating_duration_since(now));
            let look_is_overdue = now.duration_since(self.last_look.get()) >= INPUT_INTERVAL;
            let margin = self.margin.get().length();
            let input = match left {
                // Mail does not count here, or a flood of it would hold back what is due.
                Some(Duration::ZERO) => {
                    let input = look_is_overdue && self.look(world, now)?;
                    return Ok(if input { Wake::Input } else { Wake::Due });
                }
                _ if world.has_mail() => true,
                Some(left) if left <= margin => {
                    std::hint::spin_loop();
                    (left > LAST_LOOK || look_is_overdue) && self.look(world, now)?
                }
                _ => self.park(world, deadline.map(|deadline| deadline - margin))?,
            };
            if input {
                return Ok(Wake::Input);
            }
        }
    }

    /// Takes any input that is there, without waiting.
    fn look(&self, world: &impl World, now: WallInstant) -> io::Result<bool> {
        if !world.has_sources() {
            return Ok(false);
        }
        let input = world.poll(Some(now))?;
        // From the end of the look, so that events run between looks however long those take.
        self.last_look.set(world.now());
        Ok(input)
    }

    fn park(&self, world: &impl World, until: Option<WallInstant>) -> io::Result<bool> {
        let input = world.poll(until)?;
        let woke = world.now();
        self.last_look.set(woke);
        if let (false, Some(delay)) = (input, until.and_then(|it| woke.checked_duration_since(it)))
        {
            self.margin.set(self.margin.get().after(delay));
        }
        Ok(input)
    }
}
