//! The call by which a program that `Command::function` has started reports to the test's run.

use twinclock_executor::seam::bridge;
use twinclock_executor::seam::warnings::Kind;

use crate::executable::caller::ExeCaller;
use crate::executable::verdicts;
use crate::failure::{Errno, Result};
use crate::launch::Report;
use crate::memory::Ptr;

/// A report is cut after this many bytes.
const LONGEST: usize = 16 << 10;

/// Returns 1 if the answer to a question is yes. Any other program gets `ENOSYS` here, as it does from Linux.
pub fn tuxcall(caller: &ExeCaller<'_>, kind: usize, text: Ptr<u8>, length: usize) -> Result<usize> {
    let read = || {
        let mut bytes = vec![0; length.min(LONGEST)];
        caller.memory.read_bytes(text, &mut bytes).map(|()| bytes)
    };
    if kind == Report::Question as usize {
        Ok(bridge::answer(&read()?).into())
    } else if kind == Report::Panic as usize {
        let process = &caller.exe.process;
        let text = format!("{} panicked: {}", process.name(), String::from_utf8_lossy(&read()?));
        verdicts::warn(process, Kind::Panic, &text);
        process.family.has_panicked.set(true);
        Ok(0)
    } else {
        Err(Errno(libc::ENOSYS))
    }
}
