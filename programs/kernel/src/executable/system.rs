//! What an executable learns about its host.
//!
//! All of it comes from the model. Nothing here reads the machine, so a seed gives the same answers everywhere.
//!
//! | Files | Their job |
//! |---|---|
//! | `calls.rs` | The calls about the host and about scheduling, and those that an ordinary user may not make |
//! | `proc.rs`, `processes.rs`, `settings.rs` | `/proc`: its files about the host, those about a process, and `/proc/sys` |
//! | `sys.rs`, `etc.rs`, `dev.rs` | `/sys`, the files of `/etc` that name hosts, and `/dev` |
//! | `terminal.rs`, `terminal/` | Pseudo-terminals |
//! | `line_devices.rs` | The devices through which a test receives lines |
//! | `facts.rs` | The figures that several of those give, and that must agree |

pub mod calls;
mod dev;
mod etc;
mod facts;
mod line_devices;
mod proc;
mod processes;
mod settings;
mod sys;
pub mod terminal;

pub use self::dev::{add_line_device, dev};
pub use self::etc::etc;
pub use self::proc::proc;
pub use self::sys::sys;
