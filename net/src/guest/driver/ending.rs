//! Finding out why a guest has ended.

use std::io;

use super::{Driver, is_hang_up};

impl Driver {
    /// The command's status, or what went wrong.
    pub(super) fn ending(&self, error: Option<io::Error>, exit: &str) -> Result<u8, String> {
        let log = String::from_utf8_lossy(&self.shared.log.tail(16 << 10).unwrap_or_default())
            .into_owned();
        let panic = log.lines().find_map(|line| line.split_once("Kernel panic - ")).map(|it| it.1);
        let status = self.folder.note("status").and_then(|status| status.parse().ok());
        let problem = match (error.filter(|error| !is_hang_up(error)), panic, status) {
            (None, None, Some(status)) if self.listeners[0].is_none() => return Ok(status),
            (Some(error), ..) if error.kind() == io::ErrorKind::InvalidData => {
                return Err(format!("a malformed message: {error}"));
            }
            _ if self.listeners[0].is_some() => format!(
                "it never connected to the clock ({exit}). It must be a User Mode Linux kernel with \
                 UML_TIME_TRAVEL_SUPPORT, which Debian's is not; scripts/guest-kernel builds one. It \
                 also needs ptrace, and room for its memory in /dev/shm"
            ),
            (_, Some(panic), _) => {
                format!("its kernel panicked: {}", panic.trim_start_matches("not syncing: "))
            }
            (Some(error), ..) if error.kind() == io::ErrorKind::TimedOut => {
                return Err(format!(
                    "it ran for {:?} of wall time without waiting. Computation takes no simulated \
                     time, so a loop that spins never ends; if it is only slow, raise Image::watchdog",
                    self.watchdog
                ));
            }
            (Some(error), ..) => return Err(error.to_string()),
            _ => self
                .folder
                .note("problem")
                .unwrap_or(format!("its kernel ended before its command did ({exit})")),
        };
        let lines: Vec<_> = log.lines().filter(|line| !line.trim().is_empty()).collect();
        let end =
            lines.iter().position(|line| line.contains("Kernel panic - ")).unwrap_or(lines.len());
        Err(lines[end.saturating_sub(5)..end]
            .iter()
            .fold(problem, |text, line| format!("{text}\n  | {line}")))
    }
}
