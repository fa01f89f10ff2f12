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
    match run(builder, body) {
        Ok(output) => output,
        Err(error) => {
            eprintln!("error: {error}");
            process::exit(1);
        }
    }
}

/// Runs a test. An error is a panic.
#[track_caller]
pub fn test<T>(builder: Builder, body: impl Future<Output = T>) -> T {
    match run(builder, body) {
        Ok(output) => output,
        Err(error) => panic!("{error}"),
    }
}

#[track_caller]
fn run<T>(builder: Builder, body: impl Future<Output = T>) -> Result<T, Error> {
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

    let runtime = builder.build()?;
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
