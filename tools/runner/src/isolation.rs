//! `isolated`: a fresh OS process for each run, with the same addresses every time.
//!
//! Libraries seed their hash tables and generators from statics and from addresses. So a run repeats
//! only if it starts from a new image, with address randomisation off. The *parent* starts its own
//! executable again. The *child* reaches the same test or `main`, finds out that it is a child, does one run
//! and reports it. In a sweep the child stays, and forks itself for each run.
//!
//! What a process sees must not depend on how its seed is run: alone, in a sweep, with a capture or from a case.
//! So in the child each thread has its own heap, and the stacks and mappings of processes have their own areas.
//! The child also has the same threads and the same environment in each of those modes.
//!
//! | File | Its job |
//! |---|---|
//! | `isolation/protocol.rs` | What the two sides tell each other |
//! | `isolation/runs.rs`, `isolation/parent.rs` | The parent: which children to start, and running one |
//! | `isolation/output.rs` | Passing on what a child prints |
//! | `isolation/holders.rs`, `isolation/forking.rs` | Checkpoints, in the parent and in the child |
//! | `isolation/heaps.rs`, `isolation/namespace.rs` | The allocator's settings, and the PID namespace, of a child |
//! | `isolation/child.rs` | The child |
//! | `isolation/sys.rs` | The other system calls |

mod child;
#[cfg_attr(not(target_arch = "x86_64"), path = "isolation/no_forking.rs")]
mod forking;
mod heaps;
mod holders;
mod namespace;
mod output;
mod parent;
mod protocol;
mod runs;
mod sys;

pub(crate) use child::{Child, read_settings};
pub(crate) use holders::Idle;
pub(crate) use runs::run;
