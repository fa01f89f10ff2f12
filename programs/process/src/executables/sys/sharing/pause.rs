//! Pausing all other threads of the simulator, each in the handler of a signal.
//!
//! A thread changes no memory from when it is counted until the pause is over. It may hold any lock, so nothing here
//! allocates or locks. Its interrupted call is restarted, which also moves a wait on a futex to the new memory.

use std::arch::asm;
use std::ffi::{CStr, c_void};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicPtr, AtomicU32, AtomicUsize};
use std::time::Duration;

use super::super::maps::RawFile;
use crate::functions::sys::gate;
use crate::functions::sys::os_threads::own_id;

/// It is one of the few signals that the carriers of functions do not block.
const SIGNAL: i32 = libc::SIGTRAP;

/// How often the threads are signalled before giving up, and how long each attempt waits. A thread that blocks all
/// signals never answers.
const ATTEMPTS: u32 = 2_000;
const PATIENCE: Duration = Duration::from_micros(200);

/// No thread is paused within this many bytes after one of [`AVOIDED`].
const FUNCTION_SIZE: usize = 256;

/// The number of the current pause. It grows when a pause is over.
static ROUND: AtomicU32 = AtomicU32::new(0);
static IS_WANTED: AtomicBool = AtomicBool::new(false);
static PAUSED: AtomicU32 = AtomicU32::new(0);
/// The thread that the caller must have. It clears this when it is paused.
static AWAITED: AtomicI32 = AtomicI32::new(0);
static AVOIDED: [AtomicUsize; 5] = [const { AtomicUsize::new(0) }; 5];
/// The roll of the current pause, or null.
static ROLL: AtomicPtr<Roll> = AtomicPtr::new(std::ptr::null_mut());

/// Where threads note how to revive them, for a checkpoint. Zeros are an empty roll.
pub struct Roll {
    /// This takes the place of [`ROUND`], which may be in memory that a branch changes.
    round: AtomicU32,
    count: AtomicUsize,
    sleepers: [[AtomicUsize; 3]; 4096],
}

/// What Linux keeps of a paused thread, apart from its memory.
pub struct Sleeper {
    /// The address of the `ucontext_t` that has its registers.
    pub frame: usize,
    pub fs_base: usize,
    /// The address that Linux clears when the thread ends.
    pub id_address: usize,
}

impl Roll {
    fn add(&self, frame: usize) {
        const ARCH_GET_FS: usize = 0x1003;
        let mut fs_base = 0usize;
        let arguments = [ARCH_GET_FS, &raw mut fs_base as usize, 0, 0, 0, 0];
        // SAFETY: the kernel writes one address.
        unsafe { gate::call(libc::SYS_arch_prctl, arguments) };
        let values = [frame, fs_base, gate::id_address().unwrap_or(0)];
        if let Some(places) = self.sleepers.get(self.count.fetch_add(1, SeqCst)) {
            places.iter().zip(values).for_each(|(place, value)| place.store(value, SeqCst));
        }
    }

    /// Returns the paused threads, or `None` if there were too many to note.
    pub fn sleepers(&self) -> Option<impl Iterator<Item = Sleeper>> {
        Some(self.sleepers.get(..self.count.load(SeqCst))?.iter().map(|places| {
            let [frame, fs_base, id_address] = places.each_ref().map(|it| it.load(SeqCst));
            Sleeper { frame, fs_base, id_address }
        }))
    }
}

/// Returns the current pause's roll, if it has one, and the word on which threads wait.
fn current() -> (Option<&'static Roll>, &'static AtomicU32) {
    // SAFETY: the pointer comes from a static reference.
    let roll = unsafe { ROLL.load(SeqCst).as_ref() };
    (roll, roll.map_or(&ROUND, |roll| &roll.round))
}

unsafe extern "C" {
    // This is libc's `sigaction`, under a name that has no hook.
    fn __sigaction(signal: i32, new: *const libc::sigaction, old: *mut libc::sigaction) -> i32;
}

/// While this exists, other threads are paused, and the caller has all signals blocked.
pub struct Pause {
    /// Whether every other thread is paused.
    pub has_all: bool,
    /// Whether the awaited thread is paused, or does not exist.
    pub has_awaited: bool,
    action: libc::sigaction,
    mask: u64,
}

fn set_mask(mask: u64) -> u64 {
    let mut before = 0u64;
    let arguments =
        [libc::SIG_SETMASK as usize, &raw const mask as usize, &raw mut before as usize, 8, 0, 0];
    // SAFETY: the kernel reads one mask, and writes one.
    unsafe { gate::call(libc::SYS_rt_sigprocmask, arguments) };
    before
}

/// Sets the signal's handler, and returns the action that it had.
fn set_handler(handler: usize) -> libc::sigaction {
    // SAFETY: an action consists of integers, and each handler has the type that `SA_SIGINFO` asks for.
    unsafe {
        let (mut action, mut before): (libc::sigaction, _) = std::mem::zeroed();
        (action.sa_sigaction, action.sa_flags) = (handler, libc::SA_SIGINFO | libc::SA_RESTART);
        libc::sigfillset(&mut action.sa_mask);
        __sigaction(SIGNAL, &action, &mut before);
        before
    }
}

/// Pauses as many other threads as answer, but none inside the functions at the `avoided` addresses. Only one
/// thread may call this at a time.
pub fn others(awaited: i32, avoided: [usize; 5]) -> Pause {
    AVOIDED.iter().zip(avoided).for_each(|(place, address)| place.store(address, SeqCst));
    PAUSED.store(0, SeqCst);
    AWAITED.store(awaited, SeqCst);
    IS_WANTED.store(true, SeqCst);
    let (mask, action) = (set_mask(u64::MAX), set_handler(on_signal as *const () as usize));
    let mut pause = Pause { has_all: false, has_awaited: false, action, mask };
    for _ in 0..ATTEMPTS {
        // A thread that is paused neither ends nor starts another, so the count comes before the list.
        let paused = PAUSED.load(SeqCst);
        let Some(count) = signal_others() else { break };
        pause.has_all = paused == count;
        if pause.has_all {
            break;
        }
        let time = twinclock_kernel::clock::timespec(PATIENCE);
        // SAFETY: the kernel reads one `timespec`.
        unsafe { gate::call(libc::SYS_nanosleep, [&raw const time as usize, 0, 0, 0, 0, 0]) };
    }
    pause.has_awaited = [0, own_id()].contains(&AWAITED.load(SeqCst)) || !send(awaited, 0);
    pause
}

/// Like [`others`], and each thread adds itself to `roll`.
pub fn with_roll(roll: &'static Roll) -> Pause {
    ROLL.store(std::ptr::from_ref(roll).cast_mut(), SeqCst);
    others(0, [0; _])
}

fn send(thread: i32, signal: i32) -> bool {
    let arguments = [gate::process_id() as usize, thread as usize, signal as usize, 0, 0, 0];
    // SAFETY: the signal has a handler, and goes to a thread of this OS process.
    unsafe { gate::call(libc::SYS_tgkill, arguments) == 0 }
}

/// Signals every other thread, and returns how many there are. It fails if `/proc` has other ids than the caller.
fn signal_others() -> Option<u32> {
    const NAME_OFFSET: usize = 19;
    let (folder, own) = (RawFile::open(c"/proc/self/task")?, own_id());
    let (mut buffer, mut count, mut has_own) = ([0; 4096], 0, false);
    while let mut records @ [_, ..] = folder.fill(libc::SYS_getdents64, &mut buffer, 0)? {
        while let Some(&[low, high]) = records.get(16..18) {
            let record = records.split_off(..usize::from(u16::from_le_bytes([low, high])))?;
            let name = CStr::from_bytes_until_nul(record.get(NAME_OFFSET..)?).ok()?;
            match name.to_str().ok()?.parse() {
                Ok(thread) if thread == own => has_own = true,
                Ok(thread) => count += u32::from(send(thread, SIGNAL)),
                Err(_) => {}
            }
        }
    }
    has_own.then_some(count)
}

impl Drop for Pause {
    fn drop(&mut self) {
        // Ignoring the signal discards it wherever it is still pending.
        set_handler(libc::SIG_IGN);
        // SAFETY: this is the action that the signal had.
        unsafe { __sigaction(SIGNAL, &self.action, std::ptr::null_mut()) };
        IS_WANTED.store(false, SeqCst);
        let (_, round) = current();
        round.fetch_add(1, SeqCst);
        gate::wake(round);
        ROLL.store(std::ptr::null_mut(), SeqCst);
        set_mask(self.mask);
    }
}

/// It uses no thread-local, since a carrier's may be lent to another OS thread.
extern "C" fn on_signal(_: i32, _: *mut libc::siginfo_t, context: *mut c_void) {
    // SAFETY: the kernel has saved the thread's registers there.
    let rip =
        unsafe { (*context.cast::<libc::ucontext_t>()).uc_mcontext.gregs[libc::REG_RIP as usize] }
            as usize;
    let (roll, word) = current();
    let round = word.load(SeqCst);
    if !IS_WANTED.load(SeqCst)
        || AVOIDED.iter().any(|it| rip.wrapping_sub(it.load(SeqCst)) < FUNCTION_SIZE)
    {
        return;
    }
    let _ = AWAITED.compare_exchange(own_id(), 0, SeqCst, SeqCst);
    roll.inspect(|roll| roll.add(context as usize));
    // SAFETY: this only waits on a word that is never freed. The first wait is for a value that the word does not have. It pushes the
    // same return address as the later ones, so the stack does not change once the thread has been counted.
    unsafe {
        asm!(
            "2:", "mov eax, {futex}", "call {gate}",
            "test r8d, r8d", "jz 3f", "lock inc dword ptr [{paused}]", "xor r8d, r8d",
            "3:", "mov edx, r9d", "cmp [rdi], edx", "je 2b",
            futex = const libc::SYS_futex, gate = sym gate::instruction, paused = in(reg) PAUSED.as_ptr(),
            in("rdi") word.as_ptr(), in("esi") libc::FUTEX_WAIT | libc::FUTEX_PRIVATE_FLAG,
            inout("edx") round.wrapping_sub(1) => _, in("r10") 0, inout("r8") 1 => _, in("r9") round,
            out("rax") _, out("rcx") _, out("r11") _,
        );
    }
}
