//! A level of something that has no separate items.

use std::cell::RefCell;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;

use twinclock_executor::seam::waits::{Confined, Ticket, wake_each};

use crate::stats::{Gauge, Measured, Usage, begin, enrol, usage};
use crate::turns::Turns;

/// An amount between zero and a capacity, such as the fuel in a tank. Clones are the same container.
///
/// Gets are served first come, first served, so a large one holds up smaller ones; and so are puts.
/// One that is dropped while it waits moves nothing. Amounts are compared exactly, as `f64`s.
///
/// ```
/// # #[sim::main(clock = "virtual")] async fn main() {
/// let tank = sim::model::Container::new(200.0, 50.0);
/// tank.get(20.0).await;
/// tank.put(100.0).await;
/// assert_eq!(tank.level(), 130.0);
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct Container {
    state: Arc<Confined<State>>,
}

const GETS: usize = 0;
const PUTS: usize = 1;

struct State {
    capacity: f64,
    level: f64,
    lines: [Turns; 2],
    gauge: Gauge,
}

impl Measured for State {
    fn gauge(&mut self) -> &mut Gauge {
        &mut self.gauge
    }
}

/// Written as a difference, so that putting in `capacity - level` is always possible.
fn is_possible(side: usize, amount: f64, level: f64, capacity: f64) -> bool {
    amount <= if side == GETS { level } else { capacity - level }
}

impl State {
    fn allows(&self, side: usize, amount: f64) -> bool {
        is_possible(side, amount, self.level, self.capacity)
    }

    fn shift(&mut self, side: usize, amount: f64, waited: std::time::Duration) {
        self.level = match side {
            GETS => self.level - amount,
            // The sum might round to just under or over.
            _ if amount == self.capacity - self.level => self.capacity,
            _ => self.capacity.min(self.level + amount),
        };
        self.gauge.line(side == PUTS).time.record_duration(waited);
    }
}

fn settle(state: &RefCell<State>) {
    wake_each(state, |state| {
        let State { capacity, level, .. } = *state;
        state.gauge.set(level, state.lines[GETS].len(), state.lines[PUTS].len());
        let call =
            |side: usize| state.lines[side].call(|it| is_possible(side, it, level, capacity));
        [GETS, PUTS].into_iter().find_map(call)
    });
}

/// A place in one of the lines, given up when it is dropped.
struct Place<'a> {
    state: &'a Arc<Confined<State>>,
    side: usize,
    ticket: Option<Ticket>,
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        let give_up = |state: &RefCell<State>, both: usize| {
            let (ticket, side) = (both / 2, both % 2);
            let _left = state.borrow_mut().lines[side].leave(ticket);
            state.borrow_mut().gauge.line(side == PUTS).give_up();
            settle(state);
        };
        if let Some(ticket) = self.ticket {
            self.state.release(give_up, 2 * ticket + self.side);
        }
    }
}

impl Container {
    /// A container that starts at `level`. The capacity may be infinite.
    ///
    /// # Panics
    ///
    /// Unless `capacity` is more than zero, and `level` is finite and from zero to the capacity.
    #[track_caller]
    pub fn new(capacity: f64, level: f64) -> Self {
        assert!(
            capacity > 0.0,
            "the capacity of a Container must be more than zero, not {capacity}"
        );
        check("the level of a Container", level, capacity);
        let gauge = Gauge::new(capacity, level, true);
        let state = State { capacity, level, lines: Default::default(), gauge };
        Self { state: begin(Confined::new(state)) }
    }

    /// Puts its usage in the run's [`summary`](crate::summary), under this name.
    ///
    /// # Panics
    ///
    /// Outside a runtime.
    #[track_caller]
    pub fn named(self, name: impl Into<String>) -> Self {
        enrol(&self.state, Some(name.into()));
        self
    }

    /// Waits until there is `amount`, and takes it out.
    ///
    /// # Panics
    ///
    /// Unless `amount` is finite and from zero to the capacity. So do the other gets and puts.
    #[track_caller]
    pub fn get(&self, amount: f64) -> impl Future<Output = ()> {
        self.wait_to_shift(GETS, amount)
    }

    /// Waits until there is room for `amount`, and puts it in.
    #[track_caller]
    pub fn put(&self, amount: f64) -> impl Future<Output = ()> {
        self.wait_to_shift(PUTS, amount)
    }

    /// Takes `amount` out if it is there and no get waits, and says whether it did.
    #[must_use = "it may have taken nothing"]
    #[track_caller]
    pub fn try_get(&self, amount: f64) -> bool {
        self.try_shift(GETS, amount)
    }

    /// Puts `amount` in if there is room and no put waits, and says whether it did.
    #[must_use = "it may have put nothing in"]
    #[track_caller]
    pub fn try_put(&self, amount: f64) -> bool {
        self.try_shift(PUTS, amount)
    }

    /// How much it holds.
    #[track_caller]
    pub fn level(&self) -> f64 {
        self.state.get().level
    }

    /// How much it can hold.
    #[track_caller]
    pub fn capacity(&self) -> f64 {
        self.state.get().capacity
    }

    /// Its statistics so far.
    #[track_caller]
    pub fn usage(&self) -> Usage {
        usage(&self.state)
    }

    #[track_caller]
    fn prepare(&self, amount: f64) {
        check("an amount for a Container", amount, self.capacity());
        enrol(&self.state, None);
    }

    #[track_caller]
    fn try_shift(&self, side: usize, amount: f64) -> bool {
        self.prepare(amount);
        let mut state = self.state.get();
        let is_possible = state.lines[side].len() == 0 && state.allows(side, amount);
        if is_possible {
            state.shift(side, amount, std::time::Duration::ZERO);
            drop(state);
            settle(self.state.cell());
        }
        is_possible
    }

    #[track_caller]
    fn wait_to_shift(&self, side: usize, amount: f64) -> impl Future<Output = ()> {
        self.prepare(amount);
        let mut place = Place { state: &self.state, side, ticket: None };
        poll_fn(move |cx| {
            let (place, mut displaced) = (&mut place, None);
            enrol(place.state, None);
            let mut state = place.state.get();
            let is_possible = state.allows(side, amount);
            let came =
                state.lines[side].poll(&mut place.ticket, amount, is_possible, cx, &mut displaced);
            came.inspect(|came| state.shift(side, amount, came.elapsed()));
            drop(state);
            settle(place.state.cell());
            came.map_or(Poll::Pending, |_| Poll::Ready(()))
        })
    }
}

#[track_caller]
fn check(what: &str, amount: f64, capacity: f64) {
    let is_allowed = amount.is_finite() && (0.0..=capacity).contains(&amount);
    assert!(is_allowed, "{what} must be from 0 to its capacity of {capacity}, not {amount}");
}
