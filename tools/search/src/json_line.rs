//! Reading a line of JSON that a program has written, and quoting it in an error.

use serde_json::{Map, Value};

/// An error quotes at most this many characters of a program's text.
const LONGEST_QUOTED: usize = 200;

/// Returns the fields of a line, or `None` if it is blank. An error is what is wrong with the line.
pub fn object(line: &[u8]) -> Result<Option<Map<String, Value>>, String> {
    let text = str::from_utf8(line).map_err(|error| format!("it is not UTF-8: {error}"))?;
    let text = text.trim_start_matches('\u{feff}');
    if text.trim().is_empty() {
        return Ok(None);
    }
    match serde_json::from_str(text) {
        Ok(Value::Object(fields)) => Ok(Some(fields)),
        Ok(_) => Err("it must be one JSON object".into()),
        Err(error) => Err(format!("it is not JSON: {error}").replace(" at line 1 ", " at ")),
    }
}

/// Returns the start of a text that may be long.
pub fn excerpt(text: &str) -> String {
    cut(text, LONGEST_QUOTED)
}

/// Returns at most so many characters of a text, and `...` if it has more.
pub fn cut(text: &str, characters: usize) -> String {
    match text.char_indices().nth(characters) {
        Some((end, _)) => format!("{}...", &text[..end]),
        None => text.into(),
    }
}

/// Returns a text with its control characters escaped, so that it stays on one line of a report.
pub fn printable(text: &str) -> String {
    let escape =
        |it: char| if it.is_control() { it.escape_debug().collect() } else { it.to_string() };
    text.chars().map(escape).collect()
}

/// Returns the report of a line that is not valid.
pub fn invalid(headline: &str, problem: &str, line: &[u8]) -> String {
    // A character has at most four bytes.
    let start = &line[..line.len().min(4 * LONGEST_QUOTED + 1)];
    let line = printable(excerpt(&String::from_utf8_lossy(start)).trim_end());
    format!("{headline}\n  {problem}\n  {line}")
}
