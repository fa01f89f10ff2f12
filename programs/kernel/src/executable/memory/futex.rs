//! Futexes, also across processes, and what happens to a thread's locks when it ends.
//!
//! A word in a shared mapping is known by its source and its offset, so processes may map it at different addresses.
//! Any other word is known by its address space and its address.

use libc::{
    EAGAIN, EFAULT, EINVAL, ENOSYS, FUTEX_LOCK_PI, FUTEX_LOCK_PI2, FUTEX_OWNER_DIED,
    FUTEX_TID_MASK, FUTEX_WAIT, FUTEX_WAIT_BITSET, FUTEX_WAITERS, FUTEX_WAKE_BITSET,
};
use twinclock_executor::time::Instant;

use super::mappings::{FutexKey, Futexes, Mappings};
use crate::clock::{Clock, Deadline, deadline_after, duration};
use crate::executable::caller::ExeCaller;
use crate::executable::thread::ExeThread;
use crate::failure::{Errno, Result, require};
use crate::futex::ANY_BITS;
use crate::memory::{Memory, Ptr};
use crate::syscalls::Syscall;
use crate::syscalls::futex::{at_least_one, change_and_compare};

/// The size of `struct robust_list_head`.
const ROBUST_HEAD_SIZE: usize = 24;

/// How many locks of a robust list are looked at, as in Linux. The list may be circular.
const MOST_ROBUST_LOCKS: usize = 2048;

/// A futex word, and the queue that belongs to it.
#[derive(Clone, Copy)]
struct Word<'a> {
    pointer: Ptr<u32>,
    memory: &'a dyn Memory,
    futexes: &'a Futexes,
    key: FutexKey,
}

impl<'a> Word<'a> {
    /// Of `futex_op`, only `FUTEX_PRIVATE_FLAG` is used.
    #[inline]
    fn new(mappings: &'a Mappings, pointer: Ptr<u32>, futex_op: i32) -> Result<Self> {
        let address = pointer.address();
        require(address.is_multiple_of(align_of::<u32>()), EINVAL)?;
        let key = match futex_op & libc::FUTEX_PRIVATE_FLAG {
            0 => {
                let record = mappings.record();
                let region = record.at(address).filter(|it| it.prot != 0).ok_or(Errno(EFAULT))?;
                match region.source().filter(|_| region.is_shared) {
                    Some(source) => (source.identity(), region.offset_at(address)),
                    // As in Linux, this is another queue than the one that the flag leads to.
                    None => (mappings.identity, address as u64 | 1),
                }
            }
            _ => (mappings.identity, address as u64),
        };
        Ok(Self { pointer, memory: &**mappings.space(), futexes: mappings.futexes(), key })
    }

    fn read(self) -> Result<u32> {
        self.memory.read(self.pointer)
    }

    fn write(self, value: u32) -> Result<()> {
        self.memory.write(self.pointer, value)
    }

    fn wake(self, count: usize, bits: u32) -> usize {
        self.futexes.wake(self.key, count, bits, |_| ())
    }

    /// A signal interrupts a call only after polling it, so a thread that has been woken never loses the wake.
    async fn wait(self, caller: &ExeCaller<'_>, bits: u32, deadline: Deadline) -> Result<()> {
        let place = self.futexes.enqueue(caller.thread.id, self.key, bits);
        caller.process.deadlines.before(deadline, place.woken()).await;
        require(place.is_woken(), libc::ETIMEDOUT)
    }

    /// Takes a priority-inheriting lock if it is free. Otherwise marks it as contended, and fails with `EAGAIN`.
    fn try_lock(self, caller: &ExeCaller<'_>) -> Result<()> {
        let (value, own) = (self.read()?, caller.thread.id as u32);
        let owner = value & FUTEX_TID_MASK;
        require(owner != own, libc::EDEADLK)?;
        if owner == 0 {
            return self.write(value & FUTEX_OWNER_DIED | own);
        }
        self.write(value | FUTEX_WAITERS)?;
        let exists = caller.exe.process.table.thread(owner as i32).is_some();
        Err(Errno(if exists { EAGAIN } else { libc::ESRCH }))
    }

    /// Gives a priority-inheriting lock to its next waiter, or frees it. `mark` is set in the word either way.
    fn hand_over(self, mark: u32) -> Result<()> {
        let mut value = mark;
        self.futexes.wake(self.key, 1, ANY_BITS, |&next| value |= FUTEX_WAITERS | next as u32);
        self.write(value)
    }
}

/// Answers a `futex` call that need not wait. Returns `None` for one that may.
#[inline]
pub fn answer_at_once(caller: &ExeCaller<'_>, call: &Syscall) -> Option<Result<usize>> {
    let [uaddr, futex_op, val, val2, uaddr2, val3] = call.arguments;
    let (futex_op, counts) = (futex_op as i32, [val as i32, val2 as i32]);
    match futex_op & libc::FUTEX_CMD_MASK {
        FUTEX_WAIT | FUTEX_WAIT_BITSET | FUTEX_LOCK_PI | FUTEX_LOCK_PI2 => None,
        _ => Some(without_waiting(
            caller,
            [uaddr, uaddr2].map(Ptr::new),
            futex_op,
            counts,
            val3 as u32,
        )),
    }
}

#[inline]
fn without_waiting(
    caller: &ExeCaller<'_>,
    [uaddr, uaddr2]: [Ptr<u32>; 2],
    futex_op: i32,
    counts: [i32; 2],
    val3: u32,
) -> Result<usize> {
    let word = |pointer| Word::new(caller.mappings, pointer, futex_op);
    // `FUTEX_CLOCK_REALTIME` is left in, because none of these commands accepts it.
    match futex_op & !libc::FUTEX_PRIVATE_FLAG {
        libc::FUTEX_WAKE => Ok(word(uaddr)?.wake(at_least_one(counts[0]), ANY_BITS)),
        FUTEX_WAKE_BITSET => {
            require(val3 != 0, EINVAL)?;
            Ok(word(uaddr)?.wake(at_least_one(counts[0]), val3))
        }
        command @ (libc::FUTEX_REQUEUE | libc::FUTEX_CMP_REQUEUE) => {
            require(counts[0] >= 0 && counts[1] >= 0, EINVAL)?;
            let (from, to) = (word(uaddr)?, word(uaddr2)?);
            require(command == libc::FUTEX_REQUEUE || from.read()? == val3, EAGAIN)?;
            let woken = from.wake(counts[0] as usize, ANY_BITS);
            Ok(woken + from.futexes.requeue(from.key, to.key, counts[1] as usize))
        }
        libc::FUTEX_WAKE_OP => {
            let words = [word(uaddr)?, word(uaddr2)?];
            let has_passed = change_and_compare(caller.memory, uaddr2, val3)?;
            let woken = words.into_iter().zip(counts).take(1 + usize::from(has_passed));
            Ok(woken.map(|(word, count)| word.wake(at_least_one(count), ANY_BITS)).sum())
        }
        libc::FUTEX_TRYLOCK_PI => word(uaddr)?.try_lock(caller).map(|()| 0),
        libc::FUTEX_UNLOCK_PI => {
            let owner = caller.memory.read(uaddr)? & FUTEX_TID_MASK;
            require(owner == caller.thread.id as u32, libc::EPERM)?;
            word(uaddr)?.hand_over(0).map(|()| 0)
        }
        _ => Err(Errno(ENOSYS)),
    }
}

/// Answers the commands that [`answer_at_once`] leaves.
pub async fn futex(
    caller: &ExeCaller<'_>,
    uaddr: Ptr<u32>,
    futex_op: i32,
    val: u32,
    timeout: Ptr<libc::timespec>,
    _uaddr2: usize,
    val3: u32,
) -> Result<()> {
    let (command, timeout) =
        (futex_op & libc::FUTEX_CMD_MASK, caller.memory.read_optional(timeout)?);
    let is_realtime = futex_op & libc::FUTEX_CLOCK_REALTIME != 0;
    let deadline = match timeout {
        None => Deadline::At(Instant::MAX),
        Some(_) if command == FUTEX_WAIT => Deadline::At(deadline_after(timeout)?),
        Some(time) if is_realtime || command == FUTEX_LOCK_PI => {
            Clock::Realtime.deadline(duration(time)?)
        }
        Some(time) => Clock::Monotonic.deadline(duration(time)?),
    };
    require(!is_realtime || matches!(command, FUTEX_WAIT_BITSET | FUTEX_LOCK_PI2), ENOSYS)?;
    let bits = if command == FUTEX_WAIT_BITSET { val3 } else { ANY_BITS };
    require(bits != 0, EINVAL)?;
    let word = Word::new(caller.mappings, uaddr, futex_op)?;
    if matches!(command, FUTEX_WAIT | FUTEX_WAIT_BITSET) {
        require(word.read()? == val, EAGAIN)?;
    } else {
        match word.try_lock(caller) {
            Err(Errno(EAGAIN)) => {}
            result => return result,
        }
    }
    word.wait(caller, bits, deadline).await
}

pub fn set_robust_list(caller: &ExeCaller<'_>, head: usize, len: usize) -> Result<()> {
    require(len == ROBUST_HEAD_SIZE, EINVAL).map(|()| caller.exe.robust_list.set(head))
}

pub fn get_robust_list(
    caller: &ExeCaller<'_>,
    pid: i32,
    head_ptr: Ptr<usize>,
    len_ptr: Ptr<usize>,
) -> Result<()> {
    let thread =
        if pid == 0 { Some(caller.exe.clone()) } else { caller.exe.process.table.thread(pid) };
    let head = thread.ok_or(Errno(libc::ESRCH))?.robust_list.get();
    caller.memory.write(len_ptr, ROBUST_HEAD_SIZE)?;
    caller.memory.write(head_ptr, head)
}

/// Releases the robust locks of a thread that ends or calls `execve`, and tells a thread that joins it. Its process
/// must still have its memory. As in Linux, a bad address is ignored.
pub fn thread_ended(thread: &ExeThread) {
    let mappings = thread.process.mappings();
    let _ =
        release_robust_locks(&mappings, Ptr::new(thread.robust_list.take()), thread.base.id as u32);
    if let Ok(word) = Word::new(&mappings, Ptr::new(thread.clear_child_tid.take()), 0) {
        let _ = word.write(0);
        word.wake(1, ANY_BITS);
    }
}

/// The list's head has the first entry, the distance from an entry to its word, and an entry that the thread was
/// about to add or remove. The lowest bit of an entry's address says that its lock inherits priority.
fn release_robust_locks(mappings: &Mappings, head: Ptr<[usize; 3]>, own: u32) -> Result<()> {
    let memory: &dyn Memory = &**mappings.space();
    let [mut entry, distance, pending] = memory.read(head)?;
    let release = |entry: usize| {
        let word = Word::new(mappings, Ptr::new((entry & !1).wrapping_add(distance)), 0)?;
        let (value, inherits) = (word.read()?, entry & 1 != 0);
        match value & FUTEX_TID_MASK {
            owner if owner == own && inherits => word.hand_over(FUTEX_OWNER_DIED)?,
            owner if owner == own => {
                word.write(value & FUTEX_WAITERS | FUTEX_OWNER_DIED)?;
                word.wake(usize::from(value & FUTEX_WAITERS != 0), ANY_BITS);
            }
            // The thread has freed the lock, and may not have woken the next waiter.
            0 if entry == pending && !inherits => drop(word.wake(1, ANY_BITS)),
            _ => {}
        }
        Ok(())
    };
    for _ in 0..MOST_ROBUST_LOCKS {
        if entry & !1 == head.address() {
            break;
        }
        let next = memory.read(Ptr::new(entry & !1));
        if entry != pending {
            release(entry)?;
        }
        entry = next?;
    }
    if pending == 0 { Ok(()) } else { release(pending) }
}
