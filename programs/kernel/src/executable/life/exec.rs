//! `execve` and `execveat`.

use std::ffi::c_char;
use std::rc::Rc;

use libc::{AT_EMPTY_PATH, AT_FDCWD, AT_SYMLINK_NOFOLLOW};

use super::ending::end_thread;
use super::program::{self, Request};
use crate::executable::caller::ExeCaller;
use crate::executable::signals::ThreadSignals;
use crate::executable::thread::ExeThread;
use crate::executable::{files, memory};
use crate::failure::{Errno, Result, require};
use crate::memory::Ptr;
use crate::platform::Context;
use crate::thread::Thread;

/// No limit on the stack allows more bytes of arguments and variables than this. The loader checks the exact limit.
const MOST_BYTES: usize = 6 << 20;

type Strings = Ptr<Ptr<c_char>>;

pub async fn execve(
    caller: &ExeCaller<'_>,
    pathname: Ptr<c_char>,
    argv: Strings,
    envp: Strings,
) -> Result<()> {
    execveat(caller, AT_FDCWD, pathname, argv, envp, 0).await
}

pub async fn execveat(
    caller: &ExeCaller<'_>,
    dirfd: i32,
    pathname: Ptr<c_char>,
    argv: Strings,
    envp: Strings,
    flags: i32,
) -> Result<()> {
    let process = &caller.exe.process;
    let mut path = caller.memory.read_string(pathname)?.into_bytes();
    require(flags & !(AT_EMPTY_PATH | AT_SYMLINK_NOFOLLOW) == 0, libc::EINVAL)?;
    let file = files::open_program(&process.base, dirfd, &path, flags).await?;
    let is_through_descriptor = dirfd != AT_FDCWD && !path.starts_with(b"/");
    if is_through_descriptor {
        let slash = if path.is_empty() { "" } else { "/" };
        path.splice(..0, format!("/dev/fd/{dirfd}{slash}").bytes());
    }
    let mut room = MOST_BYTES;
    let request = Request {
        file,
        path,
        is_path_lost: is_through_descriptor && caller.process.descriptors.closes_on_exec(dirfd),
        arguments: read_strings(caller, argv, &mut room)?,
        environment: read_strings(caller, envp, &mut room)?,
        auxv: Vec::new(),
    };
    let loaded = program::load(process, request).await?;

    for thread in process.threads() {
        memory::thread_ended(&thread);
        if !Rc::ptr_eq(&thread, caller.exe) {
            end_thread(&thread);
        }
    }
    if caller.thread.is_main() {
        program::install(caller.exe, loaded);
    } else {
        program::install(&take_over_as_main(caller.exe), loaded);
    }
    Ok(())
}

/// Replaces a thread with one that has the id of its process. The old main thread must have ended.
fn take_over_as_main(old: &ExeThread) -> Rc<ExeThread> {
    let (process, id) = (&old.process, old.process.id());
    let base = Thread::new(process.base.clone(), id, id as usize);
    base.inherit_from(&old.base);
    let signals = ThreadSignals::inherit(&process.signals, id, &old.signals, false);
    let main = ExeThread::new(base, process.clone(), Context::new(0, 0), signals);
    main.scheduling.set(old.scheduling.get());
    (process.start_thread)(&main);
    process.children().iter().for_each(|child| child.family.parent_thread.set(id));
    end_thread(old);
    main
}

/// Reads an array of strings that ends with a null pointer, and takes their size from `room`.
fn read_strings(caller: &ExeCaller<'_>, array: Strings, room: &mut usize) -> Result<Vec<Vec<u8>>> {
    let mut strings = Vec::new();
    while let Some(pointer) =
        caller.memory.read_optional(array.element(strings.len()))?.filter(|it| !it.is_null())
    {
        let string = match caller.memory.read_string(pointer) {
            Err(Errno(libc::ENAMETOOLONG)) => return Err(Errno(libc::E2BIG)),
            string => string?.into_bytes(),
        };
        *room =
            room.checked_sub(string.len() + 1 + size_of::<usize>()).ok_or(Errno(libc::E2BIG))?;
        strings.push(string);
    }
    Ok(strings)
}
