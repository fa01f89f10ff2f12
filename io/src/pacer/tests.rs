//! The pacer against a scripted wall clock.

use std::cell::RefCell;

use super::*;

fn us(micros: u64) -> Duration {
    Duration::from_micros(micros)
}

fn at(micros: u64) -> Instant {
    Instant::ZERO + us(micros)
}

/// A machine on which time is whole microseconds, and reading the clock takes one.
struct Script {
    origin: WallInstant,
    micros: Cell<u64>,
    /// How late a sleep ends.
    oversleep: Cell<u64>,
    datagram: Cell<Option<u64>>,
    mail: Cell<Option<u64>>,
    /// A time at which a sleep ends for no reason.
    signal: Cell<Option<u64>>,
    /// The times that each sleep was to end.
    parks: RefCell<Vec<u64>>,
}

impl Script {
    fn with(spin: Spin) -> (Self, Pacer) {
        let script = Self {
            origin: WallInstant::now(),
            micros: Cell::new(0),
            oversleep: Cell::new(30),
            datagram: Cell::new(None),
            mail: Cell::new(None),
            signal: Cell::new(None),
            parks: RefCell::default(),
        };
        let pacer = Pacer::new(spin, script.origin);
        (script, pacer)
    }

    /// The answer to a wait, and the wall time that it came at.
    fn wait(&self, pacer: &Pacer, until: Instant) -> (Wake, u64) {
        (pacer.wait(self, until).unwrap(), self.micros.get())
    }
}

impl World for Script {
    fn now(&self) -> WallInstant {
        self.micros.update(|micros| micros + 1);
        self.origin + us(self.micros.get())
    }

    fn has_sources(&self) -> bool {
        self.datagram.get().is_some()
    }

    fn has_mail(&self) -> bool {
        self.mail.get().is_some_and(|sent| sent <= self.micros.get())
    }

    fn poll(&self, deadline: Option<WallInstant>) -> io::Result<bool> {
        let end = deadline.map_or(u64::MAX, |end| (end - self.origin).as_micros() as u64);
        if end > self.micros.get() {
            self.parks.borrow_mut().push(end);
            let causes = [self.datagram.get(), self.mail.get(), self.signal.take()];
            let timer = end.saturating_add(self.oversleep.get());
            self.micros.set(causes.into_iter().flatten().fold(timer, u64::min));
        }
        let arrived = self.datagram.get().is_some_and(|arrival| arrival <= self.micros.get());
        Ok(arrived && self.datagram.take().is_some())
    }
}

#[test]
fn it_parks_until_the_margin_and_spins_to_the_deadline() {
    let (script, pacer) = Script::with(Spin::Fixed(us(50)));
    assert_eq!(script.wait(&pacer, at(1_000)), (Wake::Due, 1_000));
    assert_eq!(*script.parks.borrow(), [950]);
}

#[test]
fn without_spin_it_is_as_late_as_the_system_and_errors_do_not_add_up() {
    let (script, pacer) = Script::with(Spin::Off);
    for deadline in (1..=100).map(|n| n * 1_000) {
        assert_eq!(script.wait(&pacer, at(deadline)), (Wake::Due, deadline + 32));
    }
}

#[test]
fn the_margin_follows_the_wake_up_delay_up_to_its_cap() {
    let (script, pacer) = Script::with(Spin::Adaptive(us(200)));
    let mut deadline = 0;
    for (oversleep, expected) in [(20, 20..=24), (150, 150..=170), (700, 200..=200), (5, 5..=7)] {
        script.oversleep.set(oversleep);
        for _ in 0..2_000 {
            deadline += 1_000;
            script.wait(&pacer, at(deadline));
        }
        let margin = pacer.margin.get().length().as_micros() as u64;
        assert!(expected.contains(&margin), "{margin} µs for a delay of {oversleep} µs");
    }
}

#[test]
fn input_and_mail_end_the_park_and_the_spin() {
    for arrival in [300, 985] {
        for is_mail in [false, true] {
            let (script, pacer) = Script::with(Spin::Fixed(us(100)));
            if is_mail { &script.mail } else { &script.datagram }.set(Some(arrival));
            let (wake, time) = script.wait(&pacer, at(1_000));
            assert_eq!(wake, Wake::Input);
            assert!((arrival..=arrival + 2).contains(&time), "{arrival} was seen at {time}");
        }
    }
}

#[test]
fn with_nothing_pending_it_parks_once_and_never_spins() {
    let (script, pacer) = Script::with(Spin::Fixed(Duration::MAX));
    script.datagram.set(Some(5_000_000));
    assert_eq!(script.wait(&pacer, Instant::MAX), (Wake::Input, 5_000_001));
    assert_eq!(*script.parks.borrow(), [u64::MAX]);
}

#[test]
fn a_wait_that_ends_early_resumes_with_the_same_deadline() {
    let (script, pacer) = Script::with(Spin::Fixed(us(50)));
    script.signal.set(Some(400));
    assert_eq!(script.wait(&pacer, at(1_000)), (Wake::Due, 1_000));
    assert_eq!(*script.parks.borrow(), [950, 950]);
}

#[test]
fn a_long_run_of_due_events_lets_input_in() {
    let (script, pacer) = Script::with(Spin::default());
    script.datagram.set(Some(250));
    let mut answers = (0..1_000).map(|_| script.wait(&pacer, Instant::ZERO));
    assert_eq!(answers.find(|answer| answer.0 == Wake::Input), Some((Wake::Input, 303)));
}

#[test]
fn mail_does_not_hold_back_what_is_due() {
    let (script, pacer) = Script::with(Spin::default());
    script.mail.set(Some(0));
    assert_eq!(script.wait(&pacer, Instant::ZERO).0, Wake::Due);
}
