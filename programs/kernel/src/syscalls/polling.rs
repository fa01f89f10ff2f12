//! The calls that wait for any of several descriptors.
//!
//! A function gets no signals, so the calls that take a signal mask ignore it here. For an executable,
//! `executable/signals/waiting.rs` applies it.

use std::rc::Rc;

use libc::{epoll_event, fd_set, pollfd, timespec, timeval};
use twinclock_executor::time::{Instant, now};

use super::descriptors::allow_only;
use crate::caller::Caller;
use crate::clock::{deadline_after, deadline_after_millis, duration_of_timeval, timeval};
use crate::failure::{INVALID, Refused, Result, hint, require};
use crate::file::device::Device;
use crate::file::epoll::Epoll;
use crate::file::{ERR, Events, File, HUP, IN, OUT, Orphan};
use crate::memory::Ptr;
use crate::spurious;

pub fn epoll_create(caller: &Caller<'_>, size: i32) -> Result<i32> {
    require(size > 0, libc::EINVAL)?;
    epoll_create1(caller, 0)
}

pub fn epoll_create1(caller: &Caller<'_>, flags: i32) -> Result<i32> {
    allow_only(flags, libc::O_CLOEXEC)?;
    let wakes_one = caller.process.is_executable();
    caller.add_file(File::new(0, |watchers| Epoll::new(watchers).waking_one(wakes_one)), flags)
}

pub fn epoll_ctl(
    caller: &Caller<'_>,
    epfd: i32,
    op: i32,
    fd: i32,
    event: Ptr<epoll_event>,
) -> Result<()> {
    let event = (op != libc::EPOLL_CTL_DEL).then(|| caller.memory.read(event)).transpose()?;
    let (set, file) = (caller.file(epfd)?, caller.file(fd)?);
    let is_always_ready = file.is_stored
        || super::route::is_lower(&file)
        || matches!(file.downcast(), Ok(Device::Null | Device::Zero | Device::Full));
    require(!is_always_ready, libc::EPERM)?;
    require(!Rc::ptr_eq(&set, &file), libc::EINVAL)?;
    let set = set.downcast::<Epoll>()?;
    match (op, event) {
        (libc::EPOLL_CTL_ADD, Some(event)) => set.add(fd, &file, event.events, event.u64),
        (libc::EPOLL_CTL_MOD, Some(event)) => set.modify(fd, &file, event.events, event.u64),
        // An orphan has already left every set, but the code that still holds its descriptor cannot know that.
        (libc::EPOLL_CTL_DEL, _) if file.downcast::<Orphan>().is_ok() => Ok(()),
        (libc::EPOLL_CTL_DEL, _) => set.remove(fd, &file),
        _ => Err(INVALID),
    }
}

pub fn epoll_wait(
    caller: &Caller<'_>,
    epfd: i32,
    events: Ptr<epoll_event>,
    maxevents: i32,
    timeout: i32,
) -> impl Future<Output = Result<usize>> {
    wait_for_set(caller, epfd, events, maxevents, deadline_after_millis(timeout))
}

pub use epoll_wait as epoll_pwait;

pub async fn epoll_pwait2(
    caller: &Caller<'_>,
    epfd: i32,
    events: Ptr<epoll_event>,
    maxevents: i32,
    timeout: Ptr<timespec>,
) -> Result<usize> {
    let deadline = deadline_after(caller.memory.read_optional(timeout)?)?;
    wait_for_set(caller, epfd, events, maxevents, deadline).await
}

async fn wait_for_set(
    caller: &Caller<'_>,
    epfd: i32,
    to: Ptr<epoll_event>,
    maxevents: i32,
    deadline: Instant,
) -> Result<usize> {
    require((1..=i32::MAX / size_of::<epoll_event>() as i32).contains(&maxevents), libc::EINVAL)?;
    let file = caller.file(epfd)?;
    let set = file.downcast::<Epoll>()?;
    loop {
        // A null pointer is an error only once there is an event to write, and that event is not lost.
        require(!to.is_null() || file.object().readiness() == 0, libc::EFAULT)?;
        let mut written = Ok(());
        let count = set.collect(maxevents as usize, |index, events, u64| {
            written =
                written.and(caller.memory.write(to.element(index), epoll_event { events, u64 }));
        });
        if count > 0 || !spurious::changed(caller, &file, deadline).await? {
            return written.map(|()| count);
        }
    }
}

pub async fn poll(
    caller: &Caller<'_>,
    fds: Ptr<pollfd>,
    nfds: usize,
    timeout: i32,
) -> Result<usize> {
    wait_for_any(caller, fds, nfds, deadline_after_millis(timeout)).await
}

pub async fn ppoll(
    caller: &Caller<'_>,
    fds: Ptr<pollfd>,
    nfds: usize,
    tmo_p: Ptr<timespec>,
) -> Result<usize> {
    wait_for_any(caller, fds, nfds, deadline_after(caller.memory.read_optional(tmo_p)?)?).await
}

/// One entry of a `poll`.
struct Polled {
    entry: Ptr<pollfd>,
    /// `None` if the descriptor is not open.
    file: Option<Rc<File>>,
    wanted: Events,
}

async fn wait_for_any(
    caller: &Caller<'_>,
    fds: Ptr<pollfd>,
    nfds: usize,
    deadline: Instant,
) -> Result<usize> {
    require(nfds <= caller.process.descriptors.limit(), libc::EINVAL)?;
    let mut polled = Vec::new();
    for entry in (0..nfds).map(|index| fds.element(index)) {
        let pollfd { fd, events, .. } = caller.memory.read(entry)?;
        caller.memory.write(entry, pollfd { fd, events, revents: 0 })?;
        let wanted = Events::from(events as u16) | ERR | HUP;
        match caller.file(fd) {
            _ if fd < 0 => {}
            Err(refusal @ Refused(_)) => return Err(refusal),
            file => polled.push(Polled { entry, file: file.ok(), wanted }),
        }
    }
    let files = polled.iter().filter_map(|it| Some((it.file.as_ref()?, it.wanted)));
    wait_for_files(files, deadline, || report_ready(caller, &polled)).await
}

/// Calls `count_ready` now, and whenever one of `files` has one of its events, until it returns more than zero or
/// the deadline is reached.
pub async fn wait_for_files(
    files: impl Iterator<Item = (&Rc<File>, Events)>,
    deadline: Instant,
    count_ready: impl Fn() -> Result<usize>,
) -> Result<usize> {
    let mut ready = count_ready()?;
    if ready > 0 || deadline <= now() {
        return Ok(ready);
    }
    // A temporary `epoll` set does the waiting.
    let waiter = File::new(0, Epoll::new);
    let set = waiter.downcast::<Epoll>()?;
    (0..).zip(files).for_each(|(number, (file, wanted))| set.watch(number, file, wanted, 0));
    while ready == 0 && waiter.changed(deadline).await {
        if set.collect(usize::MAX, |_, _, _| ()) > 0 {
            ready = count_ready()?;
        }
    }
    Ok(ready)
}

/// Sets `revents` in each entry, and returns how many entries are ready.
fn report_ready(caller: &Caller<'_>, polled: &[Polled]) -> Result<usize> {
    let mut count = 0;
    for Polled { entry, file, wanted } in polled {
        let events = |file: &Rc<File>| (file.object().readiness() & wanted) as i16;
        let is_path = |file: &&Rc<File>| {
            caller.process.is_executable() && file.object().access() & libc::O_PATH != 0
        };
        let revents = file.as_ref().filter(|it| !is_path(it)).map_or(libc::POLLNVAL, events);
        caller.memory.write(entry.at_offset(std::mem::offset_of!(pollfd, revents)), revents)?;
        count += usize::from(revents != 0);
    }
    Ok(count)
}

/// The events that make a descriptor ready in each of the three sets of `select`.
pub const SELECTED: [Events; 3] = [IN | HUP | ERR, OUT | ERR, libc::EPOLLPRI as Events];

pub fn deadline_of_select(timeout: Option<timeval>) -> Result<Option<Instant>> {
    // Whole seconds of `tv_usec` are carried over.
    let carried = timeout.map(|timeval { tv_sec, tv_usec }| timeval {
        tv_sec: tv_sec.saturating_add(tv_usec / 1_000_000),
        tv_usec: tv_usec % 1_000_000,
    });
    Ok(carried.map(duration_of_timeval).transpose()?.map(|time| now() + time))
}

/// Like Linux, this writes the time that is left to `timeout`.
pub async fn select(
    caller: &Caller<'_>,
    nfds: i32,
    readfds: Ptr<fd_set>,
    writefds: Ptr<fd_set>,
    exceptfds: Ptr<fd_set>,
    timeout: Ptr<timeval>,
) -> Result<usize> {
    let deadline = deadline_of_select(caller.memory.read_optional(timeout)?)?;
    let sets = [readfds, writefds, exceptfds];
    let ready = wait_for_sets(caller, nfds, sets, deadline.unwrap_or(Instant::MAX)).await?;
    if let Some(deadline) = deadline {
        caller.memory.write(timeout, timeval(deadline.max(now()) - now()))?;
    }
    Ok(ready)
}

pub async fn pselect6(
    caller: &Caller<'_>,
    nfds: i32,
    readfds: Ptr<fd_set>,
    writefds: Ptr<fd_set>,
    exceptfds: Ptr<fd_set>,
    timeout: Ptr<timespec>,
) -> Result<usize> {
    let deadline = deadline_after(caller.memory.read_optional(timeout)?)?;
    wait_for_sets(caller, nfds, [readfds, writefds, exceptfds], deadline).await
}

/// Only a descriptor that the process has given a low number with `dup2` fits in an `fd_set`.
async fn wait_for_sets(
    caller: &Caller<'_>,
    nfds: i32,
    sets: [Ptr<fd_set>; 3],
    deadline: Instant,
) -> Result<usize> {
    let nfds = usize::try_from(nfds).map_err(|_| INVALID)?;
    if nfds > libc::FD_SETSIZE {
        return Err(Refused(hint::SELECT));
    }
    // Each word of each set, with its members: a bit, a file, and the events that keep the bit set.
    let mut words = Vec::new();
    for (set, wanted) in sets.into_iter().zip(SELECTED).filter(|(set, _)| !set.is_null()) {
        for first in (0..nfds).step_by(64) {
            let word: Ptr<u64> = set.at_offset(first / 8);
            let bits = caller.memory.read(word)?;
            let members = (0..64.min(nfds - first)).filter(|bit| bits >> bit & 1 != 0);
            let members = members.map(|bit| Ok((bit, caller.file((first + bit) as i32)?, wanted)));
            words.push((word, members.collect::<Result<Vec<_>>>()?));
        }
    }
    // Sets that look empty are what `FD_SET` leaves when it has written past them.
    if !words.is_empty() && words.iter().all(|(_, members)| members.is_empty()) {
        return Err(Refused(hint::SELECT));
    }
    let report = || {
        words.iter().try_fold(0, |count, (word, members)| {
            let ready =
                members.iter().filter(|(_, file, wanted)| file.object().readiness() & wanted != 0);
            let bits = ready.fold(0u64, |bits, (bit, ..)| bits | 1 << bit);
            caller.memory.write(*word, bits).map(|()| count + bits.count_ones() as usize)
        })
    };
    let files =
        words.iter().flat_map(|(_, members)| members).map(|(_, file, wanted)| (file, *wanted));
    wait_for_files(files, deadline, report).await
}
