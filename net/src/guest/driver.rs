//! The task that stands for a guest. Only one of the two runs at a time: while the guest does, this
//! task blocks the runtime's thread, and serves all of the guest's sockets.
//!
//! A guest that runs may move its clock up to the runtime's next event, and no more than [`STRIDE`].
//! When it sends a packet, it is held until the runtime has caught up with it.

mod ending;

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::pin::pin;
use std::rc::Rc;
use std::task::Poll;
use std::time::{Duration, Instant as WallInstant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use twinclock_executor::ErrorKind;
use twinclock_executor::seam::driver::next_deadline;
use twinclock_executor::seam::errors::{MakeKind, fail};
use twinclock_executor::time::{Instant, now, sleep_until};

use super::clock::{Clock, malformed};
use super::device::Device;
use super::ethernet::{self, Mac, Outgoing};
use super::folder::Folder;
use super::output::{LIMIT, Stream};
use super::process::{self, CLOCK, DEVICE, Process};
use super::{Image, Shared};
use crate::Host;
use crate::world::Edge;

/// How far ahead of the runtime a guest may get. Its output and its end are seen that late at most.
const STRIDE: Duration = Duration::from_millis(1);

/// While a guest computes, its output and the watchdog get a look this often.
const GLANCE: Timespec = Timespec { tv_sec: 0, tv_nsec: 50_000_000 };

/// The rest of a message must follow its start within this.
const MESSAGE_LIMIT: Duration = Duration::from_secs(5);

/// A kernel that has not connected to the clock after this long never will.
const GREETING_LIMIT: Duration = Duration::from_secs(10);

/// A guest that asks for a time this far off is idle. One that spins on its clock asks for less.
const IDLING: Duration = Duration::from_micros(10);

/// The most answers to ARP and neighbour discovery that wait for a buffer.
const MOST_ANSWERS: usize = 64;

pub(super) struct Driver {
    /// First, so that it is ended before its folder is removed.
    process: Process,
    folder: Folder,
    shared: Rc<Shared>,
    /// For the clock and the device, until each has connected.
    listeners: [Option<UnixListener>; 2],
    clock: Clock,
    device: Device,
    edge: Edge,
    mac: Mac,
    /// Frames that wait for the guest to have a buffer.
    incoming: VecDeque<Vec<u8>>,
    watchdog: Duration,
    /// The wall time that the guest has run for since it was last idle.
    busy: Duration,
    has_exited: bool,
}

impl Driver {
    pub fn start(
        image: &Image,
        host: &Host,
        folder: Folder,
        edge: Edge,
        shared: Rc<Shared>,
    ) -> Result<Self, String> {
        let listen = |name| process::listen(folder.path(), name).map(Some);
        let listeners = listen(CLOCK).and_then(|clock| Ok([clock, listen(DEVICE)?]));
        let listeners =
            listeners.map_err(|error| format!("its sockets could not be made: {error}"))?;
        let process = Process::start(image, folder.path(), &shared.log.file)
            .map_err(|error| format!("{} could not be started: {error}", image.kernel.display()))?;
        let mac = ethernet::mac(host.ipv4().into());
        Ok(Self {
            process,
            folder,
            shared,
            listeners,
            clock: Clock::new(),
            device: Device::new(mac),
            edge,
            mac,
            incoming: VecDeque::new(),
            watchdog: image.watchdog,
            busy: Duration::ZERO,
            has_exited: false,
        })
    }

    pub async fn run(mut self) {
        let error = self.take_turns().await.err();
        let exit = self.process.end();
        self.catch_up().await;
        let ending = self.ending(error, &exit);
        if let Err(problem) = &ending
            && self.shared.waiters.get() == 0
        {
            fail(ErrorKind::guest(self.shared.host.name(), problem));
        }
        self.shared.end(ending);
    }

    /// Returns once the kernel has exited.
    async fn take_turns(&mut self) -> io::Result<()> {
        loop {
            self.serve_until(|this| this.clock.is_waiting || this.device.is_kicked)?;
            if self.device.is_kicked && !self.has_exited {
                if self.clock.reached > now() {
                    sleep_until(self.clock.reached).await;
                }
                self.transmit()?;
            } else if !self.has_exited {
                if self.clock.requested > self.clock.free_until + IDLING {
                    self.busy = Duration::ZERO;
                }
                self.wait_for_turn().await?;
            }
            if self.has_exited {
                return Ok(());
            }
        }
    }

    /// Takes what the guest has sent, and lets it go on.
    fn transmit(&mut self) -> io::Result<()> {
        let mut frame = Vec::new();
        while self.device.transmitted(&mut frame)? {
            match ethernet::outgoing(&frame) {
                Some(Outgoing::Packet(packet)) => self.edge.send(packet),
                Some(Outgoing::Answer(target, answer))
                    if self.edge.is_neighbour(target) && self.incoming.len() < MOST_ANSWERS =>
                {
                    self.incoming.push_back(answer);
                }
                _ => {}
            }
        }
        // It is interrupted only while it waits, so if there is cause it must wait before long.
        self.clock.set_free_until(if self.has_input() { now() } else { free_until() })?;
        self.serve_until(|_| true)?;
        self.device.acknowledge_kick()
    }

    /// Passes packets to a guest that waits, until its time has come, and then tells it to run.
    async fn wait_for_turn(&mut self) -> io::Result<()> {
        if self.streams().into_iter().any(Stream::has_news) {
            self.check_on_it()?;
            self.catch_up().await;
        }
        loop {
            // Its own clock may be ahead until then, and it cannot be told to go back.
            let is_early = now() < self.clock.free_until;
            if !is_early {
                self.deliver()?;
            }
            if self.has_exited {
                return Ok(());
            } else if self.clock.requested <= now() {
                return self.clock.run(free_until());
            }
            let wake =
                if is_early && self.has_input() { self.clock.free_until } else { Instant::MAX };
            let mut alarm = pin!(sleep_until(wake.min(self.clock.requested)));
            let mut arrival = pin!(self.edge.arrived.wait());
            poll_fn(|cx| match alarm.as_mut().poll(cx) {
                Poll::Pending => arrival.as_mut().poll(cx),
                ready => ready,
            })
            .await;
        }
    }

    fn has_input(&self) -> bool {
        self.device.has_news() || !self.incoming.is_empty() || self.edge.has_packets()
    }

    /// Gives the guest all the frames that it has buffers for, and interrupts it.
    fn deliver(&mut self) -> io::Result<()> {
        let framed = |packet: Vec<u8>| ethernet::incoming(self.mac, &packet);
        while let Some(frame) = self.incoming.pop_front().or_else(|| self.edge.take().map(framed)) {
            if !self.device.receive(&frame)? {
                self.incoming.push_front(frame);
                break;
            }
        }
        while !self.has_exited && self.device.call()? {
            self.serve_until(|_| true)?;
        }
        Ok(())
    }

    /// Waits until the runtime is surely as far as the guest, and shows what that has printed.
    async fn catch_up(&self) {
        if self.clock.free_until > now() {
            sleep_until(self.clock.free_until).await;
        }
        self.streams().into_iter().for_each(Stream::reveal);
        self.shared.changed.raise();
    }

    fn streams(&self) -> [&Stream; 3] {
        [&self.shared.stdout, &self.shared.stderr, &self.shared.log]
    }

    /// Blocks, and serves the guest's sockets, until `is_done` and nothing awaits an acknowledgement,
    /// or until the kernel has exited.
    fn serve_until(&mut self, is_done: impl Fn(&Self) -> bool) -> io::Result<()> {
        let _visit = self.process.core.visit();
        let (mut last, mut last_glance) = (WallInstant::now(), self.busy);
        while !self.has_exited
            && (!is_done(self)
                || self.clock.awaits_acknowledgement()
                || self.device.awaits_acknowledgement)
        {
            self.serve_one()?;
            self.busy += std::mem::replace(&mut last, WallInstant::now()).elapsed();
            if self.busy > self.watchdog {
                return Err(io::ErrorKind::TimedOut.into());
            } else if self.busy - last_glance > Duration::from_millis(50) {
                last_glance = self.busy;
                self.check_on_it()?;
            }
        }
        Ok(())
    }

    fn serve_one(&mut self) -> io::Result<()> {
        let (clock, device) = (&self.clock.socket, &self.device.socket);
        let ends = [
            clock.as_ref().map(AsFd::as_fd).or(self.listeners[0].as_ref().map(AsFd::as_fd)),
            device.as_ref().map(AsFd::as_fd).or(self.listeners[1].as_ref().map(AsFd::as_fd)),
            self.device.calls.as_ref().map(AsFd::as_fd),
            Some(self.process.exited.as_fd()),
        ];
        // One that has closed is stood in for by the last, which is served first.
        let exited = self.process.exited.as_fd();
        let mut ends =
            ends.map(|end| PollFd::from_borrowed_fd(end.unwrap_or(exited), PollFlags::IN));
        match poll(&mut ends, Some(&GLANCE)) {
            Err(rustix::io::Errno::INTR) => return Ok(()),
            polled => polled?,
        };
        let ready = ends.map(|end| !end.revents().is_empty());
        let (served, socket) = match ready {
            [.., true] => {
                self.has_exited = true;
                return Ok(());
            }
            [true, ..] if self.listeners[0].is_some() => {
                (self.accept(0).map(|it| self.clock.socket = it), &mut self.clock.socket)
            }
            [true, ..] => (self.clock.serve(), &mut self.clock.socket),
            [_, true, ..] if self.listeners[1].is_some() => {
                (self.accept(1).map(|it| self.device.socket = it), &mut self.device.socket)
            }
            [_, true, ..] => (self.device.serve(), &mut self.device.socket),
            [_, _, true, _] => (self.device.serve_calls(), &mut self.device.calls),
            _ => return Ok(()),
        };
        match served {
            // A kernel closes its sockets on its way out.
            Err(error) if is_hang_up(&error) => {
                *socket = None;
                Ok(())
            }
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                Err(malformed("it sent only a part of one"))
            }
            served => served,
        }
    }

    fn accept(&mut self, index: usize) -> io::Result<Option<UnixStream>> {
        let Some(listener) = self.listeners[index].take() else { return Ok(None) };
        let (socket, _) = listener.accept()?;
        socket.set_read_timeout(Some(MESSAGE_LIMIT))?;
        socket.set_write_timeout(Some(MESSAGE_LIMIT))?;
        Ok(Some(socket))
    }

    /// Fails on what no message would show.
    fn check_on_it(&self) -> io::Result<()> {
        if self.streams().iter().any(|stream| stream.written() > LIMIT) {
            return Err(io::Error::other(format!("it has printed more than {} MiB", LIMIT >> 20)));
        }
        // A kernel with time travel connects to the clock before it does anything else.
        let has_moved_on = self.listeners[1].is_none() || self.busy > GREETING_LIMIT;
        if self.listeners[0].is_some() && has_moved_on {
            return Err(io::ErrorKind::TimedOut.into());
        }
        Ok(())
    }
}

/// A crash, or the end of the runtime.
impl Drop for Driver {
    fn drop(&mut self) {
        self.shared.end(Err("it was crashed".into()));
    }
}

/// How far a guest that runs now may go. Nothing can reach it before the next event.
fn free_until() -> Instant {
    next_deadline().unwrap_or(Instant::MAX).min(now() + STRIDE)
}

fn is_hang_up(error: &io::Error) -> bool {
    use io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
    matches!(error.kind(), UnexpectedEof | BrokenPipe | ConnectionReset)
}
