//! An open file or folder of the lower layer, which can only be read.

use std::cell::{Cell, OnceCell, RefCell};
use std::io::{self, IoSlice, IoSliceMut};
use std::rc::Rc;

use twinclock_fs::seam::{Entry, OpenFile};

use super::node::{Node, Viewer};
use crate::disk::file::kept_flags;
use crate::failure::{Errno, INVALID, Result, require};
use crate::file::{Events, File, IN, OUT, Object, Received};
use crate::socket::address::Address;

pub struct LowerFile {
    pub node: Node,
    flags: i32,
    /// A count of bytes or, in a folder, of entries.
    pub position: Cell<u64>,
    /// The contents of a generated file.
    text: RefCell<Vec<u8>>,
    /// A folder's entries, as they were when it was last read from its start.
    pub listing: RefCell<Vec<Entry>>,
    /// The file that holds this one's locks, once it has been asked for any.
    pub locked: OnceCell<OpenFile>,
}

impl LowerFile {
    pub fn new(viewer: Viewer<'_>, node: Node, flags: i32) -> Result<Self> {
        let (position, text, listing, locked) = Default::default();
        let file = Self { node, flags: kept_flags(flags), position, text, listing, locked };
        file.refresh(viewer).map(|()| file)
    }

    pub fn of(file: &File) -> Option<&Self> {
        file.downcast().ok()
    }

    /// Generates the contents anew, if they are generated.
    pub fn refresh(&self, viewer: Viewer<'_>) -> Result<()> {
        if let (Node::Text(generate), Ok(())) = (&self.node, self.require_access()) {
            self.text.replace(generate(viewer)?);
        }
        Ok(())
    }

    /// Fails with `EBADF` if the file was opened with `O_PATH`.
    pub fn require_access(&self) -> Result<()> {
        require(self.flags & libc::O_PATH == 0, libc::EBADF)
    }

    pub fn length(&self) -> u64 {
        match &self.node {
            Node::Real(real) => real.length,
            _ => self.text.borrow().len() as u64,
        }
    }

    /// Fills the buffers in order from `offset` on, and returns how many bytes that took.
    pub fn read_at(&self, offset: u64, buffers: &mut [IoSliceMut<'_>]) -> Result<usize> {
        self.require_access()?;
        require(!self.node.is_folder(), libc::EISDIR)?;
        let Node::Real(real) = &self.node else {
            let text = self.text.borrow();
            return Ok(crate::file::scatter(
                text.get(offset as usize..).unwrap_or_default(),
                buffers,
            )
            .count);
        };
        buffers
            .iter_mut()
            .try_fold(0, |done, buffer| Ok(done + real.read_at(offset + done as u64, buffer)?))
    }

    /// `lseek`. The file has no holes.
    pub fn seek(&self, offset: i64, whence: i32) -> Result<u64> {
        self.require_access()?;
        let from = |base: u64| {
            base.checked_add_signed(offset).filter(|&it| it <= i64::MAX as u64).ok_or(INVALID)
        };
        let inside = || from(0).ok().filter(|&it| it < self.length()).ok_or(Errno(libc::ENXIO));
        self.position.set(match whence {
            libc::SEEK_SET => from(0)?,
            libc::SEEK_CUR => from(self.position.get())?,
            libc::SEEK_END => from(self.length())?,
            libc::SEEK_DATA => inside()?,
            libc::SEEK_HOLE => inside().map(|_| self.length())?,
            _ => return Err(INVALID),
        });
        Ok(self.position.get())
    }
}

impl Object for LowerFile {
    fn readiness(&self) -> Events {
        IN | OUT
    }

    fn read(&self, buffers: &mut [IoSliceMut<'_>], _: bool) -> Result<Received> {
        let count = self.read_at(self.position.get(), buffers)?;
        self.position.update(|position| position + count as u64);
        Ok(count.into())
    }

    fn write(&self, _: &[IoSlice<'_>], _: Option<&Address>) -> Result<usize> {
        Err(Errno(libc::EBADF))
    }

    fn unread(&self) -> Result<usize> {
        require(!self.node.is_folder(), libc::ENOTTY)?;
        Ok(self.length().wrapping_sub(self.position.get()) as usize)
    }

    fn file_type(&self) -> u32 {
        if self.node.is_folder() { libc::S_IFDIR } else { libc::S_IFREG }
    }

    fn closed_by(&self, process: i32) {
        self.locked.get().inspect(|file| file.closed_by(process));
    }

    fn access(&self) -> i32 {
        self.flags
    }
}

impl io::Read for LowerFile {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let received = Object::read(self, &mut [IoSliceMut::new(buffer)], false);
        received.map(|it| it.count).map_err(|_| io::Error::from_raw_os_error(libc::EIO))
    }
}

/// What was opened to get a file, unless that is a plain file of a disk. It is kept in [`File::origin`].
pub enum Origin {
    /// The node of the lower layer at this path.
    Lower(Vec<u8>, Node),
    /// A named pipe of a disk.
    Fifo(Rc<OpenFile>),
}

impl Origin {
    pub fn of(file: &File) -> Option<&Self> {
        file.origin.get()?.downcast_ref()
    }

    /// Records this as the origin of a file, unless that has one.
    pub fn mark(self, file: Rc<File>) -> Rc<File> {
        file.origin.get_or_init(|| Box::new(self));
        file
    }
}
