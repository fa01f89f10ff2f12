//! `select` and `pselect6`, for sets of any size.
//!
//! A signal ends either call by dropping its future. So the sets are written only when the call returns, and the time
//! that is left is written by a destructor.

use std::rc::Rc;
use std::time::Duration;

use libc::{fd_set, timespec, timeval};
use twinclock_executor::time::{Instant, now};

use super::caller::ExeCaller;
use crate::clock;
use crate::descriptors::DescriptorTable;
use crate::failure::{INVALID, Result};
use crate::file::{Events, File};
use crate::memory::Ptr;
use crate::syscalls::polling::{SELECTED, deadline_of_select, wait_for_files};

/// When dropped, passes the time until a deadline to a function.
struct Countdown<F: Fn(Duration)>(Instant, F);

impl<F: Fn(Duration)> Drop for Countdown<F> {
    fn drop(&mut self) {
        (self.1)(self.0.max(now()) - now());
    }
}

/// Has `write` give the program the time that is left, however the call ends. As on Linux, a failure is ignored.
fn count_down(
    caller: &ExeCaller<'_>,
    deadline: Instant,
    write: impl Fn(Duration) -> Result<()>,
) -> impl Sized {
    let is_finite = deadline > now() && deadline < Instant::MAX;
    // A future is also dropped when its thread ends, whose memory may by then be gone.
    is_finite.then(|| {
        Countdown(deadline, move |left| _ = (!caller.exe.has_ended.get()).then(|| write(left)))
    })
}

pub async fn select(
    caller: &ExeCaller<'_>,
    nfds: i32,
    readfds: Ptr<fd_set>,
    writefds: Ptr<fd_set>,
    exceptfds: Ptr<fd_set>,
    timeout: Ptr<timeval>,
) -> Result<usize> {
    let deadline =
        deadline_of_select(caller.memory.read_optional(timeout)?)?.unwrap_or(Instant::MAX);
    let _countdown =
        count_down(caller, deadline, |left| caller.memory.write(timeout, clock::timeval(left)));
    wait_for_sets(caller, nfds, [readfds, writefds, exceptfds], deadline).await
}

/// The call's signal mask is not handled here.
pub async fn pselect6(
    caller: &ExeCaller<'_>,
    nfds: i32,
    readfds: Ptr<fd_set>,
    writefds: Ptr<fd_set>,
    exceptfds: Ptr<fd_set>,
    timeout: Ptr<timespec>,
) -> Result<usize> {
    let deadline = clock::deadline_after(caller.memory.read_optional(timeout)?)?;
    let _countdown =
        count_down(caller, deadline, |left| caller.memory.write(timeout, clock::timespec(left)));
    wait_for_sets(caller, nfds, [readfds, writefds, exceptfds], deadline).await
}

/// A descriptor in one of the three sets.
struct Member {
    set: usize,
    fd: usize,
    file: Rc<File>,
}

impl Member {
    fn wanted(&self) -> Events {
        SELECTED[self.set]
    }

    fn is_ready(&self) -> bool {
        self.file.object().readiness() & self.wanted() != 0
    }
}

async fn wait_for_sets(
    caller: &ExeCaller<'_>,
    nfds: i32,
    sets: [Ptr<fd_set>; 3],
    deadline: Instant,
) -> Result<usize> {
    let DescriptorTable::Private(table) = &caller.process.descriptors else { return Err(INVALID) };
    let nfds = usize::try_from(nfds).map_err(|_| INVALID)?.min(table.capacity());
    let sets = || sets.into_iter().enumerate().filter(|(_, pointer)| !pointer.is_null());
    let (mut bits, mut members) = (vec![0u8; nfds.div_ceil(64) * 8], Vec::new());
    for (set, pointer) in sets() {
        caller.memory.read_bytes(pointer, &mut bits)?;
        for fd in (0..nfds).filter(|fd| bits[fd / 8] >> (fd % 8) & 1 != 0) {
            members.push(Member { set, fd, file: caller.file(fd as i32)? });
        }
    }
    let count_ready = || Ok(members.iter().filter(|it| it.is_ready()).count());
    let count =
        wait_for_files(members.iter().map(|it| (&it.file, it.wanted())), deadline, count_ready)
            .await?;
    for (set, pointer) in sets() {
        bits.fill(0);
        for Member { fd, .. } in
            members.iter().filter(|it| count > 0 && it.set == set && it.is_ready())
        {
            bits[fd / 8] |= 1 << (fd % 8);
        }
        caller.memory.write_bytes(pointer, &bits)?;
    }
    Ok(count)
}
