//! What `#[sim::main]` and `#[sim::test]` call.

use std::process;

use crate::settings::Scope;
use crate::{Builder, Clock, Error, Runtime};

/// The settings of `#[sim::main]` before its arguments.
pub fn main_builder() -> Builder {
    let clock = if cfg!(feature = "realtime") { Clock::Real } else { Clock::Virtual };
    Builder::default().clock(clock).environment(Scope::Main)
}

/// The settings of `#[sim::test]` before its arguments.
pub fn test_builder() -> Builder {
    Builder::default().read_env()
}

/// Runs a program. An error is printed, and ends the process.
#[track_caller]
pub fn main<T>(builder: Builder, body: impl Future<Output = T>) -> T {
    let runtime = builder.build().unwrap_or_else(|error| exit(&error));
    #[cfg(all(feature = "io", unix))]
    let _watch = twinclock_io::CtrlC::watch(runtime.control())
        .inspect_err(|error| eprintln!("note: Ctrl-C will not run destructors: {error}"));
    run(runtime, body).unwrap_or_else(|error| exit(&error))
}

fn exit(error: &Error) -> ! {
    #[cfg(all(feature = "io", unix))]
    if matches!(error.kind(), crate::ErrorKind::Stopped) && twinclock_io::CtrlC::was_pressed() {
        eprintln!("interrupted at {}", error.time());
        // What a shell reports for a process that Ctrl-C ended.
        process::exit(130);
    }
    eprintln!("error: {error}");
    process::exit(1);
}

/// Runs a test. An error is a panic.
#[track_caller]
pub fn test<T>(builder: Builder, body: impl Future<Output = T>) -> T {
    let ran = match builder.build() {
        Ok(runtime) => run(runtime, body),
        Err(error) => Err(error),
    };
    match ran {
        Ok(output) => output,
        Err(error) => panic!("{error}"),
    }
}

#[track_caller]
fn run<T>(runtime: Runtime, body: impl Future<Output = T>) -> Result<T, Error> {
    /// Adds to a panic of the body what its message lacks.
    struct Hint<'a>(&'a Runtime);

    impl Drop for Hint<'_> {
        fn drop(&mut self) {
            if std::thread::panicking() {
                let (now, seed) = (self.0.now(), self.0.seed());
                eprintln!("the panic was at {now}; run it again with SIM_SEED={seed}");
            }
        }
    }

    let output = Hint(&runtime).0.block_on(body)?;
    runtime.executor.shutdown().map(|()| output)
}

/// The value of `clock = "real"`.
#[cfg(feature = "io")]
#[doc(hidden)]
#[macro_export]
macro_rules! __real_clock {
    () => {
        $crate::Clock::Real
    };
}

/// The value of `clock = "real"`.
#[cfg(not(feature = "io"))]
#[doc(hidden)]
#[macro_export]
macro_rules! __real_clock {
    () => {
        ::core::compile_error!($crate::__needs_io!())
    };
}
