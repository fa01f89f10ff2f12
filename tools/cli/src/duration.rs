//! The lengths of time that people type and read.

use std::time::Duration;

/// No time may be longer than this, so that sums of times cannot overflow.
const LONGEST: Duration = Duration::from_secs(366 * 24 * 3600);

/// Parses a time such as `250ms`, `1.5s` or `1h 30min`.
pub fn parse(text: &str) -> Result<Duration, String> {
    // humantime panics on some sums that overflow. They need longer numbers than these.
    let is_short = text.split(|it: char| !it.is_ascii_digit()).all(|digits| digits.len() <= 10);
    match is_short.then(|| humantime::parse_duration(&text.to_ascii_lowercase())) {
        Some(Ok(time)) if time <= LONGEST => Ok(time),
        Some(Err(_)) => {
            Err("give a time with its unit, such as \"250ms\", \"30s\" or \"10min\"".into())
        }
        _ => Err("give a time of at most a year".into()),
    }
}

/// Like [`parse`], but refuses zero.
pub fn above_zero(text: &str) -> Result<Duration, String> {
    Some(parse(text)?).filter(|time| !time.is_zero()).ok_or_else(|| "give a time above zero".into())
}

/// Returns a number of seconds in a unit that suits it, with about three digits.
pub fn rounded(seconds: f64) -> String {
    match seconds {
        ..10.0 => format!("{seconds:.2}s"),
        ..120.0 => format!("{seconds:.1}s"),
        ..7200.0 => format!("{:.1}min", seconds / 60.0),
        _ => format!("{:.1}h", seconds / 3600.0),
    }
}
