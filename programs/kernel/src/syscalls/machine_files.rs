//! All that a process may do with a descriptor of the real system.
//!
//! It may read a file, and write to a pipe, a device or a file that has no name. Nothing here changes a named
//! file, takes a real lock, or changes the flags of a descriptor that others share. A call that is not listed
//! here goes on to the table of system calls, where [`Caller::file`] refuses the descriptor.

use std::ffi::c_char;
use std::os::fd::OwnedFd;
use std::rc::Rc;

use libc::{O_CLOEXEC, flock as Lock};
use syscalls::x86_64::Sysno::{self, *};

use super::registers::Syscall;
use super::send;
use crate::caller::Caller;
use crate::disk::locks::is_lock_command;
use crate::failure::{Errno, INVALID, Result};
use crate::file::device::Device;
use crate::file::real::MachineFile;
use crate::file::{File, Orphan};
use crate::machine::NativeArgument::Word;
use crate::machine::RealKind;
use crate::memory::Ptr;

/// Gives the process a real descriptor that has been opened for it.
pub fn adopt(caller: &Caller<'_>, fd: OwnedFd, flags: i32) -> Result<i32> {
    caller.process.descriptors.as_shared()?.insert_machines(own(caller, fd), flags)
}

fn own(caller: &Caller<'_>, fd: OwnedFd) -> Rc<File> {
    File::new(0, |_| MachineFile::Own(caller.kernel().holdings.hold(fd)))
}

pub fn memfd_create(caller: &Caller<'_>, name: Ptr<c_char>, flags: u32) -> Result<i32> {
    let fd = caller.native.memory_file(&caller.memory.read_string(name)?, flags)?;
    adopt(caller, fd, if flags & libc::MFD_CLOEXEC == 0 { 0 } else { O_CLOEXEC })
}

/// Returns what a duplicate of a descriptor refers to. An inherited descriptor is really duplicated, because
/// its owner may close it.
pub fn copy_of(caller: &Caller<'_>, file: Rc<File>) -> Result<Rc<File>> {
    match file.downcast() {
        Ok(&MachineFile::Inherited(stream @ (1 | 2))) => {
            Ok(File::new(0, |_| Device::Output(caller.kernel().clone(), stream)))
        }
        Ok(&MachineFile::Inherited(fd)) => Ok(own(caller, caller.native.duplicate(fd)?)),
        _ => Ok(file),
    }
}

fn duplicate(caller: &Caller<'_>, file: Rc<File>, flags: i32) -> Result<usize> {
    let table = caller.process.descriptors.as_shared()?;
    table.insert_machines(copy_of(caller, file)?, flags).map(|fd| fd as usize)
}

/// Answers a call whose argument at `position` is a descriptor that may be the real system's. Returns `None`
/// if the table of system calls must answer it.
#[cold]
pub fn answer(caller: &Caller<'_>, call: &Syscall, position: usize) -> Option<Result<usize>> {
    let (fd, table) =
        (call.arguments[position] as i32, caller.process.descriptors.as_shared().ok()?);
    let file = match caller.any_file(fd) {
        Ok(file) => file,
        Err(failure) => {
            table.note_guess();
            return Some(Err(failure));
        }
    };
    let Ok(machines) = file.downcast::<MachineFile>() else {
        // The device stands for a standard stream, whose lock the caller may hold (see `output.rs`).
        let is_device =
            file.downcast::<Device>().is_ok() || matches!(file.downcast(), Ok(Orphan::Device(_)));
        let is_printing = is_device && matches!(call.number, write | writev);
        return is_printing
            .then(|| send::print(caller, call, |text| file.object().write(text, None)));
    };
    let (real, mut arguments) = (machines.real(), call.arguments);
    let is_output = matches!(machines, MachineFile::Inherited(1 | 2));
    if is_output && matches!(call.number, write | writev) {
        let host = &caller.process.host;
        return Some(send::print(caller, call, |text| caller.kernel().print(host, real, text)));
    }
    // The harness may have redirected the output to a file, which no process may seek in or read.
    let kind = if is_output { RealKind::Pipe } else { caller.native.kind(real) };
    let is_nameless = kind == RealKind::Nameless;
    let is_allowed = match call.number {
        close => return Some(close_real(caller, fd, kind)),
        dup => return Some(duplicate(caller, file, 0)),
        fcntl | ioctl => return Some(control(caller, call, file.clone(), real, is_nameless)),
        // Each host has its own copy of a system file, so no other holds a lock on it.
        flock => return Some(Ok(0)),
        fsync | fdatasync if kind == RealKind::Named || is_nameless => return Some(Ok(0)),
        fsync | fdatasync => return Some(Err(INVALID)),
        lseek | pread64 | preadv | pwrite64 | pwritev | fadvise64 | fallocate if is_output => {
            return Some(Err(Errno(libc::ESPIPE)));
        }
        ftruncate | readahead if is_output => return Some(Err(INVALID)),
        mmap if is_output => return Some(Err(Errno(libc::ENODEV))),
        mmap if is_nameless => true,
        mmap => {
            let [_, _, prot, flags, ..] = call.arguments.map(|argument| argument as i32);
            // `mprotect` could make a shared mapping writable.
            arguments[3] = (flags & !libc::MAP_TYPE | libc::MAP_PRIVATE) as usize;
            flags & libc::MAP_TYPE == libc::MAP_PRIVATE || prot & libc::PROT_WRITE == 0
        }
        read | readv | preadv2 => !kind.is_interactive() && kind != RealKind::Socket,
        write | writev | pwritev2 => {
            table.note_write(fd);
            !is_output && !matches!(kind, RealKind::Named | RealKind::Socket)
        }
        pwrite64 | pwritev | ftruncate | fallocate | fchmod | fchown => is_nameless,
        fstat | fstatfs | lseek | pread64 | preadv | getdents64 | fadvise64 | readahead => true,
        _ => false,
    };
    arguments[position] = real as usize;
    is_allowed.then(|| caller.native.call(call.number, &arguments.map(Word)))
}

/// A daemon closes every number without knowing whose it is, so an inherited descriptor closes only in the
/// process's own view. The exception is the writing end of a pipe, since its reader waits for the close. That
/// really closes if the process has written to it, or is not closing every number.
fn close_real(caller: &Caller<'_>, fd: i32, kind: RealKind) -> Result<usize> {
    let table = caller.process.descriptors.as_shared()?;
    let is_for_writing = || {
        let flags = caller.native.call(fcntl, &[fd, libc::F_GETFL].map(|it| Word(it as usize)));
        flags.is_ok_and(|flags| flags as i32 & libc::O_ACCMODE == libc::O_WRONLY)
    };
    let is_on_purpose =
        || table.may_inherit(fd) && !table.may_close_blindly(fd) && is_for_writing();
    if kind == RealKind::Pipe && (table.take_written(fd) || is_on_purpose()) {
        return caller.native.call(close, &[Word(fd as usize)]);
    }
    table.close(fd).map(|()| 0)
}

/// `fcntl` and `ioctl`. A request that is not listed fails as it would on a file that does not support it.
fn control(
    caller: &Caller<'_>,
    call: &Syscall,
    file: Rc<File>,
    real: i32,
    is_nameless: bool,
) -> Result<usize> {
    let ([fd, request, arg, ..], table) = (call.arguments, &caller.process.descriptors);
    let natively =
        |number: Sysno| caller.native.call(number, &[real as usize, request, arg].map(Word));
    let set_closes_on_exec = |is_set| {
        table.set_closes_on_exec(fd as i32, is_set);
        Ok(0)
    };
    if call.number == ioctl {
        return match libc::Ioctl::from(request as u32) {
            libc::TCGETS | libc::TCGETS2 | libc::TIOCGWINSZ | libc::FIONREAD => natively(ioctl),
            libc::FIOCLEX => set_closes_on_exec(true),
            libc::FIONCLEX => set_closes_on_exec(false),
            libc::FIONBIO => Ok(0),
            _ => Err(Errno(libc::ENOTTY)),
        };
    }
    match request as i32 {
        libc::F_DUPFD => duplicate(caller, file, 0),
        libc::F_DUPFD_CLOEXEC => duplicate(caller, file, O_CLOEXEC),
        libc::F_GETFD => Ok(table.closes_on_exec(fd as i32).into()),
        libc::F_SETFD => set_closes_on_exec(arg as i32 & libc::FD_CLOEXEC != 0),
        libc::F_GETFL | libc::F_GET_SEALS | libc::F_GETPIPE_SZ => natively(fcntl),
        libc::F_SETFL | libc::F_ADD_SEALS if is_nameless => natively(fcntl),
        libc::F_SETFL => Ok(0),
        libc::F_GETLK | libc::F_OFD_GETLK => {
            let lock = Ptr::new(arg);
            let free = Lock { l_type: libc::F_UNLCK as i16, ..caller.memory.read(lock)? };
            caller.memory.write(lock, free).map(|()| 0)
        }
        cmd if is_lock_command(cmd) => Ok(0),
        _ => Err(INVALID),
    }
}
