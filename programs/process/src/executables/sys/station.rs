//! A station: the OS process that holds one address space of a program.
//!
//! Every station is a child of the thread that started the first, and Linux kills it when that thread ends. It shares the
//! simulator's table of real descriptors, which only the stub could use. A station that ends sends no `SIGCHLD`,
//! and a plain `wait` does not see it, so the model's own use of children is not disturbed.

pub mod frozen;

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::marker::PhantomData;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicI32};
use std::{fmt, io};

use twinclock_kernel::platform::{Context, Trap};
use twinclock_kernel::{Errno, Result};

use super::stub::{
    self, BUFFER_SIZE, CODE, COMMON, Common, DESKS, Desk, END, FAILED, HOME, PAGE, Routine,
};
use crate::functions::sys::gate;

/// Whether the stub has been mapped.
static IS_MAPPED: AtomicBool = AtomicBool::new(false);

/// Whether a thread has a [`Home`].
static IS_TAKEN: AtomicBool = AtomicBool::new(false);

thread_local! {
    static DESKS_IN_USE: RefCell<Desks> = const { RefCell::new(Desks { used: 0, free: Vec::new(), frozen: BTreeSet::new() }) };
}

/// How many desks the calling thread has used, with home's, and which of those are free again.
struct Desks {
    used: usize,
    free: Vec<usize>,
    /// The desks of the copies that belong to checkpoints.
    frozen: BTreeSet<usize>,
}

impl Desks {
    fn address(index: usize) -> usize {
        HOME + index * size_of::<Desk>()
    }

    fn take(&mut self) -> Option<usize> {
        let new = || {
            (self.used < DESKS).then(|| {
                Self::address({
                    self.used += 1;
                    self.used - 1
                })
            })
        };
        self.free.pop().or_else(new)
    }
}

impl Drop for Desks {
    fn drop(&mut self) {
        if self.used > 0 {
            IS_TAKEN.store(false, Release);
        }
    }
}

const SHARED: *mut Common = COMMON as *mut Common;

/// Converts the value that a real system call returned.
pub fn outcome(reply: isize) -> Result<usize> {
    if (-4095..0).contains(&reply) { Err(Errno(-reply as i32)) } else { Ok(reply as usize) }
}

/// # Safety
///
/// The stub must be mapped, the caller must be the runtime's thread, and the arguments must suit the routine.
#[inline(always)]
unsafe fn call(routine: Routine, desk: usize, [a, b, c]: [usize; 3]) -> isize {
    type Function = unsafe extern "C" fn(usize, usize, usize, usize) -> isize;
    // SAFETY: each routine follows the C convention.
    unsafe { std::mem::transmute::<usize, Function>(routine.address())(desk, a, b, c) }
}

/// Returns the desk of the OS process that has the turn. Any thread may call this.
#[inline]
fn place() -> usize {
    // SAFETY: the memory is mapped for good, and the field is atomic.
    if IS_MAPPED.load(Acquire) { unsafe { (*SHARED).place.load(Relaxed) } } else { HOME }
}

fn id_at(desk: usize) -> &'static AtomicI32 {
    assert!((HOME..END).contains(&desk), "a program has overwritten the simulator's memory");
    // SAFETY: a desk's address is known only once the desks are mapped, and the field is atomic.
    unsafe { &(*(desk as *const Desk)).id }
}

/// Brings the runtime's thread home, if it is on a visit. Only that thread may call this.
#[inline]
pub fn go_home() {
    if place() != HOME {
        // SAFETY: the stub is mapped, since the turn is elsewhere, and only the runtime's thread passes it on.
        unsafe { call(Routine::GoHome, 0, [0; 3]) };
    }
}

/// Has the station that has the turn stop its program with [`Trap::Stuck`]. Any thread may call this.
pub fn stop_program() {
    signal_running(stub::STOP);
}

/// Sends the runtime's thread home, if it is on a visit and runs no program. Any thread may call this.
pub fn recall() {
    signal_running(stub::RECALL);
}

fn signal_running(signal: i32) {
    if let Some(id) = running_id() {
        // SAFETY: the id is that of a station, which ignores the signal at any other moment.
        unsafe { gate::call(libc::SYS_kill, [id as usize, signal as usize, 0, 0, 0, 0]) };
    }
}

/// Returns whether the station that has the turn has ended, so that the turn never comes back. Any thread may call
/// this.
pub fn is_lost() -> bool {
    let has_ended = |id: i32| {
        let options = (libc::WEXITED | libc::WNOHANG | libc::WNOWAIT | libc::__WALL) as usize;
        // SAFETY: the structure consists of integers, and the kernel writes one.
        unsafe {
            let mut info: libc::siginfo_t = std::mem::zeroed();
            gate::call(
                libc::SYS_waitid,
                [libc::P_PID as usize, id as usize, &raw mut info as usize, options, 0, 0],
            );
            info.si_pid() == id
        }
    };
    // Each answer is read twice, since the turn may move between two loads.
    let is_reaped = || place() != HOME && id_at(place()).load(Relaxed) == 0;
    running_id().is_some_and(|id| has_ended(id) && running_id() == Some(id))
        || (0..2).all(|_| is_reaped() && place() != HOME)
}

/// Returns the OS process id of the station that has the turn, unless home has it.
fn running_id() -> Option<i32> {
    Some(place())
        .filter(|&desk| desk != HOME)
        .map(|desk| id_at(desk).load(Relaxed))
        .filter(|&id| id > 0)
}

fn map_stub() -> io::Result<()> {
    use libc::{MAP_ANONYMOUS, MAP_FIXED_NOREPLACE, MAP_NORESERVE, PROT_READ, PROT_WRITE};
    let check = |reply| outcome(reply).map_err(|_| io::Error::from_raw_os_error(-reply as i32));
    // SAFETY: nothing is replaced, and only the new memory is written. Zeros are valid for all of `Common`.
    unsafe {
        for (range, kind) in [(CODE..COMMON, libc::MAP_PRIVATE), (COMMON..END, libc::MAP_SHARED)] {
            let flags = (kind | MAP_ANONYMOUS | MAP_NORESERVE | MAP_FIXED_NOREPLACE) as usize;
            let prot = (PROT_READ | PROT_WRITE) as usize;
            check(gate::call(
                libc::SYS_mmap,
                [range.start, range.len(), prot, flags, usize::MAX, 0],
            ))?;
        }
        (CODE as *mut [u8; PAGE]).write(*stub::code());
        let prot = (PROT_READ | libc::PROT_EXEC) as usize;
        check(gate::call(libc::SYS_mprotect, [CODE, PAGE, prot, 0, 0, 0]))?;
        (*SHARED).place.store(HOME, Relaxed);
        (*SHARED).parent = gate::process_id() as usize;
        (*SHARED).vectors = stub::Vectors::of_processor();
    }
    IS_MAPPED.store(true, Release);
    Ok(())
}

/// The proof that the stub is mapped, and that the holder is the runtime's thread.
#[derive(Clone, Copy)]
pub struct Home(PhantomData<*const ()>);

impl Home {
    /// Makes the calling thread the one that uses the stub, until it ends. The first call maps the stub.
    pub fn create() -> io::Result<Self> {
        let problem = |cause: &dyn fmt::Display| {
            io::Error::other(format!("executables cannot be run, because {cause}"))
        };
        if IS_TAKEN.swap(true, Acquire) {
            return Err(problem(&"another run of this OS process has some"));
        }
        DESKS_IN_USE.with_borrow_mut(|desks| desks.used = 1);
        if !IS_MAPPED.load(Relaxed) {
            map_stub()
                .map_err(|error| problem(&format_args!("memory could not be mapped: {error}")))?;
        }
        let home = Self(PhantomData);
        // SAFETY: this turns the flag off.
        unsafe { home.may_travel().store(false, Relaxed) };
        Ok(home)
    }

    /// Returns the flag that lets the runtime's thread visit stations.
    ///
    /// # Safety
    ///
    /// The flag may be on only while every station shares the simulator's memory (see `sharing.rs`).
    pub unsafe fn may_travel(self) -> &'static AtomicBool {
        // SAFETY: the memory is mapped for good, and the field is atomic.
        unsafe { &(*SHARED).may_travel }
    }

    /// Starts a station that has the simulator's own address space, and that blocks all signals. Unlike the
    /// runtime's thread, it has no `rseq` area. So a copy of it can do without the simulator's thread-locals.
    pub fn start_twin(self) -> Result<Station> {
        let (all, mut before) = (u64::MAX, 0u64);
        let set_mask = |new: *const u64, old: *mut u64| {
            let arguments = [libc::SIG_SETMASK as usize, new as usize, old as usize, 8, 0, 0];
            // SAFETY: the kernel reads one mask, and writes one.
            unsafe { gate::call(libc::SYS_rt_sigprocmask, arguments) }
        };
        set_mask(&all, &mut before);
        let flags = (libc::CLONE_VM | libc::CLONE_FILES) as usize;
        // SAFETY: the child runs only the stub.
        let twin =
            Station::start(self, |desk| unsafe { call(Routine::Fork, HOME, [flags, desk, 0]) });
        set_mask(&before, std::ptr::null_mut());
        twin
    }

    /// Kills every station. They are not used afterwards.
    pub fn kill_all(self) {
        self.live_desks().into_iter().for_each(|desk| self.kill(desk));
    }

    /// Returns the desks that have a station of this run.
    fn live_desks(self) -> Vec<usize> {
        DESKS_IN_USE.with_borrow(|desks| {
            let is_live =
                |desk: &usize| id_at(*desk).load(Relaxed) > 0 && !desks.frozen.contains(desk);
            (1..desks.used).map(Desks::address).filter(is_live).collect()
        })
    }

    fn kill(self, desk: usize) {
        go_home();
        if frozen::are_reaped_by_holder() {
            return frozen::kill_through_holder(desk);
        }
        let id @ 1.. = id_at(desk).swap(0, Relaxed) else { return };
        let wait = [id as usize, 0, libc::__WALL as usize, 0, 0, 0];
        // SAFETY: the id is that of a child which has not been waited for.
        unsafe {
            gate::call(libc::SYS_kill, [id as usize, libc::SIGKILL as usize, 0, 0, 0, 0]);
            while gate::call(libc::SYS_wait4, wait) == -libc::EINTR as isize {}
        }
    }
}

/// A station. Dropping it kills its OS process.
pub struct Station {
    desk: usize,
    home: Home,
}

impl Station {
    /// Prepares a desk, and has `fork` start the process that waits there.
    fn start(home: Home, fork: impl FnOnce(usize) -> isize) -> Result<Self> {
        let desk = DESKS_IN_USE.with_borrow_mut(Desks::take).ok_or(Errno(libc::EAGAIN))?;
        let station = Self { desk, home };
        // SAFETY: no OS process uses this desk.
        unsafe {
            let desk = desk as *mut Desk;
            let stack = &raw mut (*desk).signal_stack;
            let ss_size = size_of_val(&*stack);
            (*desk).alternate = libc::stack_t { ss_sp: stack.cast(), ss_flags: 0, ss_size };
        }
        id_at(desk).store(outcome(fork(desk))? as i32, Relaxed);
        Ok(station)
    }

    /// Returns the id of the OS process.
    pub fn id(&self) -> i32 {
        id_at(self.desk).load(Relaxed)
    }

    /// Calls a routine in the station, on a visit. Returns `None` if there is no travel, or if the routine fails.
    #[inline(always)]
    unsafe fn on_visit(&self, routine: Routine, arguments: [usize; 3]) -> Option<isize> {
        // SAFETY: the flag allows the visit, and the caller has vouched for the arguments.
        unsafe {
            let is_there = self.home.may_travel().load(Relaxed)
                && ((*SHARED).place.load(Relaxed) == self.desk || self.visit());
            is_there.then(|| call(routine, self.desk, arguments)).filter(|&reply| reply != FAILED)
        }
    }

    #[inline(never)]
    unsafe fn visit(&self) -> bool {
        // SAFETY: the caller has checked that travel is allowed.
        self.id() != 0 && unsafe { call(Routine::Visit, self.desk, [0; 3]) } != FAILED
    }

    /// Has the station call a routine, while the runtime's thread waits at home. The arguments may point only to
    /// the program's memory and to `Common`. A station that has been killed fails.
    unsafe fn at_home(&self, routine: Routine, [a, b, c]: [usize; 3]) -> isize {
        go_home();
        if self.id() == 0 {
            return FAILED;
        }
        // SAFETY: home has the turn, and the caller has vouched for the arguments.
        unsafe {
            (*SHARED).request = [routine.address(), a, b, c];
            call(Routine::Ask, self.desk, [0; 3])
        }
    }

    unsafe fn by_either_way(&self, routine: Routine, arguments: [usize; 3]) -> isize {
        // SAFETY: the caller has vouched for the arguments.
        match unsafe {
            self.on_visit(routine, arguments).unwrap_or_else(|| self.at_home(routine, arguments))
        } {
            FAILED => -libc::ESRCH as isize,
            reply => reply,
        }
    }

    /// Makes a real system call in the station.
    ///
    /// # Safety
    ///
    /// The call must not change the simulator's memory or its real descriptors, nor the stub.
    pub unsafe fn syscall(&self, number: libc::c_long, arguments: &[usize]) -> Result<usize> {
        let word = |index: usize| match index {
            0 => number as usize,
            _ => arguments.get(index - 1).copied().unwrap_or(0),
        };
        // SAFETY: the runtime's thread has the turn, and the caller has vouched for the call.
        unsafe {
            (*SHARED).call = std::array::from_fn(word);
            outcome(self.by_either_way(Routine::Syscall, [0; 3]))
        }
    }

    /// Copies words to where every station can read them, until the next copy. Returns their address.
    pub fn show(&self, words: &[usize]) -> usize {
        assert!(size_of_val(words) <= BUFFER_SIZE);
        // SAFETY: the runtime's thread has the turn, and the words fit.
        unsafe {
            let buffer = (&raw mut (*SHARED).buffer).cast::<usize>();
            buffer.copy_from_nonoverlapping(words.as_ptr(), words.len());
            buffer as usize
        }
    }

    /// Starts a station with a copy of this one's address space, in any new `namespaces`.
    pub fn copy(&self, namespaces: i32) -> Result<Self> {
        Self::start(self.home, |desk| self.fork_to(desk, namespaces))
    }

    /// Starts a copy that waits at a desk which has been prepared and is not in use. Returns what `clone` returns.
    fn fork_to(&self, desk: usize, namespaces: i32) -> isize {
        let flags = (libc::CLONE_FILES | libc::CLONE_PARENT | namespaces) as usize;
        // SAFETY: the child runs only the stub.
        unsafe { self.by_either_way(Routine::Fork, [flags, desk, 0]) }
    }

    /// Runs a thread of the program until it traps.
    #[inline]
    pub fn resume(&self, context: &mut Context) -> Trap {
        // SAFETY: the stub reads and writes one context, and no more.
        let signal = unsafe {
            self.on_visit(Routine::Run, [&raw mut *context as usize, 0, 0]).unwrap_or_else(|| {
                let copy = &raw mut (*SHARED).context;
                copy.copy_from_nonoverlapping(context, 1);
                let signal = self.at_home(Routine::Run, [copy as usize, 0, 0]);
                copy.copy_to_nonoverlapping(context, 1);
                signal
            })
        };
        if signal == 0 { Trap::Syscall { is_caught: false } } else { trap_of(signal) }
    }

    /// Copies bytes from the program.
    ///
    /// # Safety
    ///
    /// The range must be among the addresses that programs may use.
    #[inline]
    pub unsafe fn read(&self, address: usize, to: &mut [u8]) -> Result<()> {
        // SAFETY: only `to` and the buffer are written, and the runtime's thread has the turn.
        unsafe {
            if self.on_visit(Routine::Copy, [to.as_mut_ptr() as usize, address, to.len()]).is_some()
            {
                return Ok(());
            }
            let buffer = (&raw mut (*SHARED).buffer).cast::<u8>();
            for (from, piece) in (address..).step_by(BUFFER_SIZE).zip(to.chunks_mut(BUFFER_SIZE)) {
                self.copy_by_buffer(buffer as usize, from, piece.len())?;
                buffer.copy_to_nonoverlapping(piece.as_mut_ptr(), piece.len());
            }
        }
        Ok(())
    }

    /// Copies bytes to the program.
    ///
    /// # Safety
    ///
    /// The range must be among the addresses that programs may use.
    #[inline]
    pub unsafe fn write(&self, address: usize, from: &[u8]) -> Result<()> {
        // SAFETY: only the program's memory and the buffer are written, and the runtime's thread has the turn.
        unsafe {
            if self.on_visit(Routine::Copy, [address, from.as_ptr() as usize, from.len()]).is_some()
            {
                return Ok(());
            }
            let buffer = (&raw mut (*SHARED).buffer).cast::<u8>();
            for (to, piece) in (address..).step_by(BUFFER_SIZE).zip(from.chunks(BUFFER_SIZE)) {
                buffer.copy_from_nonoverlapping(piece.as_ptr(), piece.len());
                self.copy_by_buffer(to, buffer as usize, piece.len())?;
            }
        }
        Ok(())
    }

    unsafe fn copy_by_buffer(&self, to: usize, from: usize, length: usize) -> Result<()> {
        // SAFETY: the caller has vouched for the addresses.
        let reply = unsafe { self.at_home(Routine::Copy, [to, from, length]) };
        if reply == FAILED { Err(Errno(libc::EFAULT)) } else { Ok(()) }
    }
}

/// Converts the signal for which `run` has returned.
#[cold]
fn trap_of(signal: isize) -> Trap {
    const AUDIT_ARCH_X86_64: u64 = 0xc000_003e;
    if signal == FAILED {
        return Trap::Fault { signal: libc::SIGKILL, code: libc::SI_KERNEL, address: 0 };
    }
    // SAFETY: the runtime's thread has the turn.
    let [_, code, address, call] = unsafe { (*SHARED).signal };
    match signal as i32 {
        stub::STOP => Trap::Stuck,
        libc::SIGSYS if call >> 32 == AUDIT_ARCH_X86_64 => Trap::Syscall { is_caught: true },
        signal => Trap::Fault { signal, code: code as i32, address: address as usize },
    }
}

impl Drop for Station {
    fn drop(&mut self) {
        self.home.kill(self.desk);
        let _ = DESKS_IN_USE.try_with(|desks| desks.borrow_mut().free.push(self.desk));
    }
}
