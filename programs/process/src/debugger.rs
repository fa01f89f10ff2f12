//! Saving one process as a core file, so that gdb can show it as it was at a moment of a run.
//!
//! The threads of a process are not OS threads, and an executable is loaded by the simulator, so gdb could make no
//! sense of the live OS processes. A core file presents them as Linux would have. It also means that no debugger
//! is attached while the run takes place, so the run is the one that it always is.
//!
//! The runner ends the run at the [`Target`]'s time, and then calls [`finish`]. A process that fails or ends at
//! that very instant would be gone by then, so it is saved just before.
//!
//! | File | Its job |
//! |---|---|
//! | `debugger/session.rs` | Choosing the process, and the moment |
//! | `debugger/executable.rs`, `debugger/function.rs` | Collecting the threads, memory and files of each kind of process |
//! | `debugger/core_file.rs` | The format of a core file |
//! | `debugger/picture.rs` | What is collected, and the commands that introduce it in gdb |

mod core_file;
mod executable;
mod function;
mod picture;
mod session;

use std::path::PathBuf;

use twinclock_executor::time::Instant;

pub use self::session::{begin, finish, last_time};

/// The core file.
pub const CORE: &str = "core";

/// A link to the process's program, or a copy of it.
pub const PROGRAM: &str = "program";

/// The folder in which gdb finds an executable's libraries. A function's are the machine's, and it has none.
pub const ROOT: &str = "root";

/// The commands for gdb. This file is written last, and only if all others were.
pub const COMMANDS: &str = "commands.gdb";

/// The text that says why no process was saved.
pub const PROBLEM: &str = "problem.txt";

/// Which process to save, when and where.
#[derive(Debug)]
pub struct Target {
    /// The time at which the run ends.
    pub time: Instant,
    /// The name of the host, or `None` for any.
    pub host: Option<String>,
    /// The name or the id of the process, or `None` for any.
    pub process: Option<String>,
    /// An empty folder for the files that this module's constants name.
    pub folder: PathBuf,
}
