//! Waits that a fault ends with `EINTR`.
//!
//! Linux does that to a few calls even in a process with no signal handlers, whenever the process is stopped and
//! continued, frozen or traced. signal(7) lists them. Those that are interrupted here are `epoll_wait`, and
//! receiving or accepting on a socket that has a timeout.

use twinclock_executor::time::{Instant, now};

use crate::caller::Caller;
use crate::failure::{Errno, Result, WOULD_BLOCK};
use crate::file::File;

/// Like [`File::changed`], but a fault may interrupt the wait.
pub async fn changed(caller: &Caller<'_>, file: &File, deadline: Instant) -> Result<bool> {
    let faults = &caller.process.faults;
    faults.has_waited.set(true);
    if faults.interrupts() && Box::pin(changes_in_time(caller, file, deadline)).await? {
        return Ok(true);
    }
    Ok(file.changed(deadline).await)
}

/// Waits until the interruption is due. Returns false if there is none, so that the caller must wait on.
async fn changes_in_time(caller: &Caller<'_>, file: &File, deadline: Instant) -> Result<bool> {
    let faults = &caller.process.faults;
    let due = faults.draw_interruption().map(|delay| now() + delay);
    let Some(due) = due.filter(|&due| due < deadline) else { return Ok(false) };
    match file.changed(due).await {
        false if now() >= due && faults.interrupts() => Err(Errno(libc::EINTR)),
        has_changed => Ok(has_changed),
    }
}

/// Like [`File::retry`], but a fault may interrupt the wait if the deadline comes from a socket's timeout.
pub async fn retry<T>(
    caller: &Caller<'_>,
    file: &File,
    deadline: Instant,
    mut attempt: impl FnMut() -> Result<T>,
) -> Result<T> {
    if deadline == Instant::ZERO || deadline == Instant::MAX {
        return file.retry(deadline, attempt).await;
    }
    loop {
        match attempt() {
            Err(WOULD_BLOCK) if changed(caller, file, deadline).await? => {}
            result => return result,
        }
    }
}
