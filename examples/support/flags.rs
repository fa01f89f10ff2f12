//! Reading the flags of an example.
#![allow(dead_code, reason = "each example uses only a part")]

use std::time::Duration;

use lexopt::prelude::*;

/// Hands each `--flag` to `read`, which says whether it knows it. A mistake ends the process.
pub fn parse(usage: &str, mut read: impl FnMut(&mut Flag<'_>) -> Result<bool, lexopt::Error>) {
    let parser = &mut lexopt::Parser::from_env();
    let mut all = || loop {
        let name = match parser.next()? {
            None => return Ok(()),
            Some(Long("help") | Short('h')) => {
                println!("{usage}");
                std::process::exit(0);
            }
            Some(Long(name)) => name.to_owned(),
            Some(other) => return Err(other.unexpected()),
        };
        if !read(&mut Flag { name: &name, parser })? {
            return Err(Long(&name).unexpected());
        }
    };
    all().unwrap_or_else(|error: lexopt::Error| refuse(usage, error));
}

/// Ends the process for a mistake on the command line.
pub fn refuse(usage: &str, problem: impl std::fmt::Display) -> ! {
    eprintln!("error: {problem}\n\n{usage}");
    std::process::exit(2);
}

pub struct Flag<'a> {
    pub name: &'a str,
    parser: &'a mut lexopt::Parser,
}

impl Flag<'_> {
    pub fn path(&mut self) -> Result<std::path::PathBuf, lexopt::Error> {
        self.parser.value().map(Into::into)
    }

    /// The flag's value. `read` gets it trimmed and in lower case.
    pub fn value<T>(&mut self, read: impl FnOnce(&str) -> Option<T>) -> Result<T, lexopt::Error> {
        let text = self.parser.value()?.string()?;
        let bad = || format!("bad value {text:?} for --{}", self.name).into();
        read(&text.trim().to_lowercase()).ok_or_else(bad)
    }
}

/// A whole number, perhaps with `_` between its digits.
pub fn number<T: std::str::FromStr>(text: &str) -> Option<T> {
    text.replace('_', "").parse().ok()
}

/// A whole number from 1 up.
pub fn count(text: &str) -> Option<usize> {
    number(text).filter(|&count| count > 0)
}

/// A duration with its unit, or a bare zero.
pub fn duration(text: &str) -> Option<Duration> {
    let text = if text.starts_with('.') { format!("0{text}") } else { text.into() };
    humantime::parse_duration(&text.replace('\u{3bc}', "\u{b5}")).ok()
}

/// A number of seconds, or a duration with its unit.
pub fn seconds(text: &str) -> Option<Duration> {
    number(text).and_then(|it| Duration::try_from_secs_f64(it).ok()).or_else(|| duration(text))
}
