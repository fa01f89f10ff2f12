//! The hooks for files.
//!
//! Functions that libc builds from several system calls, such as `opendir` and `fopen`, are left to libc, and
//! their calls are trapped. Where calls cannot be trapped they would reach the real files, so they are refused.

use std::ffi::{c_char, c_int, c_uint, c_void};

use libc::AT_FDCWD;
use twinclock_kernel::Sysno;

use super::dispatch::{syscall, with_errno};
use crate::functions::outside;
use crate::functions::request::Request;
use crate::functions::sys::fiber::Shared;

const UNTRAPPED: &str = "it works only where system calls are trapped, which needs x86-64, \
                         Linux 5.11 and SIM_TRAP_SYSCALLS=1";

type In = *const c_void;
type Out = *mut c_void;
type Path = *const c_char;

system_hooks! {
    fn open(path: Path, flags: c_int, mode: c_uint) -> c_int = openat(AT_FDCWD, path, flags, mode);
    fn __open_2(path: Path, flags: c_int) -> c_int = openat(AT_FDCWD, path, flags);
    fn __open64_2(path: Path, flags: c_int) -> c_int = openat(AT_FDCWD, path, flags);
    fn openat(at: c_int, path: Path, flags: c_int, mode: c_uint) -> c_int = openat(at, path, flags, mode);
    fn openat64(at: c_int, path: Path, flags: c_int, mode: c_uint) -> c_int = openat(at, path, flags, mode);
    fn __openat_2(at: c_int, path: Path, flags: c_int) -> c_int = openat(at, path, flags);
    fn __openat64_2(at: c_int, path: Path, flags: c_int) -> c_int = openat(at, path, flags);
    fn creat(path: Path, mode: c_uint) -> c_int = creat(path, mode);
    fn creat64(path: Path, mode: c_uint) -> c_int = creat(path, mode);

    fn lseek(fd: c_int, offset: i64, whence: c_int) -> i64 = lseek(fd, offset, whence);
    fn lseek64(fd: c_int, offset: i64, whence: c_int) -> i64 = lseek(fd, offset, whence);
    fn pread(fd: c_int, to: Out, size: usize, at: i64) -> isize = pread64(fd, to, size, at);
    fn pread64(fd: c_int, to: Out, size: usize, at: i64) -> isize = pread64(fd, to, size, at);
    fn pwrite(fd: c_int, from: In, size: usize, at: i64) -> isize = pwrite64(fd, from, size, at);
    fn pwrite64(fd: c_int, from: In, size: usize, at: i64) -> isize = pwrite64(fd, from, size, at);
    fn preadv(fd: c_int, vectors: In, count: c_int, at: i64) -> isize = preadv(fd, vectors, count, at);
    fn preadv64(fd: c_int, vectors: In, count: c_int, at: i64) -> isize = preadv(fd, vectors, count, at);
    fn pwritev(fd: c_int, vectors: In, count: c_int, at: i64) -> isize = pwritev(fd, vectors, count, at);
    fn pwritev64(fd: c_int, vectors: In, count: c_int, at: i64) -> isize = pwritev(fd, vectors, count, at);
    fn copy_file_range(from: c_int, a: Out, to: c_int, b: Out, size: usize, flags: c_uint) -> isize =
        copy_file_range(from, a, to, b, size, flags);

    fn fsync(fd: c_int) -> c_int = fsync(fd);
    fn fdatasync(fd: c_int) -> c_int = fdatasync(fd);
    fn sync() -> c_int = sync();
    fn syncfs(fd: c_int) -> c_int = syncfs(fd);
    fn sync_file_range(fd: c_int, at: i64, size: i64, flags: c_uint) -> c_int = sync_file_range(fd, at, size, flags);
    fn truncate(path: Path, length: i64) -> c_int = truncate(path, length);
    fn truncate64(path: Path, length: i64) -> c_int = truncate(path, length);
    fn ftruncate(fd: c_int, length: i64) -> c_int = ftruncate(fd, length);
    fn ftruncate64(fd: c_int, length: i64) -> c_int = ftruncate(fd, length);
    fn fallocate(fd: c_int, mode: c_int, at: i64, size: i64) -> c_int = fallocate(fd, mode, at, size);
    fn fallocate64(fd: c_int, mode: c_int, at: i64, size: i64) -> c_int = fallocate(fd, mode, at, size);
    fn flock(fd: c_int, operation: c_int) -> c_int = flock(fd, operation);

    fn stat(path: Path, to: Out) -> c_int = stat(path, to);
    fn stat64(path: Path, to: Out) -> c_int = stat(path, to);
    fn lstat(path: Path, to: Out) -> c_int = lstat(path, to);
    fn lstat64(path: Path, to: Out) -> c_int = lstat(path, to);
    fn fstat(fd: c_int, to: Out) -> c_int = fstat(fd, to);
    fn fstat64(fd: c_int, to: Out) -> c_int = fstat(fd, to);
    fn fstatat(at: c_int, path: Path, to: Out, flags: c_int) -> c_int = newfstatat(at, path, to, flags);
    fn fstatat64(at: c_int, path: Path, to: Out, flags: c_int) -> c_int = newfstatat(at, path, to, flags);
    fn statx(at: c_int, path: Path, flags: c_int, mask: c_uint, to: Out) -> c_int = statx(at, path, flags, mask, to);
    fn statfs(path: Path, to: Out) -> c_int = statfs(path, to);
    fn statfs64(path: Path, to: Out) -> c_int = statfs(path, to);
    fn fstatfs(fd: c_int, to: Out) -> c_int = fstatfs(fd, to);
    fn fstatfs64(fd: c_int, to: Out) -> c_int = fstatfs(fd, to);
    fn access(path: Path, mode: c_int) -> c_int = access(path, mode);
    fn faccessat(at: c_int, path: Path, mode: c_int, flags: c_int) -> c_int = faccessat2(at, path, mode, flags);
    fn readlink(path: Path, to: Out, size: usize) -> isize = readlink(path, to, size);
    fn readlinkat(at: c_int, path: Path, to: Out, size: usize) -> isize = readlinkat(at, path, to, size);

    fn mkdir(path: Path, mode: c_uint) -> c_int = mkdir(path, mode);
    fn mkdirat(at: c_int, path: Path, mode: c_uint) -> c_int = mkdirat(at, path, mode);
    fn rmdir(path: Path) -> c_int = rmdir(path);
    fn unlink(path: Path) -> c_int = unlink(path);
    fn unlinkat(at: c_int, path: Path, flags: c_int) -> c_int = unlinkat(at, path, flags);
    fn rename(from: Path, to: Path) -> c_int = rename(from, to);
    fn renameat(a: c_int, from: Path, b: c_int, to: Path) -> c_int = renameat(a, from, b, to);
    fn renameat2(a: c_int, from: Path, b: c_int, to: Path, flags: c_uint) -> c_int = renameat2(a, from, b, to, flags);
    fn link(from: Path, to: Path) -> c_int = link(from, to);
    fn linkat(a: c_int, from: Path, b: c_int, to: Path, flags: c_int) -> c_int = linkat(a, from, b, to, flags);
    fn symlink(target: Path, path: Path) -> c_int = symlink(target, path);
    fn symlinkat(target: Path, at: c_int, path: Path) -> c_int = symlinkat(target, at, path);
    fn mkfifo(path: Path, mode: c_uint) -> c_int = mknod(path, mode);

    fn chdir(path: Path) -> c_int = chdir(path);
    fn fchdir(fd: c_int) -> c_int = fchdir(fd);
    fn umask(mask: c_uint) -> c_uint = umask(mask);
    fn chmod(path: Path, mode: c_uint) -> c_int = chmod(path, mode);
    fn fchmod(fd: c_int, mode: c_uint) -> c_int = fchmod(fd, mode);
    fn fchmodat(at: c_int, path: Path, mode: c_uint, flags: c_int) -> c_int = fchmodat2(at, path, mode, flags);
    fn lchmod(path: Path, mode: c_uint) -> c_int = fchmodat2(AT_FDCWD, path, mode, libc::AT_SYMLINK_NOFOLLOW);
    fn chown(path: Path, user: c_uint, group: c_uint) -> c_int = chown(path, user, group);
    fn lchown(path: Path, user: c_uint, group: c_uint) -> c_int = lchown(path, user, group);
    fn fchown(fd: c_int, user: c_uint, group: c_uint) -> c_int = fchown(fd, user, group);
    fn fchownat(at: c_int, path: Path, user: c_uint, group: c_uint, flags: c_int) -> c_int =
        fchownat(at, path, user, group, flags);
    fn utimensat(at: c_int, path: Path, times: In, flags: c_int) -> c_int = utimensat(at, path, times, flags);
    fn futimens(fd: c_int, times: In) -> c_int = utimensat(fd, 0, times);

    fn setxattr(path: Path, name: Path, value: In, size: usize, flags: c_int) -> c_int = setxattr(path);
    fn lsetxattr(path: Path, name: Path, value: In, size: usize, flags: c_int) -> c_int = lsetxattr(path);
    fn fsetxattr(fd: c_int, name: Path, value: In, size: usize, flags: c_int) -> c_int = fsetxattr(fd);
    fn removexattr(path: Path, name: Path) -> c_int = removexattr(path);
    fn lremovexattr(path: Path, name: Path) -> c_int = lremovexattr(path);
    fn fremovexattr(fd: c_int, name: Path) -> c_int = fremovexattr(fd);
}

/// Answers a function that returns its error number, and does not set `errno`.
///
/// # Safety
///
/// The arguments must be valid for the call.
unsafe fn as_errno(
    thread: Option<&Shared>,
    sysno: Sysno,
    values: [usize; 4],
    real: impl FnOnce() -> c_int,
) -> c_int {
    let call = syscall(sysno, values);
    // SAFETY: the caller has vouched for the arguments.
    unsafe {
        match thread {
            Some(thread) => -thread.system_call(sysno.name(), call) as c_int,
            None => real(),
        }
    }
}

hooks! {
    fn posix_fallocate(fd: c_int, at: usize, size: usize) -> c_int =
        |thread, real| as_errno(thread, Sysno::fallocate, [fd as usize, 0, at, size], real);
    fn posix_fallocate64(fd: c_int, at: usize, size: usize) -> c_int =
        |thread, real| as_errno(thread, Sysno::fallocate, [fd as usize, 0, at, size], real);
    fn posix_fadvise(fd: c_int, at: usize, size: usize, advice: c_int) -> c_int =
        |thread, real| as_errno(thread, Sysno::fadvise64, [fd as usize, at, size, advice as usize], real);
    fn posix_fadvise64(fd: c_int, at: usize, size: usize, advice: c_int) -> c_int =
        |thread, real| as_errno(thread, Sysno::fadvise64, [fd as usize, at, size, advice as usize], real);

    // libc closes the directory's descriptor with a call that no hook sees, and std panics if that call fails.
    fn closedir(directory: *mut libc::DIR) -> c_int = |thread, real| {
        let is_outside = thread.is_none() && !directory.is_null();
        let closed = is_outside.then(|| libc::dirfd(directory)).and_then(outside::close);
        let result = real();
        closed.map_or(result, |reply| with_errno(reply) as _)
    };

    // Given no buffer, libc allocates one. Its own system call is then trapped. Given no room, it fails.
    fn getcwd(to: Out, size: usize) -> Out = |thread, real| match thread {
        Some(thread) if !to.is_null() && size > 0 => {
            let call = syscall(Sysno::getcwd, [to as usize, size]);
            if with_errno(thread.system_call("getcwd", call)) < 0 { std::ptr::null_mut() } else { to }
        }
        _ => real(),
    };
}

/// Defines hooks that refuse a function unless system calls are trapped.
macro_rules! if_trapped {
    ($($name:ident($($argument:ident),*);)+) => {
        hooks! {$(
            fn $name($($argument: usize),*) -> isize = |thread, real| match thread {
                Some(thread) if !thread.is_trapped() => {
                    thread.request(stringify!($name), Request::Refuse(UNTRAPPED))
                }
                Some(_) => real(),
                None => {
                    crate::functions::sys::real_effects::note_function(stringify!($name), &[$($argument),*]);
                    real()
                }
            };
        )+}
    };
}

if_trapped! {
    opendir(path);
    fdopendir(fd);
    scandir(path, list, filter, compare);
    scandir64(path, list, filter, compare);
    realpath(path, to);
    fopen(path, mode);
    fopen64(path, mode);
    freopen(path, mode, stream);
    freopen64(path, mode, stream);
    fdopen(fd, mode);
    remove(path);
    tmpfile();
    tmpfile64();
    statvfs(path, to);
    statvfs64(path, to);
    utime(path, times);
    utimes(path, times);
    lutimes(path, times);
    futimes(fd, times);
    lockf(fd, command, size);
    lockf64(fd, command, size);
    pwritev2(fd, vectors, count, at, flags);
    pwritev64v2(fd, vectors, count, at, flags);
    shm_open(name, flags, mode);
    shm_unlink(name);
    tcsetattr(fd, when, settings);
}
