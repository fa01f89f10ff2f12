//! Giving a branch the threads that its holder has.
//!
//! A paused thread has all its registers in a signal's frame, on its own stack. So a new thread that is given the same
//! thread-locals, and returns from that frame, goes on as the old one would have.
//!
//! libc keeps the old id of such a thread, which is what its recursive mutexes know it by. That id is not used again,
//! since the old thread lasts as long as the holder.

use std::arch::asm;

use super::obstacle::Obstacle;
use crate::executables::stations::pause::{self, Pause, Roll, Sleeper};
use crate::functions::sys::private::Private;

/// The other threads, paused. Dropping this lets them go on.
pub struct Paused {
    // It is dropped before the roll, which it uses.
    pause: Pause,
    roll: std::mem::ManuallyDrop<Private>,
}

/// Pauses all other threads.
pub fn pause() -> Result<Paused, Obstacle> {
    let roll = Private::new(size_of::<Roll>()).ok_or(Obstacle::Resources)?;
    // A thread that is let go may still be reading the roll, so that is unmapped only in a branch.
    let roll = std::mem::ManuallyDrop::new(roll);
    // SAFETY: zeros are a valid roll.
    let pause = pause::with_roll(unsafe { &*roll.start().cast() });
    let paused = Paused { pause, roll };
    if paused.pause.has_all && paused.sleepers().is_some() {
        Ok(paused)
    } else {
        Err(Obstacle::Thread)
    }
}

impl Paused {
    fn sleepers(&self) -> Option<impl Iterator<Item = Sleeper>> {
        // SAFETY: the mapping holds a roll.
        unsafe { &*self.roll.start().cast::<Roll>() }.sleepers()
    }

    /// Starts a thread for each paused one, and returns whether that worked. Only a new branch may call this.
    pub fn revive(self) -> bool {
        let sleepers = self.sleepers();
        // SAFETY: the branch has the memory of each thread, and nothing else uses its stack.
        let has_all = sleepers.is_some_and(|mut all| all.all(|it| unsafe { revive(it) }));
        drop(self.pause);
        drop(std::mem::ManuallyDrop::into_inner(self.roll));
        has_all
    }
}

/// Starts a thread that returns from a signal's frame. The caller must have all signals blocked.
unsafe fn revive(Sleeper { frame, fs_base, id_address }: Sleeper) -> bool {
    use libc::{CLONE_FILES, CLONE_FS, CLONE_SIGHAND, CLONE_SYSVSEM, CLONE_THREAD, CLONE_VM};
    const SHARED: i32 = CLONE_VM | CLONE_FS | CLONE_FILES | CLONE_SIGHAND | CLONE_SYSVSEM;
    const FLAGS: i32 = SHARED | CLONE_THREAD | libc::CLONE_SETTLS | libc::CLONE_CHILD_CLEARTID;
    let reply: isize;
    // SAFETY: the new thread runs none of the caller's code, and the caller has vouched for the frame.
    unsafe {
        asm!(
            "syscall", "test rax, rax", "jnz 2f", "mov eax, {sigreturn}", "syscall", "2:",
            sigreturn = const libc::SYS_rt_sigreturn, inlateout("rax") libc::SYS_clone as isize => reply,
            in("rdi") FLAGS as usize, in("rsi") frame, in("rdx") 0, in("r10") id_address, in("r8") fs_base,
            lateout("rcx") _, lateout("r11") _,
        );
    }
    reply > 0
}
