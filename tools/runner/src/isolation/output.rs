//! Passing on what a test's child prints, so that the parent's harness captures it.

use std::io::{self, BufRead, BufReader, PipeReader, PipeWriter, Read, Write};
use std::process::{Command, Stdio};
use std::thread;

use super::protocol::MARKER;
use crate::subject::is_output_captured;

/// A line that is longer than this is passed on in pieces.
const LONGEST_LINE: u64 = 1 << 20;

/// What the parent itself writes to a pipe once a run has ended. The child may go on to do other runs.
const END: &[u8] = b"\0end of the run\0\n";

/// The pipes of a child's standard output and error. It has none if the child's output needs no passing on.
#[derive(Default)]
pub struct Relay(Vec<(Reader, PipeWriter)>);

struct Reader {
    pipe: BufReader<PipeReader>,
    print: fn(&str),
    /// Whether the child has reached the test. All earlier output is its harness's.
    has_begun: bool,
}

impl Relay {
    /// Gives the command pipes. If the harness captures both streams, they share one, which keeps their order.
    pub fn attach(command: &mut Command) -> io::Result<Self> {
        let mut relay = Self::default();
        let output = relay.add(|line| print!("{line}"))?;
        let errors = match is_output_captured() {
            true => output.try_clone()?,
            false => relay.add(|line| eprint!("{line}"))?,
        };
        command.stdin(Stdio::null()).stdout(output).stderr(errors);
        Ok(relay)
    }

    fn add(&mut self, print: fn(&str)) -> io::Result<PipeWriter> {
        let (pipe, writer) = io::pipe()?;
        let reader = Reader { pipe: BufReader::new(pipe), print, has_begun: false };
        self.0.push((reader, writer.try_clone()?));
        Ok(writer)
    }

    /// Passes on all that is printed until `wait` has returned.
    pub fn during<R>(&mut self, wait: impl FnOnce() -> R) -> R {
        thread::scope(|scope| {
            let writers = Vec::from_iter(self.0.iter_mut().map(|(reader, writer)| {
                scope.spawn(|| reader.pass_on());
                writer
            }));
            let result = wait();
            writers.into_iter().for_each(|writer| _ = writer.write_all(END));
            result
        })
    }

    /// Returns `false` if the child is known not to have reached the test.
    pub fn has_begun(&self) -> bool {
        self.0.first().is_none_or(|(reader, _)| reader.has_begun)
    }
}

impl Reader {
    fn pass_on(&mut self) {
        let mut line = Vec::new();
        while self.pipe.by_ref().take(LONGEST_LINE).read_until(b'\n', &mut line).is_ok() {
            if let Some(rest) = line.strip_suffix(END) {
                return self.print(rest);
            }
            // The end of a piece may be the start of a marker.
            let held = if line.ends_with(b"\n") { 0 } else { END.len().min(line.len()) };
            match line.ends_with(MARKER) {
                true => self.has_begun = true,
                false => self.print(&line[..line.len() - held]),
            }
            line.drain(..line.len() - held);
        }
    }

    fn print(&self, bytes: &[u8]) {
        if self.has_begun && !bytes.is_empty() {
            (self.print)(&String::from_utf8_lossy(bytes));
        }
    }
}
