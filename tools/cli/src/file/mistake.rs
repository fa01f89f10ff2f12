//! A mistake in a cluster file, and how it is shown.

use std::ops::Range;
use std::path::Path;

/// The most characters of a line that are shown on each side of a mistake's start.
const SHOWN: usize = 80;

pub type Result<T> = std::result::Result<T, Mistake>;

/// What is wrong, and where.
pub struct Mistake {
    /// The bytes at fault. `0..0` stands for the file as a whole.
    span: Range<usize>,
    problem: String,
    hint: String,
}

impl Mistake {
    pub fn new(span: Range<usize>, problem: impl Into<String>) -> Self {
        Self { span, problem: problem.into(), hint: String::new() }
    }

    /// Adds what to do about it.
    pub fn hint(self, hint: impl Into<String>) -> Self {
        Self { hint: hint.into(), ..self }
    }

    /// Returns the message, with the line of `text` that is at fault.
    pub fn describe(&self, path: &Path, text: &str) -> String {
        let Self { span, problem, hint } = self;
        let hint = if hint.is_empty() { String::new() } else { format!("\n{hint}") };
        if *span == (0..0) {
            return format!("{}: {problem}{hint}", path.display());
        }
        let (before, after) = text.split_at(text.floor_char_boundary(span.start));
        let number = before.split('\n').count();
        let before = before.rsplit('\n').next().unwrap_or_default();
        let after = after.split('\n').next().unwrap_or_default();
        let column = before.chars().count();
        let marked = after[..after.floor_char_boundary(span.len())].chars().count().clamp(1, SHOWN);
        let line =
            before.chars().skip(column.saturating_sub(SHOWN)).chain(after.chars().take(SHOWN));
        let line = String::from_iter(line.map(|it| if it.is_control() { ' ' } else { it }));
        let (margin, indent) =
            (" ".repeat(number.to_string().len()), " ".repeat(column.min(SHOWN)));
        format!(
            "{}:{number}:{}: {problem}\n  {number} | {line}\n  {margin} | {indent}{}{hint}",
            path.display(),
            column + 1,
            "^".repeat(marked)
        )
    }
}

/// Returns the one of `valid` that `word` may be a misspelling of.
pub fn nearest<'a>(word: &str, valid: &[&'a str]) -> Option<&'a str> {
    let plain = |word: &str| word.to_lowercase().replace('-', "_");
    let distance = |other: &&str| strsim::damerau_levenshtein(&plain(word), &plain(other));
    let is_close = |other: &&str| distance(other) <= other.len().div_ceil(3).min(3);
    let is_part = |other: &&str| {
        word.len().min(other.len()) >= 4 && (other.contains(word) || word.contains(other))
    };
    valid.iter().copied().filter(|it| is_close(it) || is_part(it)).min_by_key(distance)
}

/// Returns a hint with the nearest of `valid` to `word`, or else with all of them.
pub fn suggestion(word: &str, valid: &[&str]) -> String {
    match nearest(word, valid) {
        Some(meant) => format!("did you mean `{meant}`?"),
        None if valid.is_empty() => String::new(),
        None => format!("use one of: {}", valid.join(", ")),
    }
}

/// Returns a hint if `character` is one that editors and web pages put in place of a plain one.
pub fn look_alike(character: char) -> Option<&'static str> {
    match character {
        '\r' => Some(
            "a line ends with a carriage return alone: save the file with LF or CRLF line endings",
        ),
        '\u{2018}' | '\u{2019}' | '\u{201c}' | '\u{201d}' => {
            Some("this has a curly quote: type a straight one")
        }
        _ if character.is_whitespace() && !character.is_ascii() => {
            Some("this has a special space, such as a no-break space: type a plain one")
        }
        _ => None,
    }
}
