//! The parts of a runtime's state.
//!
//! Each part has private fields, and **no user code runs while a part is borrowed**. A future is
//! taken out of the task table before it is polled. Any other user value that is removed from a part
//! is returned to the caller, which drops it. The few methods that return a borrow say so.
//! `runtime/core.rs` combines the parts.
//!
//! | File | What it holds |
//! |---|---|
//! | `events.rs` | The clock, and all pending events |
//! | `tasks.rs` | The task table, which owns every future |
//! | `future.rs` | One task's future, and then its output |
//! | `blocks.rs` | Spare memory for futures |
//! | `running.rs` | Which task is being polled |
//! | `groups.rs` | The hosts and entities that tasks belong to |
//! | `drift.rs` | How fast a host's clocks run |
//! | `pauses.rs` | The groups that are paused, and the work that waits for them |
//! | `turn_delays.rs` | The groups whose tasks run late |
//! | `jobs.rs` | Blocking jobs that are in progress |
//! | `inputs.rs` | The receiving end of the inbox |
//! | `entries.rs` | Whether the thread has entered the runtime |
//! | `status.rs` | What keeps a run going, and what ends it |
//! | `meter.rs` | Counts of events |
//! | `streams.rs` | Random generators |
//! | `schedule.rs` | The scheduler that orders an instant's events in a shuffled run |
//! | `observers.rs` | The observers that are told of each step |
//! | `extensions.rs` | The other crates' state |

pub(crate) mod blocks;
pub(crate) mod drift;
pub(crate) mod entries;
pub(crate) mod events;
pub(crate) mod extensions;
pub(crate) mod future;
pub(crate) mod groups;
pub(crate) mod inputs;
pub(crate) mod jobs;
pub(crate) mod meter;
pub(crate) mod observers;
pub(crate) mod pauses;
pub(crate) mod running;
pub(crate) mod schedule;
pub(crate) mod status;
pub(crate) mod streams;
pub(crate) mod tasks;
pub(crate) mod turn_delays;
