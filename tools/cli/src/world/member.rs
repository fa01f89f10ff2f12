//! One host of a run, and running a program on it.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::fmt;
use std::fs::File;
use std::io::{self, Write};
use std::os::unix::process::ExitStatusExt;
use std::process::{ExitStatus, Stdio};
use std::rc::Rc;
use std::time::Duration;

use futures::io::BufReader;
use futures::{AsyncBufReadExt, AsyncRead, AsyncReadExt};
use sim::net::Host;
use sim::process::Command;
use sim::sync::mpsc;
use sim::time::{Instant, timeout};

use super::shared::{Shared, stamp};
use crate::file::{HostPlan, Program, Ready};

/// How long to wait for the end of a program's output after its exit. A child that lives on keeps the pipes open.
pub const DRAINING: Duration = Duration::from_millis(1);

/// A longer line of output is taken as several.
const LONGEST_LINE: u64 = 64 << 10;

/// A failure's message quotes this many lines of output, and this many characters of each.
const QUOTED: (usize, usize) = (12, 400);

/// A host, and what is known of its programs.
pub struct Member {
    pub plan: &'static HostPlan,
    pub host: Host,
    pub shared: Rc<Shared>,
    /// For each server, when it began to work. It is `None` from a failure until the server starts again.
    pub working_since: Vec<Cell<Option<Instant>>>,
    /// Whether a server has failed in a way that `allow_exits` allows, and is not to be restarted.
    pub has_given_up: Cell<bool>,
    /// For each server, whether it has printed the line that `ready` waits for, since its latest start.
    pub has_said_ready: Vec<Cell<bool>>,
    /// A sentence about the latest time that a server has failed by itself.
    pub latest_exit: Cell<Option<String>>,
    /// The `setup`, `run` or `check` that is running.
    pub busy_with: Cell<Option<&'static Program>>,
    /// The latest output of all its programs but probes.
    latest: Tail,
    log: Option<File>,
}

/// Why a program is run.
#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    /// It is the host's `start` with this index.
    Server(usize),
    /// It is a `setup`, `run` or `check`.
    Step,
    /// It asks whether the host is ready. Its output is neither shown nor matched against `fail_on`.
    Probe,
}

/// The last lines of some output that are not blank.
#[derive(Default)]
struct Tail(RefCell<VecDeque<String>>);

impl Tail {
    fn push(&self, line: &str) {
        let mut lines = self.0.borrow_mut();
        if !line.trim().is_empty() {
            if lines.len() == QUOTED.0 {
                lines.pop_front();
            }
            lines.push_back(line.chars().take(QUOTED.1).collect());
        }
    }

    /// Returns the lines, each after a line break.
    fn quote(&self) -> String {
        self.0.borrow().iter().map(|line| format!("\n  | {line}")).collect()
    }
}

/// How a program has ended. It is displayed on one line, which ends with the program's last line of output.
pub struct Ending {
    program: &'static Program,
    pub status: ExitStatus,
    tail: Rc<Tail>,
}

impl Ending {
    /// Returns the status as a shell would give it.
    pub fn code(&self) -> i32 {
        self.status.code().or(self.status.signal().map(|it| 128 + it)).unwrap_or(-1)
    }

    /// Returns the last lines of output, each after a line break, unless the one that is displayed is all.
    pub fn quote(&self) -> String {
        if self.tail.0.borrow().len() > 1 { self.tail.quote() } else { String::new() }
    }
}

impl fmt::Display for Ending {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.status.code() {
            Some(code) => write!(f, "{} exited with {code}", self.program)?,
            None => write!(f, "{} was ended by {}", self.program, self.status)?,
        }
        self.tail.0.borrow().back().map_or(Ok(()), |line| write!(f, ": {}", line.trim()))
    }
}

impl Member {
    pub fn new(plan: &'static HostPlan, host: Host, shared: &Rc<Shared>) -> io::Result<Rc<Self>> {
        host.set_call_cost(plan.call_cost);
        let log = shared
            .outputs
            .logs
            .as_ref()
            .map(|it| File::create(it.join(format!("{}.log", plan.name))));
        Ok(Rc::new(Self {
            plan,
            host,
            shared: shared.clone(),
            working_since: plan.start.iter().map(|_| Cell::default()).collect(),
            has_given_up: Cell::default(),
            has_said_ready: plan.start.iter().map(|_| Cell::default()).collect(),
            latest_exit: Cell::default(),
            busy_with: Cell::default(),
            latest: Tail::default(),
            log: log.transpose()?,
        }))
    }

    /// Fails the run with a message about this host. This never returns.
    pub async fn fail<T>(&self, problem: impl fmt::Display) -> T {
        self.shared.fail(format!("{}: {problem}", self.plan.name)).await
    }

    /// Returns the value, or fails the run.
    pub async fn or_fail<T>(&self, result: Result<T, impl fmt::Display>) -> T {
        match result {
            Ok(value) => value,
            Err(error) => self.fail(error).await,
        }
    }

    /// Returns the host's last lines of output, each after a line break.
    pub fn latest_lines(&self) -> String {
        self.latest.quote()
    }

    /// Adds a line to the host's log, to the page of a failure, and to what is shown. `mark` is `|` for a line of
    /// output, and `*` for a remark.
    pub fn record(&self, mark: char, text: &str) {
        self.shared.show(&self.plan.name, mark, text);
        self.host.enter(|| sim::search::log(text));
        self.write_to_log(mark, text);
    }

    /// Adds a line to the host's log, if that is kept.
    pub fn write_to_log(&self, mark: char, text: &str) {
        if let Some(mut log) = self.log.as_ref()
            && let Err(error) = log.write_all(format!("{} {mark} {text}\n", stamp()).as_bytes())
        {
            eprintln!("note: a line is missing from the log of {}: {error}", self.plan.name);
        }
    }

    /// Runs the commands of the file's `key` on the host, one after another. Each must succeed.
    pub async fn run_in_order(self: &Rc<Self>, key: &'static str, programs: &'static [Program]) {
        for program in programs {
            let member = self.clone();
            let _ = self.host.spawn(async move { member.run_to_success(key, program).await }).await;
        }
    }

    /// Runs a command of the file's `key`, and fails the run unless it succeeds. Call this on the host.
    pub async fn run_to_success(self: &Rc<Self>, key: &str, program: &'static Program) {
        self.busy_with.set(Some(program));
        self.record('*', &format!("{key} {program}"));
        let ending = self.or_fail(self.execute(program, Role::Step).await).await;
        if !ending.status.success() {
            self.fail::<()>(format!("{ending}{}", ending.quote())).await;
        }
        self.busy_with.set(None);
    }

    /// Runs a program to its end, or returns why it cannot start. If the file is to blame for that, the run fails.
    /// Call this on the host.
    pub async fn execute(
        self: &Rc<Self>,
        program: &'static Program,
        role: Role,
    ) -> Result<Ending, String> {
        let (plan, tail) = (self.plan, Rc::<Tail>::default());
        let mut command = Command::new(&program.words[0]);
        command.args(&program.words[1..]).envs(&plan.variables.0).current_dir(&plan.folder);
        command.uid(plan.user).gid(plan.user).kill_on_drop(role == Role::Probe);
        let spawned = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
        let mut child = match spawned {
            Ok(child) => child,
            Err(error) => match self.shared.cluster.blame(&plan.name, program, &error) {
                Some(mistake) => self.shared.fail(mistake).await,
                None => return Err(format!("{program} cannot start: {error}")),
            },
        };
        // Each reader holds a sender, so the channel closes when both have ended.
        let (reading, mut readers) = mpsc::channel::<()>(1);
        let streams: [Box<dyn AsyncRead + Unpin>; 2] = [
            Box::new(child.stdout.take().expect("it is piped")),
            Box::new(child.stderr.take().expect("it is piped")),
        ];
        for (stream, reading) in streams.into_iter().zip([reading.clone(), reading]) {
            let (member, tail) = (self.clone(), tail.clone());
            self.shared.spawn_on_root(async move {
                member.read_lines(stream, role, &tail).await;
                drop(reading);
            });
        }
        let status = self.or_fail(child.wait().await).await;
        let _ = timeout(DRAINING, readers.recv()).await;
        Ok(Ending { program, status, tail })
    }

    async fn read_lines(&self, stream: impl AsyncRead + Unpin, role: Role, tail: &Tail) {
        let (mut stream, mut bytes) = (BufReader::new(stream), Vec::new());
        while (&mut stream)
            .take(LONGEST_LINE)
            .read_until(b'\n', &mut bytes)
            .await
            .is_ok_and(|count| count > 0)
        {
            let line = String::from_utf8_lossy(&bytes);
            let line = line.trim_end_matches(['\r', '\n']);
            tail.push(line);
            if role != Role::Probe {
                self.take_line(line, role).await;
            }
            bytes.clear();
        }
    }

    async fn take_line(&self, line: &str, role: Role) {
        self.latest.push(line);
        self.record('|', line);
        if let Some(pattern) = self.plan.fail_on.iter().find(|it| it.is_match(line)) {
            self.fail::<()>(format!("a line of output matches `{pattern}`{}", self.latest_lines()))
                .await;
        }
        if let (Ready::Output(pattern), Role::Server(index)) = (&self.plan.ready, role) {
            self.has_said_ready[index].update(|has_said| has_said || pattern.is_match(line));
        }
    }
}
