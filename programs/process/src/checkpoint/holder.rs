//! The loop of a checkpoint's holder.
//!
//! Once a run has executables, its heap, its statics and its stacks are shared memory, and a branch changes the very
//! pages that the holder has. So **from its first fork until it has restored them, the holder uses only its own
//! private mapping**, which has its stack and its state. It has all signals blocked.

use std::fs;
use std::os::fd::RawFd;

use super::Branch;
use super::contents::Contents;
use super::descriptors::{self, Descriptors, Entry};
use super::obstacle::Obstacle;
use crate::executables::stations;
use crate::functions::sys::gate;
use crate::functions::sys::private::Private;

/// The command that asks the top holder for another branch.
pub const BRANCH: u8 = b'b';
/// The command that ends the top holder. The one below it then replies, as for any branch that has ended.
pub const DISMISS: u8 = b'd';

const STACK_SIZE: usize = 256 << 10;

/// The process ids for branches inside a PID namespace.
///
/// Tests name real files after their id, so branches in different namespaces should not have the same one. The first
/// holder's own id is unique on the machine, and chooses a block of ids that the branches take in turn.
#[derive(Clone, Copy)]
pub struct Ids {
    first: i32,
    count: i32,
    next: i32,
}

impl Ids {
    pub fn new() -> Self {
        let limit = fs::read_to_string("/proc/sys/kernel/pid_max").ok();
        let limit: i32 = limit.and_then(|it| it.trim().parse().ok()).unwrap_or(1 << 15);
        let count = (limit / 128).clamp(1, 512);
        Self { first: gate::process_id() % (limit / count) * count, count, next: 0 }
    }

    fn take(&mut self) -> i32 {
        self.next = (self.next + 1) % self.count;
        self.first + self.next
    }
}

/// What the caller of [`Holder::hold`] has become.
#[derive(Clone, Copy)]
pub enum Role {
    Branch(Branch),
    /// It is still the holder, and must end. Its memory is as it was at the checkpoint.
    Dismissed,
}

/// The start of a holder's mapping. Its entries follow, and then its stack.
#[repr(C)]
struct State {
    line: usize,
    ids: Option<Ids>,
    is_table_shared: bool,
    /// Where the forking thread keeps its id.
    id_address: usize,
    entries: usize,
    role: Result<Role, Obstacle>,
}

pub struct Holder(Private);

impl Holder {
    pub fn new(line: RawFd, ids: Option<Ids>, descriptors: &Descriptors) -> Result<Self, Obstacle> {
        let Descriptors { entries, is_table_shared, .. } = descriptors;
        let state = State {
            line: line as usize,
            ids,
            is_table_shared: *is_table_shared,
            id_address: gate::id_address().ok_or(Obstacle::Unsupported)?,
            entries: entries.len(),
            role: Err(Obstacle::Resources),
        };
        let size = size_of::<State>() + size_of_val(&entries[..]) + STACK_SIZE;
        let memory = Private::new(size).ok_or(Obstacle::Resources)?;
        // SAFETY: the mapping has room for both, and the size of a `State` keeps the entries aligned.
        unsafe {
            let place = memory.start().cast::<State>();
            place.write(state);
            place.add(1).cast::<Entry>().copy_from_nonoverlapping(entries.as_ptr(), entries.len());
        }
        Ok(Self(memory))
    }

    fn state(&self) -> &State {
        // SAFETY: `new` has written it.
        unsafe { &*self.0.start().cast() }
    }

    /// Returns the ids, from which this branch has taken its own.
    pub fn ids(&self) -> Option<Ids> {
        self.state().ids
    }

    /// Forks branches until it is dismissed. All other threads must be paused, and all signals blocked.
    pub fn hold(&mut self) -> Result<Role, Obstacle> {
        extern "C" fn enter(state: *mut u8) {
            let state = state.cast::<State>();
            // SAFETY: `new` has written the state and its entries, and nothing else uses them.
            let (state, entries) = unsafe {
                let entries = std::slice::from_raw_parts(state.add(1).cast(), (*state).entries);
                (&mut *state, entries)
            };
            state.role = state.serve(entries);
        }

        // SAFETY: the end of the mapping is unused, and `serve` needs much less than `STACK_SIZE`.
        unsafe { self.0.call_on_stack(enter, self.0.start()) };
        self.state().role
    }
}

impl State {
    fn serve(&mut self, entries: &[Entry]) -> Result<Role, Obstacle> {
        let mut contents = Contents::save(entries)?;
        let (own_id, mut branch) = (gate::process_id(), Branch::First);
        loop {
            entries.iter().for_each(Entry::rewind);
            let child = match self.fork() {
                0 => {
                    // A branch does not have the mapping.
                    std::mem::forget(contents);
                    end_with(own_id);
                    return Ok(Role::Branch(branch));
                }
                ..0 if branch == Branch::First => return Err(Obstacle::Resources),
                ..0 => gate::exit(1),
                child => child,
            };
            let status = wait_for(child);
            self.reply(status);
            // A branch that has not ended well may have left stations behind.
            let is_restored = status == 0
                && (!self.is_table_shared || descriptors::restore_table(entries).is_some())
                // SAFETY: the branch has ended, and has killed its stations.
                && unsafe { contents.restore(entries) }.is_some();
            if !is_restored {
                gate::exit(1);
            }
            if self.next_command() != BRANCH {
                return Ok(Role::Dismissed);
            }
            branch = Branch::Later;
        }
    }

    /// Tells the runner how a branch has ended.
    fn reply(&self, status: i32) {
        let (reply, flags) = (status.to_ne_bytes(), libc::MSG_NOSIGNAL);
        let arguments = [self.line, reply.as_ptr() as usize, reply.len(), flags as usize, 0, 0];
        // SAFETY: the kernel only reads the reply.
        unsafe { gate::call(libc::SYS_sendto, arguments) };
    }

    /// Waits for a command. A runner that has closed its end dismisses every holder.
    fn next_command(&self) -> u8 {
        let mut command = DISMISS;
        // SAFETY: the kernel writes one byte.
        unsafe { gate::call(libc::SYS_read, [self.line, &raw mut command as usize, 1, 0, 0, 0]) };
        command
    }

    /// Forks without libc, which would treat the other threads as gone. Returns what `clone` returns.
    fn fork(&mut self) -> isize {
        let table = if self.is_table_shared { libc::CLONE_FILES } else { 0 };
        let flags = (libc::CLONE_CHILD_SETTID | libc::CLONE_CHILD_CLEARTID | table) as usize;
        let signal = libc::SIGCHLD as usize;
        // SAFETY: the child goes on with a copy of this stack, and the kernel writes its id where libc keeps it.
        unsafe {
            if let Some(id) = self.ids.as_mut().map(Ids::take) {
                let wanted = &raw const id as usize;
                let request = [flags, 0, self.id_address, 0, signal, 0, 0, 0, wanted, 1];
                let arguments = [request.as_ptr() as usize, size_of_val(&request), 0, 0, 0, 0];
                if let child @ 0.. = gate::call(libc::SYS_clone3, arguments) {
                    return child;
                }
            }
            gate::call(libc::SYS_clone, [flags | signal, 0, 0, self.id_address, 0, 0])
        }
    }
}

/// Has Linux kill the caller when its parent ends.
fn end_with(parent: i32) {
    let arguments = [libc::PR_SET_PDEATHSIG as usize, libc::SIGKILL as usize, 0, 0, 0, 0];
    // SAFETY: both calls take only integers.
    unsafe {
        gate::call(libc::SYS_prctl, arguments);
        if gate::call(libc::SYS_getppid, [0; 6]) != parent as isize {
            gate::exit(1);
        }
    }
}

/// Returns the status of a branch, once it has ended. The holder's other children are stations.
fn wait_for(branch: isize) -> i32 {
    loop {
        let mut status = 0i32;
        let arguments = [usize::MAX, &raw mut status as usize, libc::__WALL as usize, 0, 0, 0];
        // SAFETY: the kernel writes one integer.
        match unsafe { gate::call(libc::SYS_wait4, arguments) } {
            child if child == branch => return status,
            child @ 1.. => stations::note_reaped(child as i32),
            error if error == -libc::EINTR as isize => {}
            _ => gate::exit(1),
        }
    }
}
