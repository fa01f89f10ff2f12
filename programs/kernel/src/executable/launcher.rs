//! Starting the process that a `Command` describes.
//!
//! `spawn` cannot wait, but reading a program from a simulated disk may take time. So the program is loaded as far as
//! it can be at once, and the main thread's task does the rest. An error in that rest is given when the test waits.

use std::cell::RefCell;
use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::ExitStatus;
use std::rc::Rc;
use std::task::{self, Poll, Waker};

use libc::{AT_FDCWD, EACCES, ENOENT, ENOTDIR, O_DIRECTORY, O_PATH};
use twinclock_executor::seam::tasks::Group;
use twinclock_host::event_log::EventLog;

use super::family::{Family, INIT};
use super::life::program::{self, Loaded, Request};
use super::life::{groups, limits, start};
use super::loader::LoadError;
use super::process::{ExeProcess, ProcessTable};
use super::signals::{Info, ProcessSignals, ThreadSignals};
use super::thread::ExeThread;
use super::{disturbances, files, run, verdicts};
use crate::credentials::{Credentials, USUAL_ID};
use crate::descriptors::DescriptorTable;
use crate::failure::{Errno, Failure};
use crate::file::File;
use crate::file::device::Device;
use crate::kernel::Kernel;
use crate::launch::{Launch, Launched, OWN_EXECUTABLE, Stream, USUAL_PATH};
use crate::platform::{Context, Platform};
use crate::process::{Ending, Process};
use crate::thread::Thread;

/// How a process ends whose program cannot be loaded. This is the status that a shell would give.
const NOT_STARTED: Ending = Ending::Exited(127);

/// Starts a process on the current task's host.
pub fn launch(
    kernel: &Rc<Kernel>,
    platform: Rc<dyn Platform>,
    request: Launch,
) -> io::Result<Box<dyn Launched>> {
    disturbances::admit();
    let name = String::from_utf8_lossy(&request.program).into_owned();
    let explain = move |error: LoadError| {
        io::Error::from(LoadError::new(error.errno, format!("cannot run {name}: {}", error.reason)))
    };
    start::require_room(&ProcessTable::of_current_host(), true)
        .map_err(|it| explain(because("there are too many processes", it)))?;
    let thread = new_main_thread(kernel, platform, &request);
    let (process, guard) = (thread.process.clone(), start::add_thread(&thread));
    let mut loading = Box::pin(prepare(process.clone(), request));
    let at_once = match loading.as_mut().poll(&mut task::Context::from_waker(Waker::noop())) {
        Poll::Ready(Ok(loaded)) => Some(loaded),
        Poll::Ready(Err(error)) => {
            process.base.end(NOT_STARTED);
            return Err(explain(error));
        }
        Poll::Pending => None,
    };
    let is_loaded = at_once.map(|loaded| program::install(&thread, loaded)).is_some();
    let late_error = Rc::new(RefCell::new(None));
    let child = Child { process, late_error: late_error.clone() };
    let rest = (!is_loaded).then_some(loading);
    start::spawn(&thread, async move {
        let thread = guard.thread();
        if let Some(loading) = rest {
            match loading.await {
                Ok(loaded) => program::install(thread, loaded),
                Err(error) => {
                    late_error.replace(Some(explain(error)));
                    thread.base.process.end(NOT_STARTED);
                }
            }
        }
        run::drive(thread).await;
    });
    Ok(Box::new(child))
}

fn because(cause: &str, failure: Failure) -> LoadError {
    let error = LoadError::from(failure);
    LoadError::new(error.errno, format!("{cause}: {}", error.reason))
}

/// Adds advice to the error about a missing interpreter or folder, which the user may well find on the machine.
fn suggest_mount(mut error: LoadError) -> LoadError {
    if error.errno == ENOENT {
        error.reason += "; a host sees only the machine's system folders, and those that \
                         sim::process::mount has added";
    }
    error
}

/// Adds a thread to its process, and spawns its task.
fn start_thread(thread: &Rc<ExeThread>) {
    let guard = start::add_thread(thread);
    start::spawn(thread, async move { run::drive(guard.thread()).await });
}

/// Creates a process with no program, and returns its first thread.
fn new_main_thread(
    kernel: &Rc<Kernel>,
    platform: Rc<dyn Platform>,
    request: &Launch,
) -> Rc<ExeThread> {
    let [user, group] = [request.user, request.group].map(|id| id.unwrap_or(USUAL_ID));
    let credentials = Rc::new(Credentials::new(user, group));
    let base = Process::for_executable(
        kernel.clone(),
        DescriptorTable::private,
        credentials,
        request.site,
        None,
    );
    base.faults.has_run_executable.set(true);
    limits::set_usual(&base);
    files::resolve_sockets_of(&base);
    let process = ExeProcess::new(
        base.clone(),
        platform,
        ProcessSignals::default(),
        Family::of_test(),
        start_thread,
    );
    process.image.borrow_mut().name = program::name_of(&request.program);
    start::add_process(&process);
    let (id, signals) = (base.id, ThreadSignals::new(&process.signals, base.id));
    let thread = Thread::new(base, id, id as usize);
    thread.latest_call.set("execve");
    ExeThread::new(thread, process, Context::new(0, 0), signals)
}

/// Does what the child of a real `Command` does between `fork` and the point of no return in `execve`.
async fn prepare(process: Rc<ExeProcess>, request: Launch) -> Result<Loaded, LoadError> {
    let Launch { program, arguments, environment, auxv, streams, .. } = request;
    let base = &process.base;
    for (fd, stream) in (0..).zip(streams) {
        let file = match stream {
            Stream::Null => File::new(0, |_| Device::Null),
            Stream::Output(stream) => File::new(0, |_| Device::Output(base.kernel.clone(), stream)),
            Stream::Pipe(end) => end.0,
        };
        base.descriptors.replace(fd, file, 0)?;
    }
    if let Some(group) = request.process_group {
        groups::join_group(&process, group)
            .map_err(|it| because(&format!("it cannot join the process group {group}"), it))?;
    }
    if let Some(folder) = request.folder {
        let cause = format!("the host has no working folder {}", String::from_utf8_lossy(&folder));
        files::change_folder(base, &folder).map_err(|it| suggest_mount(because(&cause, it)))?;
    }
    if request.is_function {
        files::expose_as(base, OWN_EXECUTABLE.as_ref(), OsStr::from_bytes(&program).as_ref())?;
    }
    request.libraries.iter().try_for_each(|path| files::expose(base, path))?;
    let (file, path) = find(base, &program, &environment).await?;
    let request = Request { file, path, is_path_lost: false, arguments, environment, auxv };
    let loaded = program::load(&process, request).await.map_err(suggest_mount)?;
    if let Some(log) = EventLog::current() {
        log.line(&format!("{} started as process {}", process.name(), process.id()));
    }
    Ok(loaded)
}

/// Opens a program, and returns it with its path. One that the host lacks is looked for on the machine.
async fn find(
    process: &Rc<Process>,
    program: &[u8],
    environment: &[Vec<u8>],
) -> Result<(Rc<File>, Vec<u8>), LoadError> {
    let is_name = !program.is_empty() && !program.contains(&b'/');
    let places = |search: &[u8]| {
        let folders = std::env::split_paths(OsStr::from_bytes(if is_name { search } else { b"" }));
        Vec::from_iter(folders.map(|folder| folder.join(OsStr::from_bytes(program))))
    };
    let search = environment.iter().find_map(|it| it.strip_prefix(b"PATH="));
    let search = search.unwrap_or(USUAL_PATH.as_bytes());
    let mut failure = Errno(ENOENT);
    for path in places(search).into_iter().map(into_bytes) {
        match files::open_program(process, AT_FDCWD, &path, 0).await {
            Ok(file) => return Ok((file, path)),
            Err(Errno(ENOENT | ENOTDIR)) => {}
            Err(other) => failure = other,
        }
    }
    // Every host has folders such as `/run`. They must not hide a program such as `./run` of the machine.
    let is_missing = failure == Errno(ENOENT)
        || !is_name && files::open(process, program, O_PATH | O_DIRECTORY).await.is_ok();
    // A test that gives the program a `PATH` of its own means that one to be searched, and no other.
    if is_missing && (!is_name || search == USUAL_PATH.as_bytes()) {
        let real_search = std::env::var_os("PATH").unwrap_or_default();
        for real in places(real_search.as_bytes()).iter().filter_map(|it| real_program(it)) {
            files::expose(process, &real)?;
            let path = into_bytes(real);
            match files::open_program(process, AT_FDCWD, &path, 0).await {
                Ok(file) => return Ok((file, path)),
                Err(other) => failure = other,
            }
        }
    }
    Err(match failure {
        Errno(ENOENT) if is_name => LoadError::new(ENOENT, "no folder of the PATH has it".into()),
        Errno(ENOENT) => {
            LoadError::new(ENOENT, "neither the host nor this machine has that file".into())
        }
        Errno(EACCES) => because("it is not a file that may be executed", failure),
        _ => failure.into(),
    })
}

fn into_bytes(path: PathBuf) -> Vec<u8> {
    path.into_os_string().into_vec()
}

/// Returns the canonical path of a regular file of the machine.
fn real_program(path: &Path) -> Option<PathBuf> {
    path.canonicalize().ok().filter(|it| it.is_file())
}

struct Child {
    process: Rc<ExeProcess>,
    late_error: Rc<RefCell<Option<io::Error>>>,
}

impl Launched for Child {
    fn process(&self) -> &Rc<Process> {
        &self.process.base
    }

    fn signal(&self, signal: i32) {
        if !self.process.has_ended() {
            self.process.family.signals_of_test.update(|set| set | 1 << (signal - 1));
            let info = Info::user(signal, INIT, self.process.credentials().user.real);
            self.process.signals.send(info);
        }
    }

    fn take_status(&self) -> io::Result<Option<ExitStatus>> {
        let Some(end) = self.process.family.end.get() else { return Ok(None) };
        if self.process.family.is_terminated.get()
            && Group::of_host("a process") == self.process.host_life
        {
            return Ok(None);
        }
        self.process.family.is_excused.set(true);
        match &*self.late_error.borrow() {
            Some(error) => Err(io::Error::new(error.kind(), error.to_string())),
            None => Ok(Some(ExitStatus::from_raw(end.wait_status()))),
        }
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        self.process.family.is_abandoned.set(true);
        verdicts::judge_status(&self.process);
    }
}
