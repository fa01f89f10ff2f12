//! The table of the calls that only executables have, or that they have in another form than functions.
//!
//! As in `syscalls.rs`, each call has one function, with the call's name and the argument names of its manual page.

use std::pin::Pin;

use syscalls::x86_64::Sysno;

use super::caller::ExeCaller;
use crate::failure::Result;
use crate::syscalls::{self as shared, FromRegister, IntoRegister, Syscall};

type Answer<'a> = Pin<Box<dyn Future<Output = Result<usize>> + 'a>>;

/// Calls the function for a system call, converting each register to the type of its parameter.
macro_rules! invoke {
    ($caller:ident, $call:ident, $($module:ident)::+, $name:ident($($argument:ident),*)) => {{
        let [$($argument,)* ..] = $call.arguments;
        super::$($module)::+::$name($caller, $(FromRegister::from_register($argument)),*)
    }};
}

macro_rules! table {
    (
        immediate { $($name:ident $arguments:tt in $($module:ident)::+;)* }
        waiting { $($waiting:ident $waiting_arguments:tt in $($waiting_module:ident)::+;)* }
    ) => {
        /// Answers a call that is known not to wait. Returns `None` for any other.
        #[inline]
        pub fn answer_at_once(caller: &ExeCaller<'_>, call: &Syscall) -> Option<Result<usize>> {
            match call.number {
                $(Sysno::$name => Some(invoke!(caller, call, $($module)::+, $name $arguments).into_register()),)*
                $(Sysno::$waiting)|* if call.number != Sysno::futex => None,
                Sysno::futex => super::memory::futex::answer_at_once(caller, call),
                _ => shared::answer_at_once(caller, call)
                    .or_else(|| super::system::calls::denial(call.number).map(Err))
                    .or_else(|| shared::answer_if_immediate(caller, call)),
            }
        }

        /// Answers a call for which [`answer_at_once`] has returned `None`.
        pub async fn answer(caller: &ExeCaller<'_>, call: &Syscall) -> Result<usize> {
            let own: Answer<'_> = match call.number {
                $(Sysno::$waiting => Box::pin(async move {
                    invoke!(caller, call, $($waiting_module)::+, $waiting $waiting_arguments).await.into_register()
                }),)*
                _ => return shared::answer(caller, call).await,
            };
            own.await
        }
    };
}

// A line reads `munmap(addr, length) in memory::calls;`.
table! {
    immediate {
        // Memory.
        brk(addr) in memory::calls;
        get_robust_list(pid, head_ptr, len_ptr) in memory::futex;
        madvise(addr, length, advice) in memory::calls;
        membarrier(cmd, flags) in memory::calls;
        memfd_create(name, flags) in memory::memfd;
        mincore(addr, length, vec) in memory::calls;
        mlock(addr, len) in memory::calls;
        mlock2(addr, len, flags) in memory::calls;
        mlockall(flags) in memory::calls;
        mmap(addr, length, prot, flags, fd, offset) in memory::calls;
        mprotect(addr, len, prot) in memory::calls;
        mremap(old_address, old_size, new_size, flags, new_address) in memory::calls;
        munlock(addr, len) in memory::calls;
        munlockall() in memory::calls;
        munmap(addr, length) in memory::calls;
        semctl(semid, semnum, op, arg) in ipc::semaphores;
        semget(key, nsems, semflg) in ipc::semaphores;
        set_robust_list(head, len) in memory::futex;
        shmat(shmid, shmaddr, shmflg) in ipc::shared_memory;
        shmctl(shmid, op, buf) in ipc::shared_memory;
        shmdt(shmaddr) in ipc::shared_memory;
        shmget(key, size, shmflg) in ipc::shared_memory;

        // Threads, processes and users.
        arch_prctl(code, addr) in life::threads;
        exit(status) in life::threads;
        set_tid_address(tidptr) in life::threads;
        setns(fd) in life::clone;
        unshare(flags) in life::clone;
        getrusage(who, usage) in life::wait;
        times(buf) in life::wait;
        pidfd_getfd(pidfd, targetfd, flags) in life::pidfd;
        pidfd_open(pid, flags) in life::pidfd;
        getpgid(pid) in life::groups;
        getpgrp() in life::groups;
        getppid() in life::groups;
        getsid(pid) in life::groups;
        setpgid(pid, pgid) in life::groups;
        setsid() in life::groups;
        getegid() in life::users;
        geteuid() in life::users;
        getgid() in life::users;
        getgroups(size, list) in life::users;
        getresgid(rgid, egid, sgid) in life::users;
        getresuid(ruid, euid, suid) in life::users;
        getuid() in life::users;
        setfsgid(fsgid) in life::users;
        setfsuid(fsuid) in life::users;
        setgid(gid) in life::users;
        setgroups(size, list) in life::users;
        setregid(rgid, egid) in life::users;
        setresgid(rgid, egid, sgid) in life::users;
        setresuid(ruid, euid, suid) in life::users;
        setreuid(ruid, euid) in life::users;
        setuid(uid) in life::users;
        prlimit64(pid, resource, new_limit, old_limit) in life::limits;
        setrlimit(resource, rlim) in life::limits;
        tuxcall(kind, text, length) in life::reports;

        // Signals and timers.
        rt_sigaction(signum, act, oldact, sigsetsize) in signals::calls;
        rt_sigprocmask(how, set, oldset, sigsetsize) in signals::calls;
        rt_sigpending(set, sigsetsize) in signals::calls;
        rt_sigreturn() in signals::calls;
        sigaltstack(ss, old_ss) in signals::calls;
        kill(pid, sig) in signals::sending;
        pidfd_send_signal(pidfd, sig, info, flags) in signals::sending;
        rt_sigqueueinfo(tgid, sig, info) in signals::sending;
        rt_tgsigqueueinfo(tgid, tid, sig, info) in signals::sending;
        tgkill(tgid, tid, sig) in signals::sending;
        tkill(tid, sig) in signals::sending;
        signalfd(fd, mask, sizemask) in signals::signalfd;
        signalfd4(fd, mask, sizemask, flags) in signals::signalfd;
        alarm(seconds) in signals::timer_calls;
        getitimer(which, curr_value) in signals::timer_calls;
        setitimer(which, new_value, old_value) in signals::timer_calls;
        timer_create(clockid, sevp, timerid) in signals::timer_calls;
        timer_delete(timerid) in signals::timer_calls;
        timer_getoverrun(timerid) in signals::timer_calls;
        timer_gettime(timerid, curr_value) in signals::timer_calls;
        timer_settime(timerid, flags, new_value, old_value) in signals::timer_calls;

        // Files.
        lseek(fd, offset, whence) in files::contents;
        faccessat2(dirfd, pathname, mode, flags) in files::metadata;
        fstat(fd, statbuf) in files::metadata;
        fstatfs(fd, buf) in files::metadata;
        newfstatat(dirfd, pathname, statbuf, flags) in files::metadata;
        statfs(path, buf) in files::metadata;
        statx(dirfd, pathname, flags, mask, statxbuf) in files::metadata;
        chdir(path) in files::names;
        fchdir(fd) in files::names;
        getcwd(buf, size) in files::names;
        readlinkat(dirfd, pathname, buf, bufsiz) in files::names;
        umask(mask) in files::names;
        access(pathname, mode) in files::older;
        faccessat(dirfd, pathname, mode) in files::older;
        lstat(pathname, statbuf) in files::older;
        readlink(pathname, buf, bufsiz) in files::older;
        stat(pathname, statbuf) in files::older;
        getxattr(path, name, value, size) in files::xattr;
        lgetxattr(path, name, value, size) in files::xattr;
        fgetxattr(fd, name, value, size) in files::xattr;
        listxattr(path, list, size) in files::xattr;
        llistxattr(path, list, size) in files::xattr;
        flistxattr(fd, list, size) in files::xattr;
        removexattr(path, name) in files::xattr;
        lremovexattr(path, name) in files::xattr;
        fremovexattr(fd, name) in files::xattr;
        setxattr(path, name, value, size, flags) in files::xattr;
        lsetxattr(path, name, value, size, flags) in files::xattr;
        fsetxattr(fd, name, value, size, flags) in files::xattr;

        // Descriptors and sockets.
        ioctl(fd, request, argp) in control;
        setsockopt(sockfd, level, optname, optval, optlen) in control;

        // The host.
        adjtimex(buf) in system::calls;
        capget(hdrp, datap) in system::calls;
        capset(hdrp, datap) in system::calls;
        clock_adjtime(clk_id, buf) in system::calls;
        clock_gettime(clockid, tp) in time;
        clock_settime(clockid) in system::calls;
        getcpu(cpu, node) in system::calls;
        getpriority(which, who) in system::calls;
        gettimeofday(tv, tz) in time;
        ioprio_get(which, who) in system::calls;
        ioprio_set(which, who, ioprio) in system::calls;
        personality(persona) in system::calls;
        prctl(op, arg2, arg3) in system::calls;
        sched_getaffinity(pid, cpusetsize, mask) in system::calls;
        sched_getparam(pid, param) in system::calls;
        sched_getscheduler(pid) in system::calls;
        sched_rr_get_interval(pid, tp) in system::calls;
        sched_setaffinity(pid, cpusetsize, mask) in system::calls;
        sched_setparam(pid, param) in system::calls;
        sched_setscheduler(pid, policy, param) in system::calls;
        setpriority(which, who, prio) in system::calls;
        sysinfo(info) in system::calls;
    }

    waiting {
        // Memory.
        futex(uaddr, futex_op, val, timeout, uaddr2, val3) in memory::futex;
        msync(addr, length, flags) in memory::calls;
        semop(semid, sops, nsops) in ipc::semaphores;
        semtimedop(semid, sops, nsops, timeout) in ipc::semaphores;

        // Threads, processes and users.
        clone(flags, stack, parent_tid, child_tid, tls) in life::clone;
        clone3(cl_args, size) in life::clone;
        fork() in life::clone;
        vfork() in life::clone;
        execve(pathname, argv, envp) in life::exec;
        execveat(dirfd, pathname, argv, envp, flags) in life::exec;
        wait4(pid, wstatus, options, rusage) in life::wait;
        waitid(idtype, id, infop, options, rusage) in life::wait;

        // Signals and timers.
        rt_sigsuspend(mask, sigsetsize) in signals::calls;
        rt_sigtimedwait(set, info, timeout, sigsetsize) in signals::calls;

        // Files.
        fdatasync(fd) in files::contents;
        flock(fd, operation) in files::contents;
        fsync(fd) in files::contents;
        sendfile(out_fd, in_fd, offset, count) in files::contents;
        pread64(fd, buf, count, offset) in files::contents;
        preadv(fd, iov, iovcnt, pos_l) in files::contents;
        preadv2(fd, iov, iovcnt, pos_l, pos_h, flags) in files::contents;
        sync() in files::contents;
        syncfs(fd) in files::contents;
        truncate(path, length) in files::contents;
        fchmod(fd, mode) in files::metadata;
        fchmodat2(dirfd, pathname, mode, flags) in files::metadata;
        fchown(fd, owner, group) in files::metadata;
        fchownat(dirfd, pathname, owner, group, flags) in files::metadata;
        futimesat(dirfd, pathname, times) in files::metadata;
        utime(filename, times) in files::metadata;
        utimensat(dirfd, pathname, times, flags) in files::metadata;
        getdents(fd, dirp, count) in files::names;
        getdents64(fd, dirp, count) in files::names;
        linkat(olddirfd, oldpath, newdirfd, newpath, flags) in files::names;
        mkdirat(dirfd, pathname, mode) in files::names;
        mknodat(dirfd, pathname, mode) in files::names;
        openat(dirfd, pathname, flags, mode) in files::names;
        renameat2(olddirfd, oldpath, newdirfd, newpath, flags) in files::names;
        symlinkat(target, newdirfd, linkpath) in files::names;
        unlinkat(dirfd, pathname, flags) in files::names;
        chmod(pathname, mode) in files::older;
        chown(pathname, owner, group) in files::older;
        creat(pathname, mode) in files::older;
        fchmodat(dirfd, pathname, mode) in files::older;
        lchown(pathname, owner, group) in files::older;
        link(oldpath, newpath) in files::older;
        mkdir(pathname, mode) in files::older;
        mknod(pathname, mode) in files::older;
        open(pathname, flags, mode) in files::older;
        rename(oldpath, newpath) in files::older;
        renameat(olddirfd, oldpath, newdirfd, newpath) in files::older;
        rmdir(pathname) in files::older;
        symlink(target, linkpath) in files::older;
        unlink(pathname) in files::older;
        utimes(filename, times) in files::older;

        // Descriptors and sockets.
        fcntl(fd, cmd, arg) in control;
        pselect6(nfds, readfds, writefds, exceptfds, timeout) in select;
        select(nfds, readfds, writefds, exceptfds, timeout) in select;
        splice(fd_in, off_in, fd_out, off_out, len, flags) in splice;
        tee(fd_in, fd_out, len, flags) in splice;
        vmsplice(fd, iov, nr_segs, flags) in splice;

        // The host.
    }
}
