//! Creating threads and processes.
//!
//! A new task is either a thread, which shares everything with its creator, or a process, which shares at most its
//! memory. Linux's other mixtures are refused. The creator goes on first, unless the run is shuffled.

use std::rc::Rc;

use libc::{
    CLONE_CHILD_CLEARTID, CLONE_CHILD_SETTID, CLONE_DETACHED, CLONE_FILES, CLONE_FS, CLONE_PARENT,
    CLONE_PARENT_SETTID, CLONE_PIDFD, CLONE_SETTLS, CLONE_SIGHAND, CLONE_THREAD, CLONE_VFORK,
    CLONE_VM, CSIGNAL, EAGAIN, EINVAL, EPERM, SIGCHLD,
};
use twinclock_executor::seam::tasks::is_shuffled;
use twinclock_executor::task::yield_now;

use super::{pidfd, start, threads};
use crate::executable::caller::ExeCaller;
use crate::executable::process::ExeProcess;
use crate::executable::signals::ThreadSignals;
use crate::executable::thread::ExeThread;
use crate::failure::{Refused, Result, require};
use crate::memory::{Memory, Plain, Ptr};
use crate::process::Process;
use crate::thread::Thread;

const NAMESPACES: i32 = libc::CLONE_NEWNS
    | libc::CLONE_NEWCGROUP
    | libc::CLONE_NEWUTS
    | libc::CLONE_NEWIPC
    | libc::CLONE_NEWUSER
    | libc::CLONE_NEWPID
    | libc::CLONE_NEWNET
    | CLONE_NEWTIME;

const CLONE_NEWTIME: i32 = 0x80;
const CLONE_CLEAR_SIGHAND: u64 = 1 << 32;
const CLONE_INTO_CGROUP: u64 = 1 << 33;

/// What a thread shares with its creator and a process does not, apart from memory.
const OF_THREAD: i32 = CLONE_THREAD | CLONE_SIGHAND | CLONE_FILES | CLONE_FS;

const MIXTURE_HINT: &str = "a thread must share its descriptors, working folder and signal handlers with its \
                            creator, and a process must not: use pthread_create, fork or posix_spawn";

/// The arguments of any of these calls.
#[derive(Default)]
struct Request {
    flags: i32,
    clears_handlers: bool,
    exit_signal: i32,
    /// The new stack pointer, or zero for the creator's.
    stack: usize,
    pidfd: usize,
    parent_tid: usize,
    child_tid: usize,
    tls: usize,
}

impl Request {
    fn has(&self, flags: i32) -> bool {
        self.flags & flags == flags
    }

    fn check(&self) -> Result<()> {
        let needs = |flag, other| !self.has(flag) || self.has(other);
        require(needs(CLONE_THREAD, CLONE_SIGHAND) && needs(CLONE_SIGHAND, CLONE_VM), EINVAL)?;
        require(!self.has(CLONE_PIDFD | CLONE_THREAD), EINVAL)?;
        require(!self.has(CLONE_PIDFD | CLONE_DETACHED), EINVAL)?;
        require(self.flags & NAMESPACES == 0, EPERM)?;
        if self.flags & OF_THREAD != 0 && (!self.has(OF_THREAD) || self.has(CLONE_VFORK)) {
            return Err(Refused(MIXTURE_HINT));
        }
        if self.has(CLONE_SETTLS) { threads::require_base(self.tls) } else { Ok(()) }
    }
}

pub async fn fork(caller: &ExeCaller<'_>) -> Result<i32> {
    create(caller, Request { exit_signal: SIGCHLD, ..Request::default() }).await
}

pub async fn vfork(caller: &ExeCaller<'_>) -> Result<i32> {
    let flags = CLONE_VM | CLONE_VFORK;
    create(caller, Request { flags, exit_signal: SIGCHLD, ..Request::default() }).await
}

pub async fn clone(
    caller: &ExeCaller<'_>,
    flags: i32,
    stack: usize,
    parent_tid: usize,
    child_tid: usize,
    tls: usize,
) -> Result<i32> {
    let request = Request {
        flags: flags & !CSIGNAL,
        clears_handlers: false,
        // Linux accepts any number here, and then sends nothing.
        exit_signal: Some(flags & CSIGNAL).filter(|&it| it <= 64).unwrap_or(0),
        stack,
        pidfd: parent_tid,
        parent_tid,
        child_tid,
        tls,
    };
    require(!request.has(CLONE_PIDFD | CLONE_PARENT_SETTID), EINVAL)?;
    create(caller, request).await
}

pub async fn clone3(caller: &ExeCaller<'_>, cl_args: Ptr<u8>, size: usize) -> Result<i32> {
    const KNOWN: usize = 88;
    require(size <= 4096, libc::E2BIG)?;
    require(size >= 64, EINVAL)?;
    let mut bytes = vec![0; size.max(KNOWN)];
    caller.memory.read_bytes(cl_args, &mut bytes[..size])?;
    require(bytes[KNOWN..].iter().all(|&byte| byte == 0), libc::E2BIG)?;
    let [
        all_flags,
        pidfd,
        child_tid,
        parent_tid,
        exit_signal,
        stack,
        stack_size,
        tls,
        set_tid,
        tids,
    ] = <[usize; 10]>::decode(&bytes);
    let (flags, high) = (all_flags as i32, all_flags as u64 & !u64::from(u32::MAX));
    let clears_handlers = high & CLONE_CLEAR_SIGHAND != 0;
    require(high & !(CLONE_CLEAR_SIGHAND | CLONE_INTO_CGROUP) == 0, EINVAL)?;
    require(flags & (CLONE_DETACHED | CSIGNAL & !CLONE_NEWTIME) == 0 && exit_signal <= 64, EINVAL)?;
    require(!clears_handlers || flags & CLONE_SIGHAND == 0, EINVAL)?;
    require(exit_signal == 0 || flags & (CLONE_THREAD | CLONE_PARENT) == 0, EINVAL)?;
    require((stack == 0) == (stack_size == 0) && (set_tid == 0) == (tids == 0), EINVAL)?;
    require(tids == 0, EPERM)?;
    // No descriptor refers to a control group that could be joined.
    require(high & CLONE_INTO_CGROUP == 0, libc::EBADF)?;
    let (stack, exit_signal) =
        (stack.checked_add(stack_size).ok_or(crate::failure::INVALID)?, exit_signal as i32);
    let request =
        Request { flags, clears_handlers, exit_signal, stack, pidfd, parent_tid, child_tid, tls };
    create(caller, request).await
}

/// There are no namespaces. A thread cannot stop sharing with its siblings, and one that is alone shares nothing.
pub fn unshare(caller: &ExeCaller<'_>, flags: i32) -> Result<()> {
    let is_alone = caller.exe.process.threads.borrow().len() == 1;
    require(flags & !(NAMESPACES | OF_THREAD | CLONE_VM | libc::CLONE_SYSVSEM) == 0, EINVAL)?;
    require(is_alone || flags & (CLONE_THREAD | CLONE_SIGHAND | CLONE_VM) == 0, EINVAL)?;
    require(flags & NAMESPACES == 0, EPERM)?;
    if is_alone || flags & OF_THREAD == 0 { Ok(()) } else { Err(Refused(MIXTURE_HINT)) }
}

/// No descriptor refers to a namespace.
pub fn setns(caller: &ExeCaller<'_>, fd: i32) -> Result<()> {
    caller.file(fd).and(Err(crate::failure::INVALID))
}

async fn create(caller: &ExeCaller<'_>, request: Request) -> Result<i32> {
    let creator = &caller.exe.process;
    request.check()?;
    while start::count_attempt(&creator.table) {
        caller.thread.charge().await;
    }
    start::require_room(&creator.table, !request.has(CLONE_THREAD))?;
    require_within_limit(creator)?;
    let (process, id) = if request.has(CLONE_THREAD) {
        (creator.clone(), caller.kernel().next_id())
    } else {
        let process = new_process(caller, &request)?;
        (process.clone(), process.id())
    };
    // As on Linux, an address that cannot be written is no error.
    if request.has(CLONE_PARENT_SETTID) {
        let _ = caller.memory.write(Ptr::new(request.parent_tid), id);
    }
    if request.has(CLONE_CHILD_SETTID) {
        let mappings = process.mappings();
        let _ = (&**mappings.space() as &dyn Memory).write(Ptr::new(request.child_tid), id);
    }
    (creator.start_thread)(&new_thread(caller.exe, &process, id, &request));
    if request.has(CLONE_VFORK) {
        while !process.has_ended() && !process.family.has_executed.get() {
            process.family.left_memory.wait().await;
        }
    } else if is_shuffled() {
        yield_now().await;
    }
    Ok(id)
}

/// Fails with `EAGAIN` if the real user of a process has as many threads as its `RLIMIT_NPROC` allows.
fn require_within_limit(process: &ExeProcess) -> Result<()> {
    let limit =
        process.base.attributes.limit(libc::RLIMIT_NPROC).map_or(0, |it| it.rlim_cur as usize);
    let (user, table) = (process.credentials().user.real, &process.table);
    if user == 0 || table.thread_count.get() + table.processes.borrow().len() < limit {
        return Ok(());
    }
    let own = table.all().into_iter().filter(|it| it.credentials().user.real == user);
    require(own.map(|it| it.threads.borrow().len().max(1)).sum::<usize>() < limit, EAGAIN)
}

fn new_process(caller: &ExeCaller<'_>, request: &Request) -> Result<Rc<ExeProcess>> {
    let creator = &caller.exe.process;
    if request.has(CLONE_PIDFD) {
        caller.process.descriptors.require_room(1)?;
        caller.memory.write(Ptr::new(request.pidfd), 0)?;
    }
    let mappings =
        if request.has(CLONE_VM) { caller.mappings.clone() } else { caller.mappings.fork()? };
    let base = Process::for_executable(
        caller.kernel().clone(),
        |id| caller.process.descriptors.fork(id),
        creator.credentials(),
        caller.process.site,
        Some(caller.process),
    );
    let own = &creator.family;
    let family = if request.has(CLONE_PARENT) {
        own.of_child(own.parent.get(), own.parent_thread.get(), own.exit_signal.get())
    } else {
        own.of_child(creator.id(), caller.thread.id, request.exit_signal)
    };
    let signals = creator.signals.fork();
    if request.clears_handlers {
        signals.clear_handlers();
    }
    crate::executable::files::resolve_sockets_of(&base);
    let process =
        ExeProcess::new(base, creator.platform.clone(), signals, family, creator.start_thread);
    process.mappings.replace(mappings);
    process.image.replace(creator.image.borrow().clone());
    if request.has(CLONE_PIDFD) {
        let fd = caller.add_file(pidfd::open(&process, 0), libc::O_CLOEXEC)?;
        caller.memory.write(Ptr::new(request.pidfd), fd)?;
    }
    start::add_process(&process);
    Ok(process)
}

fn new_thread(
    creator: &ExeThread,
    process: &Rc<ExeProcess>,
    id: i32,
    request: &Request,
) -> Rc<ExeThread> {
    let base = Thread::new(process.base.clone(), id, id as usize);
    base.inherit_from(&creator.base);
    let mut context = creator.context.borrow().clone();
    context.registers.rax = 0;
    if request.stack != 0 {
        context.registers.rsp = request.stack;
    }
    if request.has(CLONE_SETTLS) {
        context.registers.fs_base = request.tls;
    }
    let keeps_stack = !request.has(CLONE_VM) || request.has(CLONE_VFORK);
    let signals = ThreadSignals::inherit(&process.signals, id, &creator.signals, keeps_stack);
    let thread = ExeThread::new(base, process.clone(), context, signals);
    thread.scheduling.set(creator.scheduling.get());
    if request.has(CLONE_CHILD_CLEARTID) {
        thread.clear_child_tid.set(request.child_tid);
    }
    thread
}
