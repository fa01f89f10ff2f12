//! What the test files share.
#![allow(dead_code, reason = "each test file uses only a part")]

use std::cell::RefCell;
use std::fmt::Display;
use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::pin::Pin;
use std::process::Command;
use std::rc::Rc;
use std::task::Poll;

use sim::time::{Duration, Instant, now};
use sim::{Queue, Runtime};

pub const QUEUES: [Queue; 4] = [Queue::Wheel, Queue::Heap, Queue::Calendar, Queue::List];

pub const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub fn at_ms(millis: u64) -> Instant {
    Instant::ZERO + ms(millis)
}

pub fn runtime() -> Runtime {
    Runtime::builder().build().unwrap()
}

/// A runtime on the real clock, with a limit so that a failing test ends.
#[cfg(feature = "io")]
pub fn live() -> Runtime {
    live_builder().build().unwrap()
}

pub fn live_builder() -> sim::Builder {
    Runtime::builder().clock(sim::Clock::Real).time_limit(ms(60_000))
}

/// Notes with the simulated time of each, such as `"5ms a"`.
#[derive(Clone, Default)]
pub struct Log(Rc<RefCell<Vec<String>>>);

impl Log {
    pub fn note(&self, what: impl Display) {
        self.0.borrow_mut().push(format!("{} {what}", now()));
    }

    /// A function that makes the note.
    pub fn noter<T: Display + 'static>(&self, what: T) -> impl FnOnce() + use<T> {
        let log = self.clone();
        move || log.note(what)
    }

    /// Spawns a task that makes the note once `future` is done.
    pub fn after(&self, future: impl Future + 'static, what: impl Display + 'static) {
        let note = self.noter(what);
        sim::spawn(async move {
            let _output = future.await;
            note();
        });
    }

    pub fn take(&self) -> Vec<String> {
        self.0.take()
    }
}

/// Runs a function when it is dropped.
pub struct OnDrop<F: FnOnce()>(Option<F>);

pub fn on_drop<F: FnOnce()>(call: F) -> OnDrop<F> {
    OnDrop(Some(call))
}

impl<F: FnOnce()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        self.0.take().unwrap()();
    }
}

/// Holds `value` for good, in a future.
pub async fn hold<T>(value: T) {
    let _value = value;
    std::future::pending().await
}

/// Polls once, with the task's own waker.
pub async fn poll_once<F: Future + Unpin>(future: &mut F) -> Poll<F::Output> {
    poll_fn(|cx| Poll::Ready(Pin::new(&mut *future).poll(cx))).await
}

/// What `call` says as it panics.
pub fn panic_of<T>(call: impl FnOnce() -> T) -> String {
    let payload = catch_unwind(AssertUnwindSafe(call)).err().expect("it did not panic");
    let text = payload.downcast_ref::<String>().map(String::as_str);
    text.or(payload.downcast_ref::<&str>().copied()).unwrap().to_string()
}

#[track_caller]
pub fn assert_contains(text: impl Display, part: &str) {
    let text = text.to_string();
    assert!(text.contains(part), "{part:?} is not in:\n{text}");
}

/// A command that runs an example, with none of this process's `SIM_` settings.
pub fn example(name: &str) -> Command {
    let mut path: PathBuf = std::env::current_exe().unwrap().ancestors().nth(2).unwrap().into();
    path.extend(["examples", &format!("{name}{}", std::env::consts::EXE_SUFFIX)]);
    assert!(path.exists(), "{path:?} is not built: run `cargo test` with no `--test`");
    without_settings(Command::new(path))
}

pub fn without_settings(mut command: Command) -> Command {
    for (name, _) in std::env::vars_os() {
        if name.to_string_lossy().starts_with("SIM_") {
            command.env_remove(name);
        }
    }
    command
}

/// A socket of the model, and a plain one that is connected to it.
#[cfg(feature = "net")]
pub async fn socket_and_peer() -> (sim::net::UdpSocket, std::net::UdpSocket) {
    let socket = sim::net::UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let peer = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    peer.connect(socket.local_addr().unwrap()).unwrap();
    (socket, peer)
}
