//! The call by which a program that `Command::function` has started reports to the test's run.

use std::time::Duration;

use twinclock_executor::seam::bridge;
use twinclock_executor::seam::panics::Panic;
use twinclock_executor::seam::warnings::{Kind, Warning};

use crate::executable::caller::ExeCaller;
use crate::failure::{Errno, Result};
use crate::launch::Report;
use crate::memory::Ptr;

/// A report is cut after this many bytes.
const LONGEST: usize = 16 << 10;

/// Returns 1 if the answer to a question is yes. Any other program gets `ENOSYS` here, as it does from Linux.
pub fn tuxcall(caller: &ExeCaller<'_>, kind: u64, text: Ptr<u8>, length: usize) -> Result<usize> {
    let read = || {
        let mut bytes = vec![0; length.min(LONGEST)];
        caller.memory.read_bytes(text, &mut bytes).map(|()| bytes)
    };
    if kind == Report::Question as u64 {
        let answer = bridge::answer(&read()?);
        caller.process.tell_debugger_if_run_fails();
        Ok(answer.into())
    } else if kind == Report::Panic as u64 {
        let (process, text) = (&caller.exe.process, String::from_utf8_lossy(&read()?).into_owned());
        let (site, message) = text.split_once('\0').unwrap_or(("", &text));
        let panic =
            Panic { message: message.into(), site: (!site.is_empty()).then(|| site.into()) };
        let text = panic.describe(&format!("{} panicked", process.name()));
        Warning { site: panic.site, ..Warning::new(Kind::Panic, &text) }.note();
        process.family.has_panicked.set(true);
        process.base.tell_debugger(true);
        Ok(0)
    } else if kind == Report::Compute as u64 {
        let nanos = read()?.try_into().map_err(|_| Errno(libc::EINVAL))?;
        caller.thread.compute(Duration::from_nanos(u64::from_le_bytes(nanos)));
        Ok(0)
    } else {
        Err(Errno(libc::ENOSYS))
    }
}
