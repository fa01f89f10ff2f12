//! Devices that the test has added to `/dev`, which pass each line that is written to a function of the test.
//!
//! The function is called inside the `write` that ends the line. So no buffer holds a whole line when a host crashes.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::io::{IoSlice, IoSliceMut};
use std::rc::Rc;

use twinclock_executor::seam::errors::{MakeKind, fail};
use twinclock_executor::seam::runtime::{extension, find_extension};
use twinclock_executor::seam::warnings::{Kind, warn};
use twinclock_executor::{Error, ErrorKind};
use twinclock_host::Host;

use crate::executable::files::{Folder, Node, Viewer};
use crate::failure::Result;
use crate::file::{Events, File, IN, OUT, Object, Received, total};
use crate::host::host_name;
use crate::socket::address::Address;

const LONGEST_LINE: usize = 16 << 20;

/// The first major number that Linux leaves for local use.
const MAJOR: u32 = 240;

/// What a test does with a line.
pub type Receive = dyn Fn(&[u8]) -> std::result::Result<(), Error>;

/// The added devices of a run, by name.
#[derive(Default)]
struct Added(RefCell<BTreeMap<Vec<u8>, Node>>);

/// Adds a device to every host, unless the test has added one of that name. Returns whether it has added it.
pub fn add(name: &[u8], receive: Rc<Receive>) -> bool {
    let added = extension("a device", Rc::<Added>::default);
    let mut added = added.0.borrow_mut();
    if added.contains_key(name) {
        return false;
    }
    let path = Rc::<str>::from(format!("/dev/{}", String::from_utf8_lossy(name)));
    let has_failed = Rc::new(Cell::new(false));
    let node = Node::device(MAJOR, added.len() as u32, move |_, flags| {
        let (path, receive, has_failed) = (path.clone(), receive.clone(), has_failed.clone());
        Ok(File::new(flags, |_| LineWriter {
            path,
            receive,
            has_failed,
            unfinished: RefCell::default(),
        }))
    });
    added.insert(name.into(), node);
    true
}

/// The part of `/dev` that has the added devices.
pub struct LineDevices;

impl Folder for LineDevices {
    fn find(&self, _: Viewer<'_>, name: &[u8]) -> Option<Node> {
        find_extension::<Added>()?.0.borrow().get(name).cloned()
    }

    fn names(&self, _: Viewer<'_>) -> Vec<Vec<u8>> {
        find_extension::<Added>()
            .map_or_else(Vec::new, |it| it.0.borrow().keys().cloned().collect())
    }
}

/// One opening of such a device. Each has its own unfinished line, so that the lines of two programs never mix.
pub struct LineWriter {
    path: Rc<str>,
    receive: Rc<Receive>,
    /// Whether any opening of the device has failed the run.
    has_failed: Rc<Cell<bool>>,
    unfinished: RefCell<Vec<u8>>,
}

impl LineWriter {
    /// Takes some bytes, of which only the last may be a newline. An error is why the run must fail.
    fn take(&self, piece: &[u8]) -> std::result::Result<(), ErrorKind> {
        let (mut line, ending) = (self.unfinished.take(), piece.strip_suffix(b"\n"));
        let bytes = ending.unwrap_or(piece);
        if line.len() + bytes.len() > LONGEST_LINE {
            let problem =
                format!("a line of {} is longer than {} MiB", self.path, LONGEST_LINE >> 20);
            return Err(ErrorKind::process(&host_name(), problem));
        }
        line.extend_from_slice(bytes);
        if ending.is_none() {
            self.unfinished.replace(line);
            return Ok(());
        }
        (self.receive)(&line).map_err(|error| match error.kind() {
            ErrorKind::Property { problem, .. } => ErrorKind::property(problem.clone()),
            _ => ErrorKind::process(&host_name(), format!("{} refuses a line: {error}", self.path)),
        })
    }
}

impl Object for LineWriter {
    fn readiness(&self) -> Events {
        IN | OUT
    }

    fn file_type(&self) -> u32 {
        libc::S_IFCHR
    }

    fn read(&self, _: &mut [IoSliceMut<'_>], _: bool) -> Result<Received> {
        Ok(0.into())
    }

    fn write(&self, buffers: &[IoSlice<'_>], _: Option<&Address>) -> Result<usize> {
        let mut pieces = buffers.iter().flat_map(|it| it.split_inclusive(|&byte| byte == b'\n'));
        // Only the first error is reported. The program may write more before the run stops.
        if !self.has_failed.get()
            && let Err(reason) = pieces.try_for_each(|piece| self.take(piece))
        {
            self.has_failed.set(true);
            fail(reason);
        }
        Ok(total(buffers))
    }
}

impl Drop for LineWriter {
    fn drop(&mut self) {
        // A crash or a kill may cut a line short. Anything else is the program's mistake.
        if !self.unfinished.get_mut().trim_ascii().is_empty()
            && !self.has_failed.get()
            && find_extension::<Added>().is_some()
            && Host::current("a device").is_none_or(Host::is_caller_alive)
        {
            let text = format!("a line of {} is left out, since no newline ends it", self.path);
            warn(Kind::Exit, &text);
        }
    }
}
