//! Starting a function as a process, and returning its result.

use std::any::Any;
use std::fmt;
use std::future::pending;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::thread::JoinHandleExt;
use std::panic::{AssertUnwindSafe, Location, catch_unwind};
use std::process::ExitCode;
use std::sync::{Arc, Mutex};

use twinclock_executor::ErrorKind;
use twinclock_executor::seam::errors::{MakeKind, fail};
use twinclock_executor::seam::observe::list_threads_in_failures;
use twinclock_executor::seam::panics::Panic;
use twinclock_executor::seam::runtime::RuntimeId;
use twinclock_executor::seam::threads::{STACK_SIZE, lock};
use twinclock_executor::seam::warnings::{Kind, Warning};
use twinclock_executor::time::now;
use twinclock_fs::seam::Volume;
use twinclock_host::event_log::EventLog;
use twinclock_kernel::{Ending, Process, StopOnDrop, host_name};

use super::fate::{Fate, Handles};
use super::front_end::FrontEnd;
use super::sys::disturbance::check_allocator;
use super::sys::fiber::report_panic;
use super::sys::hooks::capture_launch;
use super::sys::unwind::watch_for_escape;
use super::sys::{bridge, faults, panic_hook};
use super::{statics, thread};
use crate::watchdog::timer::watch_run;

/// The error for a process that called `exit`, and so returned no value. See [`try_run`] and [`run_supervised`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Exit(i32);

impl Exit {
    /// Returns the exit status, from 0 to 255.
    pub fn code(self) -> i32 {
        self.0
    }
}

impl fmt::Display for Exit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the process exited with status {}", self.0)
    }
}

impl std::error::Error for Exit {}

/// Runs ordinary blocking code, such as a `#[tokio::main]` function, as a process of a host.
///
/// The process starts when the future is first polled, on the host of the polling task. It ends when `main`
/// returns, and any threads that are still running stop then. Dropping the future kills the process. A panic
/// that unwinds out of `main` fails the run, and so does an abort. Any other panic, as in a thread or a tokio task,
/// is a warning, which fails only a `strict` run.
///
/// If the process calls `exit`, there is no value, so the future never ends. The exception is a
/// status of 0 where the value is `()`, `io::Result<()>` or `ExitCode`. Any other status is a warning: use [`try_run`]
/// if an exit is expected.
///
/// The run must be `isolated`, and fails otherwise. It also fails if `main` is async, or returns a closure.
///
/// ```
/// use std::time::{Duration, Instant};
///
/// #[sim::main(isolated, clock = "virtual")]
/// async fn main() {
///     let slept = sim::process::run(|| {
///         let start = Instant::now();
///         std::thread::sleep(Duration::from_secs(3600));
///         start.elapsed()
///     });
///     assert_eq!(slept.await, Duration::from_secs(3600));
/// }
/// ```
#[track_caller]
pub fn run<F, T>(main: F) -> impl Future<Output = T> + use<F, T>
where
    F: FnOnce() -> T + Send + 'static,
    T: Send + 'static,
{
    let process = run_handling(main, Handles::Return);
    async move {
        let exit = match process.await {
            Ok(value) => return value,
            Err(exit) => exit,
        };
        let successes: [Box<dyn Any>; 3] =
            [Box::new(()), Box::new(std::io::Result::Ok(())), Box::new(ExitCode::SUCCESS)];
        match (exit.code(), successes.into_iter().find_map(|it| it.downcast().ok())) {
            (0, Some(success)) => *success,
            (1.., _) => pending().await,
            (code, _) => {
                eprintln!(
                    "note: a process on {} exited with status {code} at {}, so its sim::process::run \
                     never ends; use try_run to get the status",
                    host_name(),
                    now()
                );
                pending().await
            }
        }
    }
}

/// Like [`run`], but returns an error if the process calls `exit`. That is then no warning, whatever the status.
///
/// ```
/// #[sim::main(isolated, clock = "virtual")]
/// async fn main() {
///     let ended = sim::process::try_run(|| -> u8 { std::process::exit(3) }).await;
///     assert_eq!(ended.unwrap_err().code(), 3);
/// }
/// ```
#[track_caller]
pub fn try_run<F, T>(main: F) -> impl Future<Output = Result<T, Exit>> + use<F, T>
where
    F: FnOnce() -> T + Send + 'static,
    T: Send + 'static,
{
    run_handling(main, Handles::Exit)
}

/// Like [`try_run`], but a panic or an abort also ends only the process, so that the caller can restart it.
///
/// The status is 101 after a panic that unwinds out of `main`, and 134 after an abort or a stack overflow, as a
/// shell would report. Each is still a warning, and so fails a `strict` run.
///
/// ```
/// #[sim::main(isolated, clock = "virtual")]
/// async fn main() {
///     let ended = sim::process::run_supervised(|| -> u8 { std::process::abort() }).await;
///     assert_eq!(ended.unwrap_err().code(), 134);
/// }
/// ```
#[track_caller]
pub fn run_supervised<F, T>(main: F) -> impl Future<Output = Result<T, Exit>> + use<F, T>
where
    F: FnOnce() -> T + Send + 'static,
    T: Send + 'static,
{
    run_handling(main, Handles::ExitPanicAndAbort)
}

/// Holds the value of a process's `main` until the task that has started the process takes it.
struct Outcome<T: 'static> {
    host: Arc<str>,
    value: Arc<Mutex<Option<T>>>,
}

/// The host may crash after `main` has returned an error, and before the task has had its turn.
impl<T> Drop for Outcome<T> {
    fn drop(&mut self) {
        let value = lock(&self.value).take().filter(|_| RuntimeId::try_current().is_some());
        if let Some(error) = value.as_ref().and_then(|value| error_in(value)) {
            let text =
                format!("it returned an error, and was stopped before that was received: {error}");
            Warning { host: self.host.to_string(), ..Warning::new(Kind::Exit, &text) }.note();
        }
    }
}

/// Returns the error in a value of one of the types that a `main` usually returns.
fn error_in(value: &dyn Any) -> Option<String> {
    fn error_of<E: fmt::Display + 'static>(value: &dyn Any) -> Option<String> {
        Some(value.downcast_ref::<Result<(), E>>()?.as_ref().err()?.to_string())
    }

    let status = value.downcast_ref::<ExitCode>().filter(|&&status| status != ExitCode::SUCCESS);
    error_of::<std::io::Error>(value)
        .or_else(|| error_of::<Box<dyn std::error::Error + Send + Sync>>(value))
        .or_else(|| error_of::<String>(value))
        .or_else(|| status.map(|status| format!("{status:?}")))
}

#[track_caller]
fn run_handling<F, T>(
    main: F,
    handles: Handles,
) -> impl Future<Output = Result<T, Exit>> + use<F, T>
where
    F: FnOnce() -> T + Send + 'static,
    T: Send + 'static,
{
    let site = Location::caller();
    async move {
        if is_async_block::<T>() {
            let problem = format!(
                "the function given to sim::process::run, at {}:{}, is async, so nothing would run its body: \
                 put #[tokio::main] on it",
                site.file(),
                site.line()
            );
            fail(ErrorKind::process(&host_name(), problem));
            return pending().await;
        }
        let outcome = Outcome { host: host_name(), value: Arc::new(Mutex::new(None)) };
        let (slot, mut main) = (outcome.value.clone(), Some(main));
        let mut call_main = move || {
            let value = main.take().map(|main| main());
            *lock(&slot) = value;
        };
        // The thread itself reports a panic. Its host might crash before this task's next turn.
        let main = move || {
            if let Err(payload) =
                catch_unwind(AssertUnwindSafe(|| watch_for_escape(&mut call_main)))
            {
                report_panic(Panic::caught(&*payload));
            }
        };
        let guard = StopOnDrop(start(Box::new(main), site, handles));
        let Some(process) = &guard.0 else { return pending().await };
        statics::watch::<F>(process);
        let ending = process.ending().await;
        let value = (ending == Ending::Returned).then(|| lock(&outcome.value).take()).flatten();
        match (ending, value) {
            (Ending::Exited(code), _) => {
                if let Some(log) = EventLog::current() {
                    log.line(&Exit(code).to_string());
                }
                return Err(Exit(code));
            }
            (Ending::Returned, Some(value)) => {
                statics::note_result(process, &value);
                return Ok(value);
            }
            (Ending::Returned, None) => process.fail("its main thread called pthread_exit".into()),
            (Ending::Stopped, _) => {}
        }
        pending().await
    }
}

/// Sets whether each line that a process prints begins with the simulated time and its host, as in
/// `[1.5s server] listening`. This is off by default, unless `SIM_STAMP` is on.
///
/// It has no effect outside an isolated run.
pub fn set_stamp_output(is_on: bool) {
    if let Some(front_end) = FrontEnd::find() {
        front_end.kernel.set_stamp_output(is_on);
    }
}

/// Returns whether `T` is the future of an async block or an async function. No trait bound can exclude those, so
/// this looks at the type's name. A closure's name matches too, but a closure is of no use as a result either.
fn is_async_block<T>() -> bool {
    std::any::type_name::<T>().ends_with("{{closure}}")
}

/// Has the run watched, and its threads listed if it fails. Call this before creating a process of either kind.
pub fn prepare_for_process(front_end: &'static FrontEnd) {
    list_threads_in_failures(|| FrontEnd::find().map_or(Vec::new(), |it| it.pthreads.list()));
    if !front_end.kernel.has_had_processes() {
        watch_run(front_end);
    }
}

/// Starts a process, or fails the run.
fn start(
    main: Box<dyn FnOnce() + Send>,
    site: &'static Location<'static>,
    handles: Handles,
) -> Option<std::rc::Rc<Process>> {
    let Some(front_end) = FrontEnd::find() else {
        let problem = format!(
            "sim::process::run, at {}:{}, needs a run of its own: add `isolated` to the macro, as in \
             #[sim::test(isolated)], and call it from that run's own tasks",
            site.file(),
            site.line()
        );
        fail(ErrorKind::process(&host_name(), problem));
        return None;
    };
    prepare_for_process(front_end);
    let FrontEnd { kernel, address_space, descriptors, pthreads, .. } = front_end;
    let process = Process::new(kernel.clone(), address_space.clone(), descriptors.clone(), site);
    let id = process.id;
    panic_hook::install(bridge::with_caller);
    faults::catch_all();
    Fate::follow(&process, handles);
    process.on_end(move |ending| {
        Fate::settle(id, ending);
        pthreads.remove_process(id);
    });
    // A function sees the simulator's environment, so the folder that `TMPDIR` names must exist on its disk.
    if let Some(path) = std::env::var_os("TMPDIR") {
        Volume::for_process().map(|volume| volume.provide_directory(path.as_bytes()));
    }
    let builder =
        std::thread::Builder::new().name(process.host.replace('\0', "")).stack_size(STACK_SIZE);
    let main = || {
        check_allocator();
        main()
    };
    let launch = capture_launch(|| drop(builder.spawn(main).map(JoinHandleExt::into_pthread_t)));
    let started = match launch {
        Some(launch) => thread::spawn(front_end, &process, id, launch).map_err(|it| it.to_string()),
        None => Err("this program's calls of libc do not reach twinclock".into()),
    };
    if let Err(problem) = started {
        process.fail(format!("it could not start: {problem}"));
    }
    Some(process)
}
