//! Safe wrappers of the system calls that isolation needs.
//!
//! `twinclock-process` defines many libc functions again, and the first call of such a hook takes the
//! loader's lock. Code that must take no lock therefore makes raw system calls.
#![allow(unsafe_code)]

use std::fs::File;
use std::os::fd::{FromRawFd, IntoRawFd, RawFd};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, io};

use syscalls::{Sysno, raw_syscall, syscall};

fn checked(result: i32) -> io::Result<i32> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}

/// Turns address randomisation off for the programs that this thread starts while `start` runs.
/// `start` is given the error if the system forbids that.
pub fn with_fixed_addresses<R>(start: impl FnOnce(io::Result<()>) -> R) -> R {
    const QUERY: libc::c_ulong = 0xffff_ffff;
    // SAFETY: `personality` takes only a number, and changes nothing in the running program.
    let personality = |persona| checked(unsafe { libc::personality(persona) });
    let before = personality(QUERY).unwrap_or(0);
    let result = start(personality((before | libc::ADDR_NO_RANDOMIZE) as _).map(drop));
    let _ = personality(before as _);
    result
}

/// Creates an anonymous file in memory.
pub fn memory_file() -> io::Result<File> {
    // SAFETY: the name is a C string, and nothing else owns the new descriptor.
    unsafe {
        let descriptor = libc::memfd_create(c"twinclock".as_ptr(), libc::MFD_CLOEXEC);
        checked(descriptor).map(|descriptor| File::from_raw_fd(descriptor))
    }
}

/// Makes the command's process inherit `descriptor`, and be killed if the thread that starts it ends.
pub fn pass_to_child(command: &mut Command, descriptor: RawFd) {
    let prepare = move || {
        // SAFETY: both calls take only numbers.
        unsafe {
            raw_syscall!(Sysno::fcntl, descriptor, libc::F_SETFD, 0);
            raw_syscall!(Sysno::prctl, libc::PR_SET_PDEATHSIG, libc::SIGKILL, 0);
        }
        Ok(())
    };
    // SAFETY: `prepare` makes two system calls, and takes no lock.
    unsafe { command.pre_exec(prepare) };
}

/// Takes the descriptor that [`pass_to_child`] has passed on, and moves it to a number that is the same
/// in every run. This must be called at most once.
pub fn take_from_parent(descriptor: RawFd) -> io::Result<File> {
    // SAFETY: only a file in memory has seals, so the descriptor is still the parent's. Nothing else in this
    // program knows of it.
    unsafe {
        checked(libc::fcntl(descriptor, libc::F_GET_SEALS))?;
        take(descriptor)
    }
}

/// Takes the socket that [`pass_to_child`] has passed on beside the file, and returns its new number.
pub fn take_line(descriptor: RawFd) -> io::Result<RawFd> {
    // SAFETY: the descriptor is the parent's if the file was, and it is never closed.
    unsafe { take(descriptor) }.map(IntoRawFd::into_raw_fd)
}

/// # Safety
///
/// Nothing else in this program may know of the descriptor.
unsafe fn take(descriptor: RawFd) -> io::Result<File> {
    const NUMBER: libc::c_long = 200;
    // SAFETY: the caller has vouched for the descriptor, and its copy is new.
    unsafe {
        checked(libc::fcntl(descriptor, libc::F_SETFD, libc::FD_CLOEXEC))?;
        let original = File::from_raw_fd(descriptor);
        let number = NUMBER.min(libc::sysconf(libc::_SC_OPEN_MAX) - 1);
        // This fails if the descriptor already has the highest number that is allowed.
        let copy = checked(libc::fcntl(descriptor, libc::F_DUPFD_CLOEXEC, number));
        Ok(copy.map_or(original, |copy| File::from_raw_fd(copy)))
    }
}

/// Returns whether valgrind runs this program. It cannot follow all that a parent does otherwise.
pub fn is_under_valgrind() -> bool {
    env::var("LD_PRELOAD").is_ok_and(|libraries| libraries.contains("vgpreload"))
}

/// Returns a path that starts the running executable, even after its file has been replaced or removed.
pub fn own_executable() -> io::Result<PathBuf> {
    if is_under_valgrind() { env::current_exe() } else { Ok("/proc/self/exe".into()) }
}

/// Names this OS process after its first argument, for tools such as `top`. Linux has named it `exe`.
///
/// The calling thread gets the name too, since a branch has the name of the thread that has forked it.
pub fn restore_name() {
    let program = env::args_os().next().unwrap_or_default();
    let name = Path::new(&program).file_name().unwrap_or_default();
    let (name, flags) = (name.as_encoded_bytes(), libc::O_WRONLY | libc::O_CLOEXEC);
    // The calls are raw, since the hooks would take this for a change of a real file, which rules out checkpoints.
    for path in [c"/proc/self/comm", c"/proc/thread-self/comm"] {
        // SAFETY: the kernel only reads the path and the name, and nothing else uses the descriptor.
        unsafe {
            if let Ok(file) = syscall!(Sysno::openat, libc::AT_FDCWD, path.as_ptr(), flags, 0) {
                write(file as RawFd, name);
                raw_syscall!(Sysno::close, file);
            }
        }
    }
}

/// Removes a variable from the environment of a child that has not begun its run.
pub fn remove_variable(name: &str) {
    // SAFETY: std's own readers take a lock. For any other, glibc only moves the later entries down, and frees
    // nothing, so that every pointer which a reader may see stays valid.
    unsafe { env::remove_var(name) };
}

/// Writes to a descriptor without taking a lock, and ignores errors.
pub fn write(descriptor: RawFd, bytes: &[u8]) {
    // SAFETY: the kernel only reads the slice.
    unsafe { raw_syscall!(Sysno::write, descriptor, bytes.as_ptr(), bytes.len()) };
}

/// Ends this OS process at once, whatever locks its other threads hold.
pub fn exit_at_once(status: i32) -> ! {
    // SAFETY: `_exit` has no preconditions.
    unsafe { libc::_exit(status) }
}
