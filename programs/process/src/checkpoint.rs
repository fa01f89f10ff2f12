//! Checkpoints: stopping a run, and letting any number of copies of it go on, one after another.
//!
//! The OS process that reaches a checkpoint becomes its *holder*, and runs no more of the model. It forks a *branch*,
//! waits for that to end, and forks the next when the runner asks. A branch may reach a checkpoint of its own, so
//! the holders form a stack, of which only the top one listens to the runner.
//!
//! **Each branch starts from exactly the state that the run had at the checkpoint.** `fork` copies only a part of it:
//!
//! | State | How a branch gets it | File |
//! |---|---|---|
//! | Private memory | `fork` | `holder.rs` |
//! | The other threads | They are paused in a signal's handler, and a branch starts threads that return from it | `threads.rs` |
//! | Memory files, which hold all shared memory | The holder saves their bytes, and puts those back after each branch | `contents.rs` |
//! | Descriptors, and their offsets | The holder puts those back too | `descriptors.rs` |
//! | Stations | A frozen copy of each is kept, and copied for each branch | `executables/sys/station/frozen.rs` |
//!
//! Anything else that the run has of the real machine is an [`Obstacle`]. The run then goes on without a checkpoint.
#![allow(unsafe_code)]

mod contents;
mod descriptors;
mod holder;
mod obstacle;
mod threads;

use std::cell::RefCell;
use std::os::fd::RawFd;

use self::descriptors::Descriptors;
pub use self::holder::{BRANCH, DISMISS};
use self::holder::{Holder, Ids, Role};
pub use self::obstacle::Obstacle;
use crate::executables::stations;
use crate::functions::front_end::FrontEnd;
use crate::functions::sys::{fiber, gate, inherited};
use crate::watchdog::timer;

/// What the holders of one stack have in common.
struct Stack {
    line: RawFd,
    /// The descriptors whose state is not the run's, and so is left alone.
    exempt: Vec<RawFd>,
    ids: Option<Ids>,
}

thread_local! {
    static STACK: RefCell<Option<Stack>> = const { RefCell::new(None) };
}

/// Which branch of a checkpoint the caller has become.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Branch {
    /// The one that starts at once.
    First,
    /// One that the runner has asked for.
    Later,
}

/// Allows checkpoints on the calling thread, which must be the runtime's and must not have begun its run.
///
/// Holders take commands from the socket `line`, and answer each with the status of a child, as four bytes. `channel` is another
/// descriptor of the runner's. `has_namespace` says whether the caller has a PID namespace to itself.
pub fn allow_checkpoints(line: RawFd, channel: RawFd, has_namespace: bool) {
    let exempt = descriptors::inherited().into_iter().chain([line, channel]).collect();
    STACK.set(Some(Stack { line, exempt, ids: has_namespace.then(Ids::new) }));
    // What is done here is done once, and not in every run: a sweep opens no more files, and the heap would grow
    // by a system call for each page.
    inherited::hide_open_descriptors();
    drop(std::hint::black_box(Vec::<u8>::with_capacity(1 << 20)));
}

/// Makes this OS process the holder of a checkpoint, and returns in each of its branches.
///
/// Only the runtime's thread may call this, while it runs no thread of a process.
pub fn checkpoint() -> Result<Branch, Obstacle> {
    let front_end = FrontEnd::find().filter(|_| fiber::Shared::current().is_none());
    let front_end = front_end.ok_or(Obstacle::InsideProcess)?;
    stations::go_home();
    obstacle::check(front_end)?;
    STACK.with_borrow_mut(|stack| {
        let stack = stack.as_mut().ok_or(Obstacle::Unsupported)?;
        let descriptors = Descriptors::list(&stack.exempt, stations::exist())?;
        let frozen = stations::freeze().map_err(|_| Obstacle::Resources)?;
        let mut holder = Holder::new(stack.line, stack.ids, &descriptors)?;
        let branch = match hold(&mut holder)? {
            Role::Branch(branch) => branch,
            Role::Dismissed => {
                frozen.kill();
                gate::exit(0)
            }
        };
        stack.ids = holder.ids();
        stack.exempt.extend(descriptors.into_spares().inspect(|&spare| inherited::hide(spare)));
        front_end.mechanism.enrol_again();
        timer::watch_again(front_end);
        if frozen.thaw(branch == Branch::First).is_err() {
            abandon(b"error: a branch could not copy the OS processes of its executables\n");
        }
        Ok(branch)
    })
}

/// Holds the checkpoint with the other threads paused, and revives them in each branch. Nothing here may allocate,
/// since a paused thread may hold the allocator's lock.
fn hold(holder: &mut Holder) -> Result<Role, Obstacle> {
    let paused = threads::pause()?;
    stations::let_fork_share(true);
    let role = holder.hold();
    stations::let_fork_share(false);
    match role {
        Ok(Role::Branch(_)) => {
            if !paused.revive() {
                abandon(b"error: a branch could not start the threads of its run\n")
            }
        }
        Ok(Role::Dismissed) => std::mem::forget(paused),
        Err(_) => drop(paused),
    }
    role
}

/// Ends a branch that cannot go on.
fn abandon(message: &[u8]) -> ! {
    // SAFETY: the kernel only reads the message.
    unsafe { gate::call(libc::SYS_write, [2, message.as_ptr() as usize, message.len(), 0, 0, 0]) };
    gate::exit(1)
}

/// Returns whether the calling thread's run has changed what its checkpoints hold, or leaves real children behind.
/// The holders must then end, with their PID namespace.
pub fn has_spoilt_checkpoints() -> bool {
    twinclock_kernel::executable::has_cut_private_pages() || obstacle::has_real_child()
}
