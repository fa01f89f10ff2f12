//! The table of system calls.
//!
//! Each call has one function in `syscalls/`, with the call's name and the argument names of its manual page.
//! To model another call, write its function and add a line to the table here. A call that is not in the table
//! is refused, which fails the run, unless libraries only try it (`probes.rs`).

mod adapters;
mod addresses;
mod advice;
mod backtrace;
pub(crate) mod contents;
mod controls;
pub(crate) mod copying;
pub(crate) mod descriptors;
pub(crate) mod futex;
mod identity;
mod limits;
mod machine_files;
pub(crate) mod metadata;
mod names;
pub(crate) mod polling;
mod quiet;
mod receive;
mod registers;
mod route;
mod scheduling;
mod send;
mod signals;
pub(crate) mod sockets;
mod time;
pub(crate) mod vectors;
mod xattr;

use syscalls::x86_64::Sysno;

pub(crate) use self::backtrace::may_be_for_backtrace;
use crate::caller::Caller;
use crate::disk::system::opens_code;
use crate::failure::{Errno, Failure, INVALID, Refused, Result, WOULD_BLOCK, hint};
use crate::file::pipe;
use crate::memory::Ptr;
pub(crate) use quiet::answer_if_quiet;
pub use registers::Syscall;
pub(crate) use registers::{FromRegister, IntoRegister};
pub use signals::FAULTS;
#[cfg(target_arch = "x86_64")]
pub(crate) use time::clock_gettime;
#[cfg(target_arch = "x86_64")]
pub(crate) use time::measure_of;

/// Calls the function for a system call, converting each register to the type of its parameter.
macro_rules! invoke {
    ($caller:ident, $call:ident, $module:ident::$name:ident($($argument:ident),*)) => {{
        let [$($argument,)* ..] = $call.arguments;
        $module::$name($caller, $(FromRegister::from_register($argument)),*)
    }};
}

macro_rules! table {
    (
        immediate { $($module:ident::$name:ident $arguments:tt;)+ }
        waiting { $($waiting_module:ident::$waiting:ident $waiting_arguments:tt;)+ }
        boxed { $($boxed_module:ident::$boxed:ident $boxed_arguments:tt;)+ }
    ) => {
        /// Answers a system call, waiting in simulated time if the call blocks.
        pub(crate) async fn answer(caller: &Caller<'_>, call: &Syscall) -> Result<usize> {
            match call.number {
                $(Sysno::$waiting => {
                    invoke!(caller, call, $waiting_module::$waiting $waiting_arguments).await.into_register()
                })+
                $(Sysno::$boxed)|+ => answer_boxed(caller, call).await,
                _ => answer_immediate(caller, call),
            }
        }

        /// Answers a call that never waits. Returns `None` for any other.
        #[cfg(target_arch = "x86_64")]
        #[inline]
        pub(crate) fn answer_if_immediate(caller: &Caller<'_>, call: &Syscall) -> Option<Result<usize>> {
            (!matches!(call.number, $(Sysno::$waiting)|+ | $(Sysno::$boxed)|+)).then(|| answer_immediate(caller, call))
        }

        fn answer_boxed<'a>(
            caller: &'a Caller<'_>,
            call: &'a Syscall,
        ) -> std::pin::Pin<Box<dyn Future<Output = Result<usize>> + 'a>> {
            match call.number {
                $(Sysno::$boxed => Box::pin(async move {
                    invoke!(caller, call, $boxed_module::$boxed $boxed_arguments).await.into_register()
                }),)+
                number => unreachable!("{number} is not a boxed call"),
            }
        }

        fn answer_immediate(caller: &Caller<'_>, call: &Syscall) -> Result<usize> {
            match call.number {
                $(Sysno::$name => invoke!(caller, call, $module::$name $arguments).into_register(),)+
                number if caller.kernel().probes.note(number, &caller.process.host) => Err(Errno(libc::ENOSYS)),
                number => Err(unmodelled(number)),
            }
        }
    };
}

table! {
    // These never wait.
    immediate {
        descriptors::close(fd);
        descriptors::close_range(first, last, flags);
        descriptors::dup(oldfd);
        descriptors::dup2(oldfd, newfd);
        descriptors::dup3(oldfd, newfd, flags);
        descriptors::eventfd(initval);
        descriptors::eventfd2(initval, flags);
        descriptors::ioctl(fd, request, argp);
        descriptors::pipe(pipefd);
        descriptors::pipe2(pipefd, flags);
        machine_files::memfd_create(name, flags);

        sockets::bind(sockfd, addr, addrlen);
        sockets::getpeername(sockfd, addr, addrlen);
        sockets::getsockname(sockfd, addr, addrlen);
        sockets::getsockopt(sockfd, level, optname, optval, optlen);
        sockets::listen(sockfd, backlog);
        sockets::setsockopt(sockfd, level, optname, optval, optlen);
        sockets::shutdown(sockfd, how);
        sockets::socket(domain, kind, protocol);
        sockets::socketpair(domain, kind, protocol, sv);

        polling::epoll_create(size);
        polling::epoll_create1(flags);
        polling::epoll_ctl(epfd, op, fd, event);

        time::clock_getres(clockid, res);
        time::clock_gettime(clockid, tp);
        time::getrusage(who, usage);
        time::gettimeofday(tv, tz);
        time::time(tloc);
        time::timerfd_create(clockid, flags);
        time::timerfd_gettime(fd, curr_value);
        time::timerfd_settime(fd, flags, new_value, old_value);
        time::times(buf);

        advice::fadvise64(fd, offset, len, advice);
        advice::readahead(fd, offset, count);
        advice::sync_file_range(fd, offset, nbytes, flags);
        contents::lseek(fd, offset, whence);

        names::chdir(path);
        names::fchdir(fd);
        names::getcwd(buf, size);
        names::umask(mask);

        metadata::access(pathname, mode);
        metadata::chown(pathname, owner, group);
        metadata::faccessat(dirfd, pathname, mode);
        metadata::faccessat2(dirfd, pathname, mode, flags);
        metadata::fchown(fd, owner, group);
        metadata::fchownat(dirfd, pathname, owner, group, flags);
        metadata::fstat(fd, statbuf);
        metadata::fstatfs(fd, buf);
        metadata::lchown(pathname, owner, group);
        metadata::lstat(pathname, statbuf);
        metadata::newfstatat(dirfd, pathname, statbuf, flags);
        metadata::stat(pathname, statbuf);
        metadata::statfs(path, buf);
        metadata::statx(dirfd, pathname, flags, mask, statxbuf);

        xattr::fgetxattr(fd);
        xattr::flistxattr(fd);
        xattr::fremovexattr(fd);
        xattr::fsetxattr(fd);
        xattr::getxattr(path);
        xattr::lgetxattr(path);
        xattr::listxattr(path);
        xattr::llistxattr(path);
        xattr::lremovexattr(path);
        xattr::lsetxattr(path);
        xattr::removexattr(path);
        xattr::setxattr(path);

        identity::exit_group(status);
        identity::getcpu(cpu, node);
        identity::getpid();
        identity::getppid();
        identity::getrandom(buf, buflen, flags);
        identity::gettid();
        identity::sched_getaffinity(pid, cpusetsize, mask);
        identity::sched_setaffinity();
        identity::sysinfo(info);
        identity::uname(buf);

        limits::capget(hdrp, datap);
        limits::getpriority(which, who);
        limits::getrlimit(resource, rlim);
        limits::mlock();
        limits::mlock2();
        limits::mlockall();
        limits::munlock();
        limits::munlockall();
        limits::prctl(op, arg2);
        limits::prlimit64(pid, resource, new_limit, old_limit);
        limits::setpriority(which, who, prio);
        limits::setrlimit(resource, rlim);

        scheduling::sched_get_priority_max(policy);
        scheduling::sched_get_priority_min(policy);
        scheduling::sched_getparam(pid, param);
        scheduling::sched_getscheduler(pid);
        scheduling::sched_setparam(pid, param);
        scheduling::sched_setscheduler(pid, policy, param);

        signals::rt_sigaction(signum, act, oldact, sigsetsize);
        signals::rt_sigprocmask(how, set, oldset, sigsetsize);
        signals::sigaltstack();
    }

    // These may wait, and are frequent. Their futures are part of every thread's task.
    waiting {
        receive::read(fd, buf, count);
        receive::readv(fd, iov, iovcnt);
        receive::recvfrom(sockfd, buf, len, flags, src_addr, addrlen);
        send::sendto(sockfd, buf, len, flags, dest_addr, addrlen);
        send::write(fd, buf, count);
        send::writev(fd, iov, iovcnt);

        sockets::accept(sockfd, addr, addrlen);
        sockets::accept4(sockfd, addr, addrlen, flags);
        sockets::connect(sockfd, addr, addrlen);

        polling::epoll_pwait(epfd, events, maxevents, timeout);
        polling::epoll_pwait2(epfd, events, maxevents, timeout);
        polling::epoll_wait(epfd, events, maxevents, timeout);
        polling::poll(fds, nfds, timeout);
        polling::ppoll(fds, nfds, tmo_p);

        futex::futex(uaddr, futex_op, val, timeout, uaddr2, val3);
        time::clock_nanosleep(clockid, flags, request);
        time::nanosleep(req);
        time::sched_yield();
    }

    // These may wait too. Their futures are allocated for each call, which keeps a thread's task small.
    boxed {
        receive::recvmmsg(sockfd, msgvec, vlen, flags, timeout);
        receive::recvmsg(sockfd, msg, flags);
        send::sendmmsg(sockfd, msgvec, vlen, flags);
        send::sendmsg(sockfd, msg, flags);

        descriptors::fcntl(fd, cmd, arg);
        polling::pselect6(nfds, readfds, writefds, exceptfds, timeout);
        polling::select(nfds, readfds, writefds, exceptfds, timeout);
        signals::pause();

        contents::fallocate(fd, mode, offset, len);
        contents::fdatasync(fd);
        contents::flock(fd, operation);
        contents::fsync(fd);
        contents::ftruncate(fd, length);
        contents::pread64(fd, buf, count, offset);
        contents::preadv(fd, iov, iovcnt, pos_l);
        contents::preadv2(fd, iov, iovcnt, pos_l, pos_h, flags);
        contents::pwrite64(fd, buf, count, offset);
        contents::pwritev(fd, iov, iovcnt, pos_l);
        contents::pwritev2(fd, iov, iovcnt, pos_l, pos_h, flags);
        contents::sync();
        contents::syncfs(fd);
        contents::truncate(path, length);

        copying::copy_file_range(fd_in, off_in, fd_out, off_out, len, flags);
        copying::mmap(addr, length, prot, flags, fd, offset);
        copying::sendfile(out_fd, in_fd, offset, count);

        names::creat(pathname, mode);
        names::getdents64(fd, dirp, count);
        names::link(oldpath, newpath);
        names::linkat(olddirfd, oldpath, newdirfd, newpath, flags);
        names::mkdir(pathname, mode);
        names::mkdirat(dirfd, pathname, mode);
        names::open(pathname, flags, mode);
        names::openat(dirfd, pathname, flags, mode);
        names::readlink(pathname, buf, bufsiz);
        names::readlinkat(dirfd, pathname, buf, bufsiz);
        names::rename(oldpath, newpath);
        names::renameat(olddirfd, oldpath, newdirfd, newpath);
        names::renameat2(olddirfd, oldpath, newdirfd, newpath, flags);
        names::rmdir(pathname);
        names::symlink(target, linkpath);
        names::symlinkat(target, newdirfd, linkpath);
        names::unlink(pathname);
        names::unlinkat(dirfd, pathname, flags);

        metadata::chmod(pathname, mode);
        metadata::fchmod(fd, mode);
        metadata::fchmodat(dirfd, pathname, mode);
        metadata::fchmodat2(dirfd, pathname, mode, flags);
        metadata::utimensat(dirfd, pathname, times, flags);
    }
}

/// Returns how a call fails that is neither in the table nor a probe.
fn unmodelled(number: Sysno) -> Failure {
    use Sysno::*;
    match number {
        // After this error, callers fall back on `read` and `write`.
        splice => INVALID,
        // The front end makes these calls itself, for each option that it knows to be harmless.
        madvise | arch_prctl => INVALID,

        fork | vfork | execve | execveat | wait4 | waitid => Refused(hint::PROGRAM),
        mknod | mknodat => Refused(hint::NODE),
        clone | exit => Refused(hint::CLONE),
        kill | tkill | tgkill | alarm | setitimer | timer_create | signalfd | signalfd4
        | rt_sigsuspend | rt_sigtimedwait => Refused(hint::SIGNAL),
        _ => Refused(hint::OTHER),
    }
}

/// Returns whether a call is a switch point: one that can affect another thread, or wait for one.
///
/// Adding a call to this list, or removing one, changes the run of every shuffled seed that makes the call.
#[inline]
#[rustfmt::skip]
pub(crate) fn is_switch_point(caller: &Caller<'_>, call: &Syscall) -> bool {
    use Sysno::*;
    match (call.number, call.arguments) {
        (open, [pathname, flags, ..]) | (openat, [_, pathname, flags, ..]) => {
            let is_code = |path: &[u8]| opens_code(caller.native.executable(), path, flags as i32);
            !caller.memory.read_string(Ptr::new(pathname)).is_ok_and(|path| is_code(path.as_bytes()))
        }
        (number, _) => matches!(
            number,
            read | readv | recvfrom | recvmsg | recvmmsg | write | writev | sendto | sendmsg | sendmmsg
                | accept | accept4 | connect | listen | shutdown | close | futex | sched_yield
                | epoll_wait | epoll_pwait | epoll_pwait2 | poll | ppoll | select | pselect6
                | nanosleep | clock_nanosleep
                | pread64 | preadv | pwrite64 | pwritev | fsync | fdatasync | ftruncate
                | flock | rename | renameat | renameat2 | link | linkat | unlink | unlinkat | mkdir
                // Only executables have these.
                | kill | tkill | tgkill | rt_sigqueueinfo | rt_tgsigqueueinfo | semop | semtimedop
        ),
    }
}

/// Answers a plain read or write on a non-blocking descriptor, or on a pipe that is ready for all of it. Returns
/// `None` for any other call.
///
/// Most calls of an async program are of this kind. The result is the same as that of [`answer`], without the
/// cost of building a future.
#[inline]
pub(crate) fn answer_at_once(caller: &Caller<'_>, call: &Syscall) -> Option<Result<usize>> {
    let [_, _, _, flags, address, _] = call.arguments;
    let is_plain = || flags as i32 & !libc::MSG_NOSIGNAL == 0 && address == 0;
    let (is_read, needs_socket) = match call.number {
        Sysno::read => (true, false),
        Sysno::write => (false, false),
        Sysno::recvfrom if is_plain() => (true, true),
        Sysno::sendto if is_plain() => (false, true),
        _ => return None,
    };
    let [fd, buf, count, ..] = call.arguments;
    let file = caller.process.descriptors.own_file(fd as i32)?;
    let may_wait = !file.is_nonblocking.get();
    let is_all_or_nothing =
        || (is_read || count <= libc::PIPE_BUF) && file.downcast::<pipe::Half>().is_ok();
    if (may_wait && !is_all_or_nothing())
        || file.is_stored
        || count == 0
        || (needs_socket && file.socket().is_err())
    {
        return None;
    }
    let result = Ptr::<u8>::new(buf).span(count).and_then(|span| match is_read {
        true => {
            caller.memory.fill(&[span], |buffers| Ok(file.object().read(buffers, false)?.count))
        }
        false => {
            caller.introduce_to(&file);
            caller.memory.with_bytes(&[span], |bytes| file.object().write(bytes, None))
        }
    });
    (!may_wait || !matches!(result, Err(WOULD_BLOCK))).then_some(result)
}
