//! Waiting for readiness, a deadline or an interruption.
//!
//! Descriptors are registered with `polling` on every platform. Its own wait takes three system calls
//! on Linux, or five with a deadline, because it arms its notifier and its timer anew each time. So
//! on Linux this waits on `polling`'s epoll descriptor directly, with a notifier and a timer of its
//! own that are edge-triggered and need no arming. A wait is then one call, and one more if its
//! deadline is not the last one's.

/// That a registered descriptor is ready.
#[derive(Clone, Copy)]
pub(crate) struct Readiness {
    pub key: usize,
    pub readable: bool,
    pub writable: bool,
}

#[cfg(target_os = "linux")]
pub(crate) use linux::{Interrupter, Selector};
#[cfg(not(target_os = "linux"))]
pub(crate) use portable::{Interrupter, Selector};

#[cfg(target_os = "linux")]
mod linux {
    use std::io;
    use std::mem::MaybeUninit;
    use std::os::fd::OwnedFd;
    use std::time::{Duration, Instant as WallInstant};

    use polling::Poller;
    use rustix::event::epoll::{self, EventData, EventFlags};
    use rustix::event::{EventfdFlags, Timespec, eventfd};
    use rustix::io::Errno;
    use rustix::time::{self, Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags};

    use super::Readiness;

    /// The most events of one wait. The rest are reported by the next.
    const MOST_EVENTS: usize = 1024;

    /// The key of the notifier and the timer. `polling` keeps it from all others.
    const OWN_KEY: u64 = usize::MAX as u64;

    /// No wait is longer, so that its length always fits a timer. A caller waits again.
    const LONGEST_WAIT: Duration = Duration::from_secs(24 * 3600);

    pub(crate) struct Selector {
        ready: Vec<Readiness>,
        /// Not epoll's own timeout, to which the kernel adds 50 µs of slack.
        timer: OwnedFd,
        /// The deadline that the timer has been set for.
        armed_for: Option<WallInstant>,
    }

    /// Ends the present wait, or the next one.
    pub(crate) struct Interrupter(OwnedFd);

    impl Selector {
        pub fn new(poller: &Poller) -> io::Result<(Self, Interrupter)> {
            let notifier = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
            let flags = TimerfdFlags::CLOEXEC | TimerfdFlags::NONBLOCK;
            let timer = time::timerfd_create(TimerfdClockId::Monotonic, flags)?;
            for own in [&notifier, &timer] {
                epoll::add(
                    poller,
                    own,
                    EventData::new_u64(OWN_KEY),
                    EventFlags::IN | EventFlags::ET,
                )?;
            }
            Ok((Self { ready: Vec::new(), timer, armed_for: None }, Interrupter(notifier)))
        }

        /// It may return early, with nothing.
        pub fn wait(
            &mut self,
            poller: &Poller,
            deadline: Option<WallInstant>,
        ) -> io::Result<impl Iterator<Item = Readiness>> {
            let left = deadline.map(|it| it.saturating_duration_since(WallInstant::now()));
            let timeout = match left {
                Some(Duration::ZERO) => Some(Timespec::default()),
                Some(left) if self.armed_for != deadline => {
                    self.set_timer(left.min(LONGEST_WAIT))?;
                    self.armed_for = deadline.filter(|_| left <= LONGEST_WAIT);
                    None
                }
                // A timer that is left from an earlier wait can only end this one early.
                _ => None,
            };
            let mut events = [MaybeUninit::uninit(); MOST_EVENTS];
            match epoll::wait(poller, &mut events, timeout.as_ref()) {
                Ok((events, _)) => self.ready.extend(events.iter().copied().filter_map(readiness)),
                Err(Errno::INTR) => {}
                Err(error) => return Err(error.into()),
            }
            Ok(self.ready.drain(..))
        }

        fn set_timer(&self, after: Duration) -> io::Result<()> {
            let it_value = Timespec::try_from(after).map_err(io::Error::other)?;
            let once = Itimerspec { it_interval: Timespec::default(), it_value };
            time::timerfd_settime(&self.timer, TimerfdTimerFlags::empty(), &once)?;
            Ok(())
        }
    }

    fn readiness(epoll::Event { flags, data, .. }: epoll::Event) -> Option<Readiness> {
        let has_ended = flags.intersects(EventFlags::HUP | EventFlags::ERR);
        (data.u64() != OWN_KEY).then(|| Readiness {
            key: data.u64() as usize,
            readable: has_ended || flags.intersects(EventFlags::IN | EventFlags::PRI),
            writable: has_ended || flags.contains(EventFlags::OUT),
        })
    }

    impl Interrupter {
        pub fn interrupt(&self, _: &Poller) {
            // Each write is an edge, so nobody reads the count. It would be full after 2^64 of them.
            let _ = rustix::io::write(&self.0, &1u64.to_ne_bytes());
        }
    }
}

// Compiled for Linux's tests too, so that it cannot rot there unseen.
#[cfg(any(test, not(target_os = "linux")))]
#[cfg_attr(target_os = "linux", expect(dead_code, reason = "it is only type-checked"))]
mod portable {
    use std::io;
    use std::time::Instant as WallInstant;

    use polling::{Events, Poller};

    use super::Readiness;

    pub(crate) struct Selector(Events);

    /// Ends the present wait, or the next one.
    pub(crate) struct Interrupter;

    impl Selector {
        pub fn new(_: &Poller) -> io::Result<(Self, Interrupter)> {
            Ok((Self(Events::new()), Interrupter))
        }

        /// It may return early, with nothing.
        pub fn wait(
            &mut self,
            poller: &Poller,
            deadline: Option<WallInstant>,
        ) -> io::Result<impl Iterator<Item = Readiness>> {
            self.0.clear();
            match deadline {
                Some(deadline) => poller.wait_deadline(&mut self.0, deadline)?,
                None => poller.wait(&mut self.0, None)?,
            };
            let readiness = |event: polling::Event| Readiness {
                key: event.key,
                readable: event.readable,
                writable: event.writable,
            };
            Ok(self.0.iter().map(readiness))
        }
    }

    impl Interrupter {
        pub fn interrupt(&self, poller: &Poller) {
            // It fails only when an interruption is pending already.
            let _ = poller.notify();
        }
    }
}
