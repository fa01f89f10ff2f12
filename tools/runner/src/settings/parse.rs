//! The parsers of the settings' values. Each gets its text trimmed and in lower case.

use std::time::Duration;

use twinclock_executor::{Clock, Queue};

/// Parses a whole number as it is written in Rust: `1000`, `1_000` or `0x3e8`.
pub(crate) fn integer(text: &str) -> Option<u64> {
    let digits = text.replace('_', "");
    match digits.strip_prefix("0x") {
        Some(hex) => u64::from_str_radix(hex, 16).ok(),
        None => digits.parse().ok(),
    }
}

pub(crate) fn queue(text: &str) -> Option<Queue> {
    match text {
        "wheel" => Some(Queue::Wheel),
        "heap" => Some(Queue::Heap),
        "calendar" => Some(Queue::Calendar),
        "list" => Some(Queue::List),
        _ => None,
    }
}

pub(crate) fn clock(text: &str) -> Option<Clock> {
    match text {
        "virtual" => Some(Clock::Virtual),
        "real" => Some(Clock::Real),
        _ => None,
    }
}

pub(crate) fn switch(text: &str) -> Option<bool> {
    match text {
        "1" | "on" | "true" | "yes" => Some(true),
        "0" | "off" | "false" | "no" => Some(false),
        _ => None,
    }
}

/// Whether a sweep is guided, and by what if the setting says so.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Guiding {
    Off,
    On,
    BySites,
    ByAll,
}

pub(crate) fn guiding(text: &str) -> Option<Guiding> {
    match text {
        "sites" => Some(Guiding::BySites),
        "all" => Some(Guiding::ByAll),
        _ => switch(text).map(|is_on| if is_on { Guiding::On } else { Guiding::Off }),
    }
}

pub(crate) fn speed(text: &str) -> Option<f64> {
    text.trim_end_matches('x').trim_end().parse().ok().filter(|&speed| speed > 0.0)
}

/// A length of time that has a default, and may be turned off.
#[derive(Clone, Copy)]
pub(crate) enum Limit {
    On,
    Of(Duration),
    Off,
}

impl Limit {
    pub fn is_on(self) -> bool {
        !matches!(self, Self::Off)
    }
}

pub(crate) fn hard_limit(text: &str) -> Option<Limit> {
    // A bare 1 could mean "on" or a length of time, so it is refused.
    shrinking(text).filter(|_| text != "1")
}

pub(crate) fn shrinking(text: &str) -> Option<Limit> {
    match switch(text) {
        Some(true) => Some(Limit::On),
        Some(false) => Some(Limit::Off),
        None => duration(text).filter(|limit| !limit.is_zero()).map(Limit::Of),
    }
}

pub(crate) fn duration(text: &str) -> Option<Duration> {
    let text = if text.starts_with('.') { format!("0{text}") } else { text.into() };
    twinclock_search::case::parse_duration(&text)
}
