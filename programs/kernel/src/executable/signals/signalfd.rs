//! `signalfd`: signals that are read from a descriptor.
//!
//! The descriptor has no signals of its own. Whichever thread reads or polls it sees those that are pending for that
//! thread, even in another process. A file is not told who uses it, so this one looks up the current task.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::io::IoSliceMut;
use std::rc::Rc;

use libc::{EINVAL, SIGBUS, SIGCHLD, SIGFPE, SIGILL, SIGSEGV, SIGTRAP, signalfd_siginfo};
use twinclock_executor::seam::runtime::extension;
use twinclock_executor::task::{self, Id};

use super::action::{Set, UNBLOCKABLE};
use super::calls::read_set;
use super::info::Info;
use super::state::ThreadSignals;
use crate::executable::caller::ExeCaller;
use crate::failure::{Result, WOULD_BLOCK, require};
use crate::file::{Events, File, Object, Received, Watchers, scatter, total, when};
use crate::memory::{Ptr, encode};

const RECORD_SIZE: usize = size_of::<signalfd_siginfo>();

/// The thread that each task of a run drives.
#[derive(Default)]
struct Threads(RefCell<BTreeMap<Id, ThreadSignals>>);

impl Threads {
    fn of_run() -> Rc<Self> {
        extension("a process", Rc::default)
    }
}

/// Records which thread the current task drives, until it is dropped.
pub struct Reader(Rc<Threads>, Id);

impl Reader {
    pub fn new(signals: &ThreadSignals) -> Self {
        let (threads, id) = (Threads::of_run(), task::id());
        threads.0.borrow_mut().insert(id, signals.clone());
        Self(threads, id)
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        let _signals = self.0.0.borrow_mut().remove(&self.1);
    }
}

struct SignalFile {
    mask: Cell<Set>,
    watchers: Rc<Watchers>,
    threads: Rc<Threads>,
}

impl SignalFile {
    /// Returns the thread that is using the file. From now on, each signal to its process notifies the watchers.
    fn user(&self) -> Option<ThreadSignals> {
        let thread = self.threads.0.borrow().get(&task::try_id()?)?.clone();
        thread.process.watch(&self.watchers);
        Some(thread)
    }
}

impl Object for SignalFile {
    fn readiness(&self) -> Events {
        when(
            self.user().is_some_and(|it| it.all_pending() & self.mask.get() != 0),
            libc::EPOLLIN as Events,
        )
    }

    fn read(&self, buffers: &mut [IoSliceMut<'_>], _: bool) -> Result<Received> {
        let room = total(buffers) / RECORD_SIZE;
        require(room > 0, EINVAL)?;
        let thread = self.user().ok_or(WOULD_BLOCK)?;
        let taken = std::iter::from_fn(|| thread.take(self.mask.get())).take(room);
        let records = Vec::from_iter(taken.flat_map(record));
        require(!records.is_empty(), libc::EAGAIN).map(|()| scatter(&records, buffers))
    }
}

/// Returns the `signalfd_siginfo` for a signal. Which fields it has depends on the signal's number and code.
fn record(Info { signal, errno, code, fields: [first, second, ..] }: Info) -> [u8; RECORD_SIZE] {
    let (low, high, is_special) =
        (first as u32, (first >> 32) as u32, (1..libc::SI_KERNEL).contains(&code));
    macro_rules! with {
        ($($field:ident: $value:expr),+) => {
            encode!(signalfd_siginfo { ssi_signo: signal as u32, ssi_errno: errno, ssi_code: code, $($field: $value),+ })
        };
    }
    match signal {
        SIGCHLD if is_special => with!(ssi_pid: low, ssi_uid: high, ssi_status: second as i32),
        SIGSEGV | SIGBUS | SIGILL | SIGFPE | SIGTRAP if is_special => with!(ssi_addr: first),
        _ if is_special || code == libc::SI_SIGIO => with!(ssi_band: low, ssi_fd: second as i32),
        _ if code == libc::SI_TIMER => {
            with!(ssi_tid: low, ssi_overrun: high, ssi_ptr: second, ssi_int: second as i32)
        }
        _ if code < 0 => {
            with!(ssi_pid: low, ssi_uid: high, ssi_ptr: second, ssi_int: second as i32)
        }
        _ => with!(ssi_pid: low, ssi_uid: high),
    }
}

pub fn signalfd(caller: &ExeCaller<'_>, fd: i32, mask: Ptr<Set>, sizemask: usize) -> Result<i32> {
    signalfd4(caller, fd, mask, sizemask, 0)
}

pub fn signalfd4(
    caller: &ExeCaller<'_>,
    fd: i32,
    mask: Ptr<Set>,
    sizemask: usize,
    flags: i32,
) -> Result<i32> {
    let mask = read_set(caller, mask, sizemask)? & !UNBLOCKABLE;
    require(flags & !(libc::SFD_CLOEXEC | libc::SFD_NONBLOCK) == 0, EINVAL)?;
    if fd == -1 {
        let make =
            |watchers| SignalFile { mask: Cell::new(mask), watchers, threads: Threads::of_run() };
        return caller.add_file(File::new(flags, make), flags);
    }
    let file = caller.file(fd)?;
    file.downcast::<SignalFile>()?.mask.set(mask);
    file.watchers().notify_all();
    Ok(fd)
}
