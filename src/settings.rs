//! The `SIM_` settings in the environment.

use std::env::{self, VarError};

use twinclock_executor::{Clock, ErrorKind, Queue};

use crate::Builder;

/// Which settings a runtime reads.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Scope {
    /// Those that apply to every runtime.
    Any,
    /// Those too that apply to `#[sim::main]` alone.
    Main,
}

pub(crate) fn apply(mut builder: Builder, scope: Scope) -> Result<Builder, ErrorKind> {
    let whole_number = "give a whole number from 0 to 18446744073709551615";
    if let Some(seed) = read("SIM_SEED", whole_number, integer)? {
        builder = builder.seed(seed);
    }
    if let Some(queue) = read("SIM_QUEUE", "give wheel, heap, calendar or list", queue)? {
        builder = builder.queue(queue);
    }
    if scope == Scope::Main
        && let Some(clock) = read("SIM_CLOCK", "give virtual or real", clock)?
    {
        if clock == Clock::Real && cfg!(not(feature = "io")) {
            return Err(ErrorKind::setting("SIM_CLOCK", "real", crate::__needs_io!()));
        }
        builder = builder.clock(clock);
    }
    Ok(builder)
}

/// Reads one setting. `parse` gets it trimmed and in lower case, and an empty one is unset.
fn read<T>(name: &str, forms: &str, parse: fn(&str) -> Option<T>) -> Result<Option<T>, ErrorKind> {
    let value = match env::var(name) {
        Ok(value) => value,
        Err(VarError::NotPresent) => return Ok(None),
        Err(VarError::NotUnicode(raw)) => {
            return Err(ErrorKind::setting(name, raw.display(), forms));
        }
    };
    match value.trim().to_lowercase().as_str() {
        "" => Ok(None),
        text => parse(text).map(Some).ok_or_else(|| ErrorKind::setting(name, &value, forms)),
    }
}

/// A whole number as Rust source would have it: `1000`, `1_000` or `0x3e8`.
fn integer(text: &str) -> Option<u64> {
    let digits = text.replace('_', "");
    match digits.strip_prefix("0x") {
        Some(hex) => u64::from_str_radix(hex, 16).ok(),
        None => digits.parse().ok(),
    }
}

fn queue(text: &str) -> Option<Queue> {
    match text {
        "wheel" => Some(Queue::Wheel),
        "heap" => Some(Queue::Heap),
        "calendar" => Some(Queue::Calendar),
        "list" => Some(Queue::List),
        _ => None,
    }
}

fn clock(text: &str) -> Option<Clock> {
    match text {
        "virtual" => Some(Clock::Virtual),
        "real" => Some(Clock::Real),
        _ => None,
    }
}
