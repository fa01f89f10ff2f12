//! Descriptors that refer to processes. One becomes readable when its process ends.

use std::rc::{Rc, Weak};

use libc::{EINVAL, ESRCH};

use crate::executable::caller::ExeCaller;
use crate::executable::process::ExeProcess;
use crate::failure::{Errno, Result, require};
use crate::file::{Events, File, IN, Object, when};

struct Pidfd {
    id: i32,
    /// It is weak because the process may hold this very descriptor.
    process: Weak<ExeProcess>,
}

impl Object for Pidfd {
    fn readiness(&self) -> Events {
        when(self.process.upgrade().is_none_or(|it| it.has_ended()), IN)
    }
}

/// Opens a file that refers to `process`. Of `flags`, only `O_NONBLOCK` is used.
pub fn open(process: &Rc<ExeProcess>, flags: i32) -> Rc<File> {
    File::new(flags, |watchers| {
        let mut pidfds = process.family.pidfds.borrow_mut();
        pidfds.retain(|it| it.strong_count() > 0);
        pidfds.push(Rc::downgrade(&watchers));
        Pidfd { id: process.id(), process: Rc::downgrade(process) }
    })
}

/// Returns the id of the process that a file refers to. Fails with `EBADF` if it is no `pidfd`.
pub fn id_of(file: &File) -> Result<i32> {
    file.downcast::<Pidfd>().map(|it| it.id).or(Err(Errno(libc::EBADF)))
}

/// Returns the process that a descriptor refers to. Fails with `ESRCH` if that has been reaped.
pub fn process_of(caller: &ExeCaller<'_>, pidfd: i32) -> Result<Rc<ExeProcess>> {
    caller.exe.process.table.get(id_of(&*caller.file(pidfd)?)?).ok_or(Errno(ESRCH))
}

pub fn pidfd_open(caller: &ExeCaller<'_>, pid: i32, flags: i32) -> Result<i32> {
    let table = &caller.exe.process.table;
    require(flags & !libc::O_NONBLOCK == 0 && pid > 0, EINVAL)?;
    let missing = || Errno(if table.thread(pid).is_some() { EINVAL } else { ESRCH });
    caller.add_file(open(&table.get(pid).ok_or_else(missing)?, flags), libc::O_CLOEXEC)
}

pub fn pidfd_getfd(caller: &ExeCaller<'_>, pidfd: i32, targetfd: i32, flags: u32) -> Result<i32> {
    require(flags == 0, EINVAL)?;
    let target = process_of(caller, pidfd)?;
    require(!target.has_ended(), ESRCH)?;
    require(caller.exe.process.credentials().may_inspect(&target.credentials()), libc::EPERM)?;
    caller.add_file(
        target.base.descriptors.own_file(targetfd).ok_or(Errno(libc::EBADF))?,
        libc::O_CLOEXEC,
    )
}
