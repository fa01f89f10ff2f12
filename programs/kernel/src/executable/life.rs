//! The life of processes and threads: how they start, change their program and end, and who they are.
//!
//! | Files, from the top down | Their job |
//! |---|---|
//! | `clone.rs`, `exec.rs` | `clone`, `fork` and `vfork`; `execve` |
//! | `wait.rs`, `pidfd.rs` | Waiting for children, and descriptors that refer to processes |
//! | `groups.rs`, `users.rs`, `limits.rs` | Process groups and sessions; users and groups; resource limits |
//! | `threads.rs` | The calls by which a thread sets itself up, and `exit` |
//! | `reports.rs` | The call by which a `Command::function` reports panics and sites |
//! | `program.rs` | Finding the ELF file behind a script, loading it, and putting it in a process |
//! | `start.rs`, `ending.rs` | What happens when a process or a thread starts, and when it ends |

pub mod clone;
mod ending;
pub mod exec;
pub mod groups;
pub mod limits;
pub mod pidfd;
pub mod program;
pub mod reports;
pub mod start;
pub mod threads;
pub mod users;
pub mod wait;
