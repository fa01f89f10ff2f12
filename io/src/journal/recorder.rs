//! Writing a journal.

use std::cell::{Cell, RefCell};
use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant as WallInstant};

use twinclock_executor::seam::errors::{self, MakeKind};
use twinclock_executor::seam::events::Callback;
use twinclock_executor::seam::journal::{has_failed, position};
use twinclock_executor::seam::runtime::RuntimeId;
use twinclock_executor::time::Instant;
use twinclock_executor::{Config, ErrorKind};

use super::format::{Encoder, Head, Kind, Source, preamble};
use super::sink::Sink;
use super::tap::Journal;
use super::values::save_settings;

/// The file is flushed this often, and a busy run leaves a mark this often. Together they are well
/// under the 100 ms that a killed process may lose.
const INTERVAL: Duration = Duration::from_millis(25);

pub(crate) struct Recorder {
    output: Arc<Output>,
    encoder: RefCell<Encoder>,
    last_mark: Cell<WallInstant>,
    /// Dropping the sender ends the thread.
    flusher: Cell<Option<(Sender<()>, JoinHandle<()>)>>,
}

struct Output {
    path: PathBuf,
    sink: Sink<File>,
}

fn unwritable(path: &Path, error: io::Error) -> ErrorKind {
    ErrorKind::io(format!("write the journal {}", path.display()), error)
}

/// Fails the run, if a write has.
impl Callback for Output {
    fn call(self: Arc<Self>) {
        self.sink
            .take_error()
            .into_iter()
            .for_each(|error| errors::fail(unwritable(&self.path, error)));
    }
}

/// A new file that only its owner can read.
fn create(path: &Path, overwrite: bool) -> io::Result<File> {
    let mut options = File::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    match path.symlink_metadata() {
        // Removed, so that neither its permissions nor those who have it open carry over.
        Ok(old) if overwrite && (old.is_file() || old.is_symlink()) => std::fs::remove_file(path)?,
        Ok(_) if overwrite => return options.write(true).open(path),
        Ok(_) => {
            let advice =
                "it exists; remove it, or ask for SIM_OVERWRITE=1 or Builder::overwrite_journal";
            return Err(io::Error::new(io::ErrorKind::AlreadyExists, advice));
        }
        Err(_) => {}
    }
    options.write(true).create_new(true).open(path)
}

impl Recorder {
    /// Starts the journal of the current runtime.
    pub fn start(
        path: &Path,
        overwrite: bool,
        config: &Config,
        speed: f64,
    ) -> Result<Rc<Self>, ErrorKind> {
        let file =
            create(path, overwrite).and_then(|mut it| it.write_all(&preamble()).map(|()| it));
        let sink = Sink::new(file.map_err(|error| unwritable(path, error))?);
        let (output, runtime) =
            (Arc::new(Output { path: path.into(), sink }), RuntimeId::current("a journal"));
        let ((stop, stopped), shared) = (channel(), output.clone());
        // A thread of its own, since the model may block or hang.
        let flush = move || {
            while stopped.recv_timeout(INTERVAL) == Err(RecvTimeoutError::Timeout) {
                if shared.sink.flush() {
                    return runtime.notify(shared);
                }
            }
        };
        let thread = thread::Builder::new().name("sim-journal".into()).spawn(flush);
        let flusher = Cell::new(Some((stop, thread.map_err(|error| unwritable(path, error))?)));
        let (encoder, last_mark) = (RefCell::default(), Cell::new(WallInstant::now()));
        let recorder = Rc::new(Self { output, encoder, last_mark, flusher });
        recorder.write(
            Kind::Settings,
            Source::RUN,
            0,
            |_| (),
            |bytes| save_settings(config, speed, bytes),
        );
        Journal::Recording(recorder.clone()).install();
        Ok(recorder)
    }

    pub(super) fn write(
        &self,
        kind: Kind,
        source: Source,
        part: u8,
        request: impl FnOnce(&mut Vec<u8>),
        value: impl FnOnce(&mut Vec<u8>) -> Result<(), String>,
    ) {
        let head = Head { kind, source, part, time: Instant::now(), position: position() };
        match self.encoder.borrow_mut().encode(head, request, value) {
            Ok(bytes) if self.output.sink.append(bytes) => self.output.clone().call(),
            Ok(_) => {}
            Err(problem) => {
                let error =
                    io::Error::other(format!("a value of {source} cannot be kept: {problem}"));
                errors::fail(unwritable(&self.output.path, error));
            }
        }
    }

    /// An event is about to run. Marks show how far a killed run got, even one with no input.
    pub fn saw_event(&self, wall: WallInstant) {
        if wall - self.last_mark.get() >= INTERVAL {
            self.last_mark.set(wall);
            self.write(Kind::Mark, Source::RUN, 0, |_| (), |_| Ok(()));
        }
    }

    /// A run returns to its host.
    pub fn saw_return(&self) {
        self.write_through(Kind::Return, 0);
    }

    pub(super) fn end(&self) {
        if let Some((stop, thread)) = self.flusher.take() {
            drop(stop);
            let _ = thread.join();
        }
        self.write_through(Kind::End, u8::from(has_failed() || thread::panicking()));
    }

    fn write_through(&self, kind: Kind, part: u8) {
        self.write(kind, Source::RUN, part, |_| (), |_| Ok(()));
        if self.output.sink.flush() {
            self.output.clone().call();
        }
    }
}
