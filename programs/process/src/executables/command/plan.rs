//! Starting the process that a command describes.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::panic::Location;

use twinclock_kernel::launch::{Launch, Launched, USUAL_PATH};

use super::child::Child;
use super::pipes::Choice;
use super::settings::Settings;
use crate::executables::function;
use crate::functions::front_end::FrontEnd;

/// The environment that a command starts from. The simulator's own would differ between machines.
const USUAL_ENVIRONMENT: [(&str, &str); 4] =
    [("HOME", "/home/user"), ("LANG", "C.UTF-8"), ("PATH", USUAL_PATH), ("USER", "user")];

/// What std keeps in place of a string that has a null.
const HAD_NULL: &[u8] = b"<string-with-nul>";

/// A copy of a command's settings, from which one process is started.
pub struct Plan {
    program: Vec<u8>,
    arguments: Vec<Vec<u8>>,
    environment: BTreeMap<OsString, OsString>,
    folder: Option<Vec<u8>>,
    settings: Settings,
    pub streams: [Choice; 3],
    pub function: Option<fn()>,
    pub kills_on_drop: bool,
    site: &'static Location<'static>,
}

fn bytes(text: impl AsRef<OsStr>) -> Vec<u8> {
    text.as_ref().as_bytes().to_vec()
}

impl Plan {
    #[track_caller]
    pub fn new(command: &std::process::Command, streams: [Choice; 3]) -> Self {
        let (settings, program) = (Settings::of(command), bytes(command.get_program()));
        let first = settings.first_argument().unwrap_or_else(|| program.clone());
        let usual = USUAL_ENVIRONMENT.iter().filter(|_| !settings.clears_environment());
        let mut environment =
            BTreeMap::from_iter(usual.map(|(name, value)| (name.into(), value.into())));
        for (name, value) in command.get_envs() {
            match value {
                Some(value) => environment.insert(name.to_owned(), value.to_owned()),
                None => environment.remove(name),
            };
        }
        Self {
            program,
            arguments: [first].into_iter().chain(command.get_args().map(bytes)).collect(),
            environment,
            folder: command.get_current_dir().map(bytes),
            settings,
            streams,
            function: None,
            kills_on_drop: false,
            site: Location::caller(),
        }
    }

    /// Starts the process on the current task's host.
    pub fn start(self) -> io::Result<Child> {
        let front_end = FrontEnd::find().ok_or_else(|| {
            let problem = format!(
                "sim::process::Command, at {}:{}, needs a run of its own: add `isolated` to the macro, as in \
                 #[sim::test(isolated)], and start the command from that run's own tasks",
                self.site.file(),
                self.site.line()
            );
            io::Error::new(io::ErrorKind::Unsupported, problem)
        })?;
        let [stdin, stdout, stderr] = std::array::from_fn(|fd| self.streams[fd].open(fd));
        let (stdin, stdout, stderr) = (stdin?, stdout?, stderr?);
        let join = |(name, value)| [bytes(name), bytes(value)].join(&b'=');
        let mut launch = Launch {
            program: self.program,
            arguments: self.arguments,
            environment: self.environment.iter().map(join).collect(),
            folder: self.folder,
            streams: [stdin.0, stdout.0, stderr.0],
            user: self.settings.number("uid"),
            group: self.settings.number("gid"),
            process_group: self.settings.number("pgroup"),
            is_function: false,
            libraries: Vec::new(),
            auxv: Vec::new(),
            site: self.site,
        };
        let strings = launch.arguments.iter().chain(&launch.environment).chain(&launch.folder);
        if strings.chain([&launch.program]).any(|it| it == HAD_NULL || it.contains(&0)) {
            let problem =
                "a command's program, arguments, environment and folder cannot have a null byte";
            return Err(io::Error::new(io::ErrorKind::InvalidInput, problem));
        }
        if let Some(main) = self.function {
            function::adapt(&mut launch, main, &front_end.executable)?;
        }
        Ok(Child::new(start(front_end, launch)?, [stdin.1, stdout.1, stderr.1], self.kills_on_drop))
    }
}

#[cfg(target_arch = "x86_64")]
fn start(front_end: &'static FrontEnd, launch: Launch) -> io::Result<Box<dyn Launched>> {
    use twinclock_kernel::executable;

    let platform = crate::executables::platform()?;
    crate::functions::run::prepare_for_process(front_end);
    front_end.pthreads.also_list(|| Box::new(executable::thread_lister()));
    executable::launch(&front_end.kernel, platform, launch)
}

#[cfg(not(target_arch = "x86_64"))]
fn start(_: &'static FrontEnd, _: Launch) -> io::Result<Box<dyn Launched>> {
    let problem = "sim::process::Command runs executables only on x86-64: on this machine, run a Rust \
                   function with sim::process::run, or the program in a guest";
    Err(io::Error::new(io::ErrorKind::Unsupported, problem))
}
