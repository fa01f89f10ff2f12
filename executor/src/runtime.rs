//! The code that acts on a runtime's state: the run loop, polling, waking and shutdown.
//!
//! Most files here add the methods for one job to [`Core`].
//!
//! | File | Its job |
//! |---|---|
//! | `core.rs` | `Core`, which holds all parts of the state |
//! | `context.rs` | Which runtime this thread is in |
//! | `executor.rs` | The owner of a runtime, which starts runs |
//! | `run.rs`, `run/` | The run loop, and its other forms |
//! | `clock.rs` | The public `Clock` type |
//! | `driver.rs` | The trait that the real clock and a replay implement |
//! | `pacing.rs` | The runtime's calls to that trait |
//! | `dispatch.rs` | What each kind of event does |
//! | `poll.rs` | Spawning, polling and ending a task. **A cancelled future is dropped here** |
//! | `main_task.rs` | The future of `block_on`, which may borrow |
//! | `waker.rs` | A task's `Waker`. **A wake from another thread starts here** |
//! | `input.rs` | Turning messages from other threads into events. **Such a wake ends here** |
//! | `jobs.rs` | Blocking jobs |
//! | `crash.rs` | Ending a group of tasks |
//! | `pause.rs` | Pausing a group of tasks |
//! | `turn_delay.rs` | Making the tasks of a group run late |
//! | `shutdown.rs` | Dropping everything that a runtime holds |
//! | `contain.rs` | Panics that belong to no task |

pub(crate) mod clock;
pub(crate) mod contain;
pub(crate) mod context;
mod core;
mod crash;
mod dispatch;
pub(crate) mod driver;
pub(crate) mod executor;
mod input;
mod jobs;
mod main_task;
mod pacing;
mod pause;
mod poll;
pub(crate) mod run;
mod shutdown;
mod turn_delay;
pub(crate) mod waker;

pub(crate) use self::core::Core;
pub(crate) use poll::SpawnOptions;
