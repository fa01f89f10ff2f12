//! All that gdb is told of one process.

use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::rc::Rc;

use twinclock_kernel::Thread;
use twinclock_kernel::platform::Context;

use super::core_file::{Core, Reader, Segment};
use super::{COMMANDS, CORE};

/// How many frames of each thread gdb prints when it starts.
const FRAMES: usize = 200;

pub struct Picture {
    pub threads: Vec<(Rc<Thread>, Box<Context>)>,
    pub command_line: Vec<u8>,
    pub auxiliary_vector: Vec<u8>,
    pub segments: Vec<Segment>,
    pub read: Reader,
}

impl Picture {
    /// Writes the core file, and the commands that print `heading` and the backtraces.
    pub fn save(mut self, id: i32, heading: &[String], folder: &Path) -> io::Result<()> {
        // gdb starts in the first thread. If one is running, it is the one that has failed.
        self.threads.sort_by_key(|(thread, _)| !thread.is_running());
        let core = Core {
            id,
            command_line: &self.command_line,
            auxiliary_vector: &self.auxiliary_vector,
            threads: self.threads.iter().map(|(thread, context)| (thread.id, &**context)).collect(),
            segments: &self.segments,
        };
        core.write(&File::create(folder.join(CORE))?, &self.read)?;
        fs::write(folder.join(COMMANDS), self.commands(heading))
    }

    fn commands(&self, heading: &[String]) -> String {
        let mut lines = Vec::new();
        for (number, (thread, _)) in (1..).zip(&self.threads) {
            let state = match thread.is_running() {
                true => "runs".into(),
                false if thread.is_ready() => format!("is ready, after {}", thread.latest_call()),
                false => thread.describe_wait(),
            };
            let name = plain(&format!("{} {state}", thread.label())).replace('"', "'");
            lines.push(format!("thread apply {number} -q thread name {name}"));
        }
        lines.push(format!("with pagination off -- thread apply all -c backtrace {FRAMES}"));
        lines.push("echo \\n".into());
        lines.extend(heading.iter().map(|line| format!("echo {}\\n", plain(line))));
        lines.join("\n") + "\n"
    }
}

/// Returns text that is one line, and has no escape for gdb. Programs choose the names in it.
fn plain(text: &str) -> String {
    text.replace(|it: char| it.is_control() || it == '\\', "?")
}
