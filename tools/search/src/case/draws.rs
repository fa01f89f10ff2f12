//! The values that a case lists for the workload's own draws from `sim::rand`.

use std::collections::BTreeMap;
use std::fmt::Write;

use twinclock_executor::seam::text::json_string;

use super::words::{Result, Words};

/// The draws of one host from one generator. Hosts have lists of their own, so that shrinking one client's list
/// leaves the others' operations as they are.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Source {
    /// The name of the stream, or `None` for the main generator.
    pub stream: Option<String>,
    /// The name of the host, or `None` for the root host.
    pub host: Option<String>,
}

/// The first values of each source. For a call of `below` the value is its result, and for any other draw it is
/// the generator's 64 bits.
#[derive(Clone, Debug, Default, PartialEq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Draws(pub BTreeMap<Source, Vec<u64>>);

impl Source {
    /// Returns the words with which the source's statement begins.
    pub(crate) fn statement(&self) -> String {
        let parts = [("of", &self.stream), ("on", &self.host)].into_iter();
        let parts = parts.filter_map(|(word, name)| Some((word, json_string(name.as_ref()?))));
        parts.fold("draws".into(), |text, (word, name)| format!("{text} {word} {name}"))
    }
}

impl Draws {
    /// The most values that a case may list.
    pub(crate) const MOST: usize = 10_000;

    /// Whether no value is listed.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Returns the number of values.
    pub fn count(&self) -> usize {
        self.0.values().map(Vec::len).sum()
    }

    /// Returns the number of values that are not zero.
    pub fn count_above_zero(&self) -> usize {
        self.0.values().flatten().filter(|&&value| value > 0).count()
    }

    /// Returns the statement of each source.
    pub fn statements(&self) -> impl Iterator<Item = String> {
        self.0.iter().map(|(source, values)| {
            let mut text = source.statement();
            for same in values.chunk_by(PartialEq::eq) {
                let _ = match *same {
                    [value] => write!(text, " {value}"),
                    [value, _] => write!(text, " {value} {value}"),
                    _ => write!(text, " {}*{}", same[0], same.len()),
                };
            }
            text
        })
    }

    /// Reads what follows `draws`, and adds it.
    pub(super) fn read(&mut self, words: &mut Words<'_>) -> Result<()> {
        let mut name = |word| words.after(word).ok().map(Words::text).transpose();
        let source = Source { stream: name("of")?, host: name("on")? };
        let (mut values, room) = (Vec::new(), Self::MOST - self.count());
        while values.is_empty() || !words.is_at_end() {
            let (value, times) = words.parse("a whole number, or a repeat such as 0*5", repeat)?;
            if times > room - values.len() {
                return Err(format!("a case may list at most {} draws", Self::MOST));
            }
            values.resize(values.len() + times, value);
        }
        match self.0.insert(source, values) {
            Some(_) => Err("these draws have a line already".into()),
            None => Ok(()),
        }
    }
}

/// Parses `5` or `5*3` as a value and the number of times that it comes.
fn repeat(word: &str) -> Option<(u64, usize)> {
    let word = word.trim_end_matches(',').replace('_', "");
    let (value, times) = word.split_once('*').unwrap_or((&word, "1"));
    Some((value.parse().ok()?, times.parse().ok().filter(|&times| times > 0)?))
}
