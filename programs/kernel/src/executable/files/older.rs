//! The older calls on paths. Each is a newer call with some of its arguments fixed.

use std::ffi::c_char;

use libc::{AT_FDCWD, AT_REMOVEDIR, AT_SYMLINK_NOFOLLOW, O_CREAT, O_TRUNC, O_WRONLY};

use super::metadata::{faccessat2, fchmodat2, fchownat, futimesat, newfstatat};
use super::names::{linkat, mkdirat, mknodat, openat, readlinkat, renameat2, symlinkat, unlinkat};
use crate::caller::Caller;
use crate::failure::Result;
use crate::memory::Ptr;

type Path = Ptr<c_char>;

macro_rules! forward {
    ($($name:ident($($argument:ident: $kind:ty),*) -> $result:ty = $newer:ident($($passed:expr),*) $(.$wait:tt)?;)*) => {$(
        forward!(@define $($wait)? [
            fn $name(caller: &Caller<'_>, $($argument: $kind),*) -> Result<$result> {
                $newer(caller, $($passed),*)$(.$wait)?
            }
        ]);
    )*};
    (@define await [$($function:tt)*]) => { pub async $($function)* };
    (@define [$($function:tt)*]) => { pub $($function)* };
}

forward! {
    access(pathname: Path, mode: i32) -> () = faccessat2(AT_FDCWD, pathname, mode, 0);
    faccessat(dirfd: i32, pathname: Path, mode: i32) -> () = faccessat2(dirfd, pathname, mode, 0);
    lstat(pathname: Path, statbuf: Ptr<libc::stat>) -> () = newfstatat(AT_FDCWD, pathname, statbuf, AT_SYMLINK_NOFOLLOW);
    readlink(pathname: Path, buf: Ptr<u8>, bufsiz: i32) -> usize = readlinkat(AT_FDCWD, pathname, buf, bufsiz);
    stat(pathname: Path, statbuf: Ptr<libc::stat>) -> () = newfstatat(AT_FDCWD, pathname, statbuf, 0);

    chmod(pathname: Path, mode: u32) -> () = fchmodat2(AT_FDCWD, pathname, mode, 0).await;
    chown(pathname: Path, owner: u32, group: u32) -> () = fchownat(AT_FDCWD, pathname, owner, group, 0).await;
    creat(pathname: Path, mode: u32) -> i32 = openat(AT_FDCWD, pathname, O_CREAT | O_WRONLY | O_TRUNC, mode).await;
    fchmodat(dirfd: i32, pathname: Path, mode: u32) -> () = fchmodat2(dirfd, pathname, mode, 0).await;
    lchown(path: Path, owner: u32, group: u32) -> () = fchownat(AT_FDCWD, path, owner, group, AT_SYMLINK_NOFOLLOW).await;
    link(oldpath: Path, newpath: Path) -> () = linkat(AT_FDCWD, oldpath, AT_FDCWD, newpath, 0).await;
    mkdir(pathname: Path, mode: u32) -> () = mkdirat(AT_FDCWD, pathname, mode).await;
    mknod(pathname: Path, mode: u32) -> () = mknodat(AT_FDCWD, pathname, mode).await;
    open(pathname: Path, flags: i32, mode: u32) -> i32 = openat(AT_FDCWD, pathname, flags, mode).await;
    rename(oldpath: Path, newpath: Path) -> () = renameat2(AT_FDCWD, oldpath, AT_FDCWD, newpath, 0).await;
    renameat(olddirfd: i32, old: Path, newdirfd: i32, new: Path) -> () = renameat2(olddirfd, old, newdirfd, new, 0).await;
    rmdir(pathname: Path) -> () = unlinkat(AT_FDCWD, pathname, AT_REMOVEDIR).await;
    symlink(target: Path, linkpath: Path) -> () = symlinkat(target, AT_FDCWD, linkpath).await;
    unlink(pathname: Path) -> () = unlinkat(AT_FDCWD, pathname, 0).await;
    utimes(filename: Path, times: Ptr<[[i64; 2]; 2]>) -> () = futimesat(AT_FDCWD, filename, times).await;
}
