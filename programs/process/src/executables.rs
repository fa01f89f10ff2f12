//! The front end that runs real executables.
//!
//! | Files | Their job |
//! |---|---|
//! | `command.rs`, `command/` | `Command` and `Child` |
//! | `function.rs` | Running a function of this executable as a program |
//! | `lines.rs` | Receiving the lines that executables write to a device |
//! | `mounts.rs` | Showing real files to executables |
//! | `stations.rs` | The address spaces of a run, as the kernel's `Platform` |
//! | `sys.rs`, `sys/` | The OS processes that hold them |

pub mod command;
pub mod function;
pub mod lines;
pub mod mounts;
#[cfg_attr(not(target_arch = "x86_64"), path = "executables/no_stations.rs")]
pub mod stations;
#[cfg(target_arch = "x86_64")]
mod sys;

#[cfg(target_arch = "x86_64")]
pub use stations::platform;
#[cfg(target_arch = "x86_64")]
pub use sys::maps;
