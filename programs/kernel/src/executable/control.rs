//! `fcntl`, `ioctl` and `setsockopt`: the requests that only executables have. The others are answered as for
//! functions.

use libc::{Ioctl, SOL_SOCKET};

use super::caller::ExeCaller;
use super::files::contents::{lock_lower_bytes, locks_lower_bytes};
use super::sigio::{self, Owner};
use super::system::terminal;
use crate::failure::{Errno, Result, require};
use crate::memory::Ptr;
use crate::socket::tcp::Tcp;
use crate::syscalls::{descriptors, sockets};

const F_SETSIG: i32 = 10;
const F_GETSIG: i32 = 11;
const F_SETOWN_EX: i32 = 15;
const F_GETOWN_EX: i32 = 16;

const FIOSETOWN: Ioctl = 0x8901;
const SIOCSPGRP: Ioctl = 0x8902;
const FIOGETOWN: Ioctl = 0x8903;
const SIOCGPGRP: Ioctl = 0x8904;
const SIOCATMARK: Ioctl = 0x8905;

/// `arg` is an integer or a pointer, depending on `cmd`.
pub async fn fcntl(caller: &ExeCaller<'_>, fd: i32, cmd: i32, arg: usize) -> Result<usize> {
    let file = caller.file(fd)?;
    match cmd {
        libc::F_SETOWN => sigio::set_owner(caller, &file, Owner::from_signed(arg as i32)?)?,
        libc::F_GETOWN => return Ok(sigio::owner(&file).to_signed() as usize),
        F_SETOWN_EX => {
            sigio::set_owner(caller, &file, Owner::from_pair(caller.memory.read(Ptr::new(arg))?)?)?
        }
        F_GETOWN_EX => caller.memory.write(Ptr::new(arg), sigio::owner(&file).to_pair())?,
        F_SETSIG => sigio::set_signal(&file, arg as i32)?,
        F_GETSIG => return Ok(sigio::signal(&file) as usize),
        libc::F_GET_SEALS | libc::F_ADD_SEALS => {
            return super::memory::memfd::control_seals(&file, cmd, arg as i32);
        }
        libc::F_SETFL => {
            let was_on = sigio::is_on(&file);
            descriptors::fcntl(caller, fd, cmd, arg).await?;
            sigio::note_start(&file, fd, was_on);
        }
        _ if locks_lower_bytes(&file, cmd) => {
            lock_lower_bytes(caller, fd, cmd, Ptr::new(arg)).await?
        }
        _ => return descriptors::fcntl(caller, fd, cmd, arg).await,
    }
    Ok(0)
}

pub fn ioctl(caller: &ExeCaller<'_>, fd: i32, request: u32, argp: Ptr<i32>) -> Result<()> {
    let file = caller.file(fd)?;
    if let Some(result) = terminal::calls::ioctl(caller, &file, request.into(), argp.at_offset(0)) {
        return result;
    }
    let is_socket = file.socket().is_ok();
    match Ioctl::from(request) {
        FIOSETOWN | SIOCSPGRP if is_socket => {
            sigio::set_owner(caller, &file, Owner::from_signed(caller.memory.read(argp)?)?)
        }
        FIOGETOWN | SIOCGPGRP if is_socket => {
            caller.memory.write(argp, sigio::owner(&file).to_signed())
        }
        SIOCATMARK if file.downcast::<Tcp>().is_ok() => caller.memory.write(argp, 0),
        libc::FIOASYNC => {
            let was_on = sigio::is_on(&file);
            descriptors::ioctl(caller, fd, request, argp)
                .map(|()| sigio::note_start(&file, fd, was_on))
        }
        _ => descriptors::ioctl(caller, fd, request, argp),
    }
}

/// Checks the options that only root may set.
pub fn setsockopt(
    caller: &ExeCaller<'_>,
    sockfd: i32,
    level: i32,
    optname: i32,
    optval: Ptr<u8>,
    optlen: i32,
) -> Result<()> {
    let (errno, stored) = match (level, optname) {
        (SOL_SOCKET, libc::SO_SNDBUFFORCE) => (libc::EPERM, libc::SO_SNDBUF),
        (SOL_SOCKET, libc::SO_RCVBUFFORCE) => (libc::EPERM, libc::SO_RCVBUF),
        (SOL_SOCKET, libc::SO_MARK) => (libc::EPERM, optname),
        (SOL_SOCKET, libc::SO_DEBUG) if caller.memory.read::<i32>(optval.at_offset(0)) != Ok(0) => {
            (libc::EACCES, optname)
        }
        _ => return sockets::setsockopt(caller, sockfd, level, optname, optval, optlen),
    };
    caller.file(sockfd)?.socket()?;
    require(optlen >= size_of::<i32>() as i32, libc::EINVAL)?;
    caller.process.credentials().filter(|it| it.is_privileged()).ok_or(Errno(errno))?;
    sockets::setsockopt(caller, sockfd, level, stored, optval, optlen)
}
