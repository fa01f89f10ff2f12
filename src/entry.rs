//! What `#[sim::main]` and `#[sim::test]` expand to: the runner's entry, with a [`Builder`] for its settings.

use std::process::{ExitCode, Termination};

use twinclock_runner::Arguments;

use crate::{Builder, Clock};

/// One use of a macro.
#[derive(Debug)]
pub struct Entry(twinclock_runner::Entry);

impl Entry {
    /// Starts the entry of `#[sim::main]`.
    #[track_caller]
    pub fn main() -> Self {
        let clock = if cfg!(feature = "realtime") { Clock::Real } else { Clock::Virtual };
        Self(twinclock_runner::Entry::main(clock))
    }

    /// Starts the entry of `#[sim::test]`.
    #[track_caller]
    pub fn test(path: &'static str, mentions: &'static str) -> Self {
        Self(twinclock_runner::Entry::test(path, mentions))
    }

    /// Applies the arguments that a builder takes.
    pub fn with(self, apply: impl FnOnce(Builder) -> Builder) -> Self {
        Self(self.0.with(|setup| apply(Builder(setup)).0))
    }

    /// Applies the arguments that say which runs to do.
    pub fn repeating(self, apply: impl FnOnce(&mut Arguments)) -> Self {
        Self(self.0.repeating(apply))
    }

    /// Applies the `isolated` argument.
    pub fn isolated(self, is_isolated: bool) -> Self {
        Self(self.0.isolated(is_isolated))
    }

    /// Applies the `strict` argument.
    pub fn strict(self, is_strict: bool) -> Self {
        Self(self.0.strict(is_strict))
    }

    /// Notes that the body marks the end of its set-up.
    pub fn shared_setup(self) -> Self {
        Self(self.0.shared_setup())
    }

    /// Runs a function that is neither `main` nor a test.
    pub fn run_once<T>(self, body: impl Future<Output = T>) -> T {
        self.0.run_once(body)
    }

    /// Runs a program.
    pub fn run_main<T: Termination, F: Future<Output = T>>(
        self,
        start: fn() -> F,
        error: fn(&T) -> Option<String>,
    ) -> ExitCode {
        self.0.run_main(start, error)
    }

    /// Runs a test.
    #[track_caller]
    pub fn run_test<T: Termination, F: Future<Output = T>>(
        self,
        start: fn() -> F,
        error: fn(&T) -> Option<String>,
    ) {
        self.0.run_test(start, error);
    }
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

/// The value of `isolated`.
#[cfg(feature = "process")]
#[doc(hidden)]
#[macro_export]
macro_rules! __isolated {
    ($value:expr) => {
        $value
    };
}

/// The value of `isolated`.
#[cfg(not(feature = "process"))]
#[doc(hidden)]
#[macro_export]
macro_rules! __isolated {
    ($value:expr) => {
        ::core::compile_error!("`isolated` needs the `process` feature of twinclock, on Linux")
    };
}

/// The value of `guided`.
#[cfg(feature = "search")]
#[doc(hidden)]
#[macro_export]
macro_rules! __guided {
    ($value:expr) => {
        $value
    };
}

/// The value of `guided`.
#[cfg(not(feature = "search"))]
#[doc(hidden)]
#[macro_export]
macro_rules! __guided {
    ($value:expr) => {
        ::core::compile_error!("`guided` needs the `search` feature of twinclock")
    };
}
