//! The hooks for functions that each make one system call.
//!
//! A variadic function is defined with all the arguments that it may have. On x86-64 and AArch64 Linux
//! variadic arguments are passed like any others. An argument that the caller left out holds an arbitrary
//! value, which is not used.

use std::ffi::{c_int, c_long, c_uint, c_void};

use twinclock_kernel::Syscall;

use super::dispatch::{by_number, from_outside, sysno, with_errno};
use crate::executables::stations;
use crate::functions::outside;

type In = *const c_void;
type Out = *mut c_void;

system_hooks! {
    fn read(fd: c_int, to: Out, size: usize) -> isize = read(fd, to, size);
    fn readv(fd: c_int, vectors: In, count: c_int) -> isize = readv(fd, vectors, count);
    fn write(fd: c_int, from: In, size: usize) -> isize = write(fd, from, size);
    fn writev(fd: c_int, vectors: In, count: c_int) -> isize = writev(fd, vectors, count);
    fn sendfile(to: c_int, from: c_int, at: Out, size: usize) -> isize = sendfile(to, from, at, size);
    fn sendfile64(to: c_int, from: c_int, at: Out, size: usize) -> isize = sendfile(to, from, at, size);
    fn splice(from: c_int, a: Out, to: c_int, b: Out, size: usize, flags: c_uint) -> isize =
        splice(from, a, to, b, size, flags);
    fn close(fd: c_int) -> c_int = close(fd);
    fn dup(fd: c_int) -> c_int = dup(fd);
    fn dup2(fd: c_int, to: c_int) -> c_int = dup2(fd, to);
    fn dup3(fd: c_int, to: c_int, flags: c_int) -> c_int = dup3(fd, to, flags);
    fn fcntl(fd: c_int, command: c_int, value: usize) -> c_int = fcntl(fd, command, value);
    fn fcntl64(fd: c_int, command: c_int, value: usize) -> c_int = fcntl(fd, command, value);
    fn ioctl(fd: c_int, command: usize, value: usize) -> c_int = ioctl(fd, command, value);

    fn pipe(ends: Out) -> c_int = pipe(ends);
    fn pipe2(ends: Out, flags: c_int) -> c_int = pipe2(ends, flags);
    fn eventfd(count: c_uint, flags: c_int) -> c_int = eventfd2(count, flags);
    fn timerfd_create(clock: c_int, flags: c_int) -> c_int = timerfd_create(clock, flags);
    fn timerfd_gettime(fd: c_int, to: Out) -> c_int = timerfd_gettime(fd, to);
    fn timerfd_settime(fd: c_int, flags: c_int, new: In, old: Out) -> c_int =
        timerfd_settime(fd, flags, new, old);

    fn socket(family: c_int, kind: c_int, protocol: c_int) -> c_int = socket(family, kind, protocol);
    fn socketpair(family: c_int, kind: c_int, protocol: c_int, ends: Out) -> c_int =
        socketpair(family, kind, protocol, ends);
    fn bind(fd: c_int, address: In, size: c_uint) -> c_int = bind(fd, address, size);
    fn listen(fd: c_int, backlog: c_int) -> c_int = listen(fd, backlog);
    fn accept(fd: c_int, peer: Out, size: Out) -> c_int = accept(fd, peer, size);
    fn accept4(fd: c_int, peer: Out, size: Out, flags: c_int) -> c_int = accept4(fd, peer, size, flags);
    fn connect(fd: c_int, address: In, size: c_uint) -> c_int = connect(fd, address, size);
    fn shutdown(fd: c_int, how: c_int) -> c_int = shutdown(fd, how);
    fn getsockname(fd: c_int, to: Out, size: Out) -> c_int = getsockname(fd, to, size);
    fn getpeername(fd: c_int, to: Out, size: Out) -> c_int = getpeername(fd, to, size);
    fn setsockopt(fd: c_int, level: c_int, name: c_int, value: In, size: c_uint) -> c_int =
        setsockopt(fd, level, name, value, size);
    fn getsockopt(fd: c_int, level: c_int, name: c_int, to: Out, size: Out) -> c_int =
        getsockopt(fd, level, name, to, size);
    fn send(fd: c_int, from: In, size: usize, flags: c_int) -> isize = sendto(fd, from, size, flags);
    fn sendto(fd: c_int, from: In, size: usize, flags: c_int, peer: In, peer_size: c_uint) -> isize =
        sendto(fd, from, size, flags, peer, peer_size);
    fn sendmsg(fd: c_int, message: In, flags: c_int) -> isize = sendmsg(fd, message, flags);
    fn sendmmsg(fd: c_int, messages: Out, count: c_uint, flags: c_int) -> c_int =
        sendmmsg(fd, messages, count, flags);
    fn recv(fd: c_int, to: Out, size: usize, flags: c_int) -> isize = recvfrom(fd, to, size, flags);
    fn recvfrom(fd: c_int, to: Out, size: usize, flags: c_int, peer: Out, peer_size: Out) -> isize =
        recvfrom(fd, to, size, flags, peer, peer_size);
    fn recvmsg(fd: c_int, message: Out, flags: c_int) -> isize = recvmsg(fd, message, flags);
    fn recvmmsg(fd: c_int, messages: Out, count: c_uint, flags: c_int, timeout: Out) -> c_int =
        recvmmsg(fd, messages, count, flags, timeout);

    fn epoll_create(size: c_int) -> c_int = epoll_create(size);
    fn epoll_create1(flags: c_int) -> c_int = epoll_create1(flags);
    fn epoll_ctl(epoll: c_int, operation: c_int, fd: c_int, event: In) -> c_int =
        epoll_ctl(epoll, operation, fd, event);
    fn epoll_wait(epoll: c_int, to: Out, most: c_int, millis: c_int) -> c_int =
        epoll_wait(epoll, to, most, millis);
    fn epoll_pwait(epoll: c_int, to: Out, most: c_int, millis: c_int, mask: In) -> c_int =
        epoll_pwait(epoll, to, most, millis, mask);
    fn poll(entries: Out, count: usize, millis: c_int) -> c_int = poll(entries, count, millis);
    fn ppoll(entries: Out, count: usize, timeout: In, mask: In) -> c_int =
        ppoll(entries, count, timeout, mask);
    fn select(bound: c_int, a: Out, b: Out, c: Out, timeout: Out) -> c_int =
        select(bound, a, b, c, timeout);
    fn pselect(bound: c_int, a: Out, b: Out, c: Out, timeout: In, mask: In) -> c_int =
        pselect6(bound, a, b, c, timeout, mask);
    fn nanosleep(time: In, rest: Out) -> c_int = nanosleep(time, rest);
    fn pause() -> c_int = pause();
    fn sched_yield() -> c_int = sched_yield();

    fn getrandom(to: Out, size: usize, flags: c_uint) -> isize = getrandom(to, size, flags);
    fn getpid() -> c_int = getpid();
    fn getppid() -> c_int = getppid();
    fn gettid() -> c_int = gettid();
    fn uname(to: Out) -> c_int = uname(to);
    fn clock_getres(clock: c_int, to: Out) -> c_int = clock_getres(clock, to);
    fn sysinfo(to: Out) -> c_int = sysinfo(to);
    fn getrusage(who: c_int, to: Out) -> c_int = getrusage(who, to);
    fn times(to: Out) -> c_long = times(to);
    fn sched_getcpu() -> c_int = getcpu();
    fn sched_setaffinity(id: c_int, size: usize, set: In) -> c_int = sched_setaffinity(id, size, set);
    fn sched_getscheduler(id: c_int) -> c_int = sched_getscheduler(id);
    fn sched_getparam(id: c_int, to: Out) -> c_int = sched_getparam(id, to);
    fn sched_setscheduler(id: c_int, policy: c_int, new: In) -> c_int = sched_setscheduler(id, policy, new);
    fn sched_setparam(id: c_int, new: In) -> c_int = sched_setparam(id, new);

    fn sigaltstack(new: In, old: Out) -> c_int = sigaltstack(new, old);
    fn kill(id: c_int, signal: c_int) -> c_int = kill(id, signal);
    fn raise(signal: c_int) -> c_int = tgkill(0, 0, signal);
    fn pthread_kill(thread: usize, signal: c_int) -> c_int = tgkill(0, thread, signal);
}

hooks! {
    fn syscall(number: c_long, a: usize, b: usize, c: usize, d: usize, e: usize, f: usize) -> isize =
        |thread, real| match (thread, [a, b, c, d, e, f]) {
            (Some(thread), values) => with_errno(by_number(thread, number, values, false)),
            (None, values) if number == libc::SYS_futex => outside::futex(values, real),
            (None, arguments) => match sysno(number).and_then(|number| from_outside(&Syscall { number, arguments })) {
                Some(reply) => with_errno(reply),
                None => stations::for_sharing(number, arguments).map_or_else(real, with_errno),
            },
        };
    fn clone(start: In, stack: Out, flags: c_int, a: usize, b: usize, c: usize, d: usize) -> c_int = |_, real| {
        stations::for_sharing(libc::SYS_clone, [flags as usize; 6]);
        real()
    };
}
