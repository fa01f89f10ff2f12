//! `Command`, which starts an executable as a process of a host.
//!
//! | Files, from the top down | Their job |
//! |---|---|
//! | `plan.rs` | Starting the process that a command describes |
//! | `child.rs`, `pipes.rs` | The handles to that process and to its standard streams |
//! | `settings.rs` | Reading the settings of a std `Command` |
//! | `held.rs` | Keeping the kernel's objects behind handles that are `Send` |

mod child;
mod held;
mod pipes;
mod plan;
mod settings;

use std::ffi::OsStr;
use std::io;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{ExitStatus, Output, Stdio};

pub use child::Child;
use pipes::Choice;
pub use pipes::{ChildStderr, ChildStdin, ChildStdout};
use plan::Plan;
use settings::Settings;

/// Starts a real executable as a process of the current task's host. It has the methods of tokio's `Command`.
///
/// The program's clock, network, disk and entropy are the model's. It needs no rebuild, and may be static, dynamic
/// or a script. The run must be `isolated`, on x86-64.
///
/// Unless the command says otherwise, the program runs as user and group 1000 in the folder `/`. Its environment has
/// only `HOME`, `LANG`, `PATH` and `USER`. Its input is empty, and its output goes to the simulator's.
///
/// ```
/// # #[cfg(not(target_arch = "x86_64"))] fn main() {}
/// use sim::process::Command;
///
/// # #[cfg(target_arch = "x86_64")]
/// #[sim::main(isolated, clock = "virtual")]
/// async fn main() -> std::io::Result<()> {
///     let output = Command::new("sh").args(["-c", "sleep 3600; echo awake"]).output().await?;
///     assert_eq!(output.stdout, b"awake\n");
///     assert_eq!(sim::time::now().to_string(), "3600s");
///     Ok(())
/// }
/// ```
#[derive(Debug)]
pub struct Command {
    std: std::process::Command,
    streams: [Choice; 3],
    function: Option<fn()>,
    kills_on_drop: bool,
}

/// Keeps every setting but the closures of `pre_exec`, and the supplementary groups.
impl From<std::process::Command> for Command {
    fn from(std: std::process::Command) -> Self {
        let settings = Settings::of(&std);
        let streams = std::array::from_fn(|fd| Choice::of(&settings, fd));
        Self { std, streams, function: None, kills_on_drop: false }
    }
}

impl Command {
    /// Describes a run of `program`, which is a path or else a name to search for in the `PATH`.
    ///
    /// The host's own files come first. If it has no such program, one is looked for on this machine, from the
    /// simulator's working folder and in the simulator's `PATH`. That one file then becomes visible to the host.
    pub fn new(program: impl AsRef<OsStr>) -> Self {
        std::process::Command::new(program).into()
    }

    /// Describes a run of this very executable, in which `main` is replaced by the given function.
    ///
    /// Unlike a function under [`run`](crate::run), it gets fresh statics at each start, and arguments, an environment,
    /// signals and children of its own. It exits with 0 if the function returns, and with 101 if that panics. Any
    /// panic is also a warning. `always!`, `sometimes!`, `reachable!` and `buggify!` count in the test's run.
    ///
    /// ```
    /// # #[cfg(not(target_arch = "x86_64"))] fn main() {}
    /// use sim::process::Command;
    ///
    /// fn greet() {
    ///     println!("hello, {}", std::env::args().nth(1).unwrap());
    /// }
    ///
    /// # #[cfg(target_arch = "x86_64")]
    /// #[sim::main(isolated, clock = "virtual")]
    /// async fn main() -> std::io::Result<()> {
    ///     let output = Command::function(greet).arg("world").output().await?;
    ///     assert_eq!(output.stdout, b"hello, world\n");
    ///     Ok(())
    /// }
    /// ```
    pub fn function(main: fn()) -> Self {
        Self { function: Some(main), ..Self::new(twinclock_kernel::launch::OWN_EXECUTABLE) }
    }

    /// Returns the std command that holds the settings.
    pub fn as_std(&self) -> &std::process::Command {
        &self.std
    }

    /// Adds an argument.
    pub fn arg(&mut self, arg: impl AsRef<OsStr>) -> &mut Self {
        self.std.arg(arg);
        self
    }

    /// Adds several arguments.
    pub fn args(&mut self, args: impl IntoIterator<Item: AsRef<OsStr>>) -> &mut Self {
        self.std.args(args);
        self
    }

    /// Sets the name that the program gets as its first argument.
    pub fn arg0(&mut self, arg: impl AsRef<OsStr>) -> &mut Self {
        self.std.arg0(arg);
        self
    }

    /// Sets an environment variable.
    pub fn env(&mut self, key: impl AsRef<OsStr>, value: impl AsRef<OsStr>) -> &mut Self {
        self.std.env(key, value);
        self
    }

    /// Sets several environment variables.
    pub fn envs(
        &mut self,
        vars: impl IntoIterator<Item = (impl AsRef<OsStr>, impl AsRef<OsStr>)>,
    ) -> &mut Self {
        self.std.envs(vars);
        self
    }

    /// Removes an environment variable.
    pub fn env_remove(&mut self, key: impl AsRef<OsStr>) -> &mut Self {
        self.std.env_remove(key);
        self
    }

    /// Removes all environment variables, including the four that are set by default.
    pub fn env_clear(&mut self) -> &mut Self {
        self.std.env_clear();
        self
    }

    /// Sets the working folder, which the host must have.
    pub fn current_dir(&mut self, dir: impl AsRef<Path>) -> &mut Self {
        self.std.current_dir(dir);
        self
    }

    /// Sets the standard input. An inherited one is empty, and a real file makes the start fail.
    pub fn stdin(&mut self, cfg: impl Into<Stdio>) -> &mut Self {
        self.std.stdin(cfg);
        self.note_stream(0)
    }

    /// Sets the standard output. A real file makes the start fail.
    pub fn stdout(&mut self, cfg: impl Into<Stdio>) -> &mut Self {
        self.std.stdout(cfg);
        self.note_stream(1)
    }

    /// Sets the standard error. A real file makes the start fail.
    pub fn stderr(&mut self, cfg: impl Into<Stdio>) -> &mut Self {
        self.std.stderr(cfg);
        self.note_stream(2)
    }

    fn note_stream(&mut self, fd: usize) -> &mut Self {
        self.streams[fd] = Choice::of(&Settings::of(&self.std), fd);
        self
    }

    /// Sets whether the process is killed when its [`Child`] is dropped, or the future of `status` or `output`.
    pub fn kill_on_drop(&mut self, kill_on_drop: bool) -> &mut Self {
        self.kills_on_drop = kill_on_drop;
        self
    }

    /// Sets the user. Any id is allowed, and 0 is the root of the simulated host.
    pub fn uid(&mut self, id: u32) -> &mut Self {
        self.std.uid(id);
        self
    }

    /// Sets the group. Any id is allowed.
    pub fn gid(&mut self, id: u32) -> &mut Self {
        self.std.gid(id);
        self
    }

    /// Puts the process in a process group of its host, or in a new one if `pgroup` is 0.
    pub fn process_group(&mut self, pgroup: i32) -> &mut Self {
        self.std.process_group(pgroup);
        self
    }

    #[track_caller]
    fn plan(&self) -> Plan {
        let mut plan = Plan::new(&self.std, self.streams.clone());
        (plan.function, plan.kills_on_drop) = (self.function, self.kills_on_drop);
        plan
    }

    /// Starts the process on the current task's host. It first runs after every event that is already due.
    ///
    /// # Errors
    ///
    /// The error's message names the cause. Its kind is `NotFound` for a missing program, interpreter or folder,
    /// `PermissionDenied` for a file that may not be executed, and `Unsupported` if the run is not `isolated` or this
    /// machine cannot run executables.
    #[track_caller]
    pub fn spawn(&mut self) -> io::Result<Child> {
        self.plan().start()
    }

    /// Runs the process to its end, and returns its status. Any pipes to it are closed at once.
    ///
    /// The process starts when the future is first polled, on the host of the polling task. So the future can be
    /// passed to `Host::spawn`.
    ///
    /// # Errors
    ///
    /// As for [`spawn`](Self::spawn).
    #[track_caller]
    pub fn status(&mut self) -> impl Future<Output = io::Result<ExitStatus>> + use<> {
        let plan = self.plan();
        async move {
            let mut child = plan.start()?;
            (child.stdout, child.stderr) = (None, None);
            child.wait().await
        }
    }

    /// Like [`status`](Self::status), but also collects the standard output and error. As in tokio, both are set
    /// to be piped, whatever they were before.
    ///
    /// # Errors
    ///
    /// As for [`spawn`](Self::spawn).
    #[track_caller]
    pub fn output(&mut self) -> impl Future<Output = io::Result<Output>> + use<> {
        let plan = self.stdout(Stdio::piped()).stderr(Stdio::piped()).plan();
        async move { plan.start()?.wait_with_output().await }
    }
}
