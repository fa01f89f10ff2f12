//! Mapping each kind of file.
//!
//! A file of the machine is mapped from its real descriptor, so all programs share its pages. A file of a simulated
//! disk is mapped from its mirror, which the disk keeps in step with it.

use std::any::Any;
use std::cell::OnceCell;
use std::fs;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::rc::{Rc, Weak};

use twinclock_fs::seam::{Kind, Mirror, OpenFile};

use super::layout::PAGE;
use super::mappings::Mappings;
use super::memory_file::MemoryFile;
use super::regions::{Backing, Identity, Region, Source};
use crate::disk::file::DiskFile;
use crate::executable::files;
use crate::failure::{Errno, Failure, Result, require};
use crate::file::File;
use crate::process::Process;

/// What is known of a mapped file.
#[derive(Clone)]
struct Named {
    path: Vec<u8>,
    inode: u64,
    identity: Identity,
    /// The real file, for as long as the kernel has it open anyway.
    real: Weak<fs::File>,
}

impl Source for Named {
    fn name(&self) -> Vec<u8> {
        self.path.clone()
    }

    fn inode(&self) -> u64 {
        self.inode
    }

    fn read(&self, offset: u64, length: usize) -> Option<Vec<u8>> {
        read_real(self.real.upgrade()?.as_fd(), offset, length)
    }

    fn duplicate(&self) -> Option<OwnedFd> {
        self.real.upgrade()?.as_fd().try_clone_to_owned().ok()
    }

    fn identity(&self) -> Identity {
        self.identity
    }
}

pub fn read_real(file: BorrowedFd<'_>, offset: u64, length: usize) -> Option<Vec<u8>> {
    let mut bytes = Vec::with_capacity(length.max(1));
    rustix::io::pread(file, rustix::buffer::spare_capacity(&mut bytes), offset).ok()?;
    bytes.truncate(length);
    Some(bytes)
}

/// Shared memory that belongs to no file. It is a memory file all the same, so that a checkpoint can save it.
struct SharedZeros(MemoryFile);

impl Source for SharedZeros {
    fn name(&self) -> Vec<u8> {
        b"/dev/zero (deleted)".into()
    }

    fn inode(&self) -> u64 {
        0
    }

    fn read(&self, _: u64, _: usize) -> Option<Vec<u8>> {
        None
    }

    fn identity(&self) -> Identity {
        self.0.identity
    }
}

/// Maps new shared memory as `region` describes. The region's backing is replaced.
pub fn map_shared_zeros(mappings: &Mappings, region: Region) -> Result<()> {
    let zeros = Rc::new(SharedZeros(MemoryFile::new()?));
    zeros.0.resize(region.range.len() as u64);
    let backing = Backing::Source(zeros.clone());
    mappings.map(Region { backing, ..region }, Some(zeros.0.descriptor()))
}

/// One mapping of a file of a simulated disk. As in Linux, it keeps the file open.
pub struct Stored {
    pub open: Rc<OpenFile>,
    mirror: Rc<MemoryFile>,
    named: Named,
    is_writer: bool,
}

impl Source for Stored {
    fn name(&self) -> Vec<u8> {
        self.named.name()
    }

    fn inode(&self) -> u64 {
        self.named.inode
    }

    fn read(&self, offset: u64, length: usize) -> Option<Vec<u8>> {
        read_real(self.mirror.descriptor(), offset, length)
    }

    fn duplicate(&self) -> Option<OwnedFd> {
        self.mirror.descriptor().try_clone_to_owned().ok()
    }

    fn identity(&self) -> Identity {
        self.mirror.identity
    }

    fn allow_writes(&self, bytes: Range<u64>) -> Result<()> {
        Ok(self.open.allow_stores(bytes)?)
    }
}

impl Drop for Stored {
    fn drop(&mut self) {
        self.mirror.writers.update(|count| count - usize::from(self.is_writer));
    }
}

/// Returns the mirror of a regular file of a simulated disk.
pub fn mirror(open: &OpenFile) -> Result<Rc<MemoryFile>> {
    let mirror: Rc<dyn Any> =
        open.mirror::<Failure>(|| Ok(Rc::new(MemoryFile::new()?) as Rc<dyn Mirror>))?;
    Ok(mirror.downcast().expect("every mirror is made here"))
}

enum Pages {
    Real(Rc<fs::File>),
    Stored(Rc<OpenFile>, Rc<MemoryFile>),
}

/// A regular file, with a real descriptor that has its contents.
pub struct Mappable {
    pages: Pages,
    length: u64,
    /// Its first page, once that has been read. A program's headers are usually all there.
    head: OnceCell<Vec<u8>>,
    named: Named,
}

impl Mappable {
    /// Fails with `ENODEV` if files of this kind cannot be mapped.
    pub fn of(process: &Process, file: &Rc<File>) -> Result<Self> {
        let status = files::status(process, file).ok().filter(|status| status.kind == Kind::File);
        let status = status.ok_or(Errno(libc::ENODEV))?;
        let pages = match DiskFile::of(file) {
            Some(stored) => Pages::Stored(stored.open.clone(), mirror(&stored.open)?),
            None => Pages::Real(files::real_descriptor(file)?.ok_or(Errno(libc::ENODEV))?),
        };
        let named = Named {
            path: files::path_of(file),
            inode: status.number,
            identity: Identity::unused(),
            real: if let Pages::Real(real) = &pages { Rc::downgrade(real) } else { Weak::new() },
        };
        Ok(Self { pages, length: status.length, head: OnceCell::new(), named })
    }

    pub fn length(&self) -> u64 {
        self.length
    }

    fn descriptor(&self) -> BorrowedFd<'_> {
        match &self.pages {
            Pages::Real(real) => real.as_fd(),
            Pages::Stored(_, mirror) => mirror.descriptor(),
        }
    }

    /// Reads up to `length` bytes. There are fewer only at the end of the file.
    pub fn read(&self, offset: u64, length: usize) -> Result<Vec<u8>> {
        let head = self.head.get_or_init(|| self.read_real(0, PAGE).unwrap_or_default());
        match head.get(offset as usize..).and_then(|rest| rest.get(..length)) {
            Some(bytes) => Ok(bytes.to_vec()),
            None => self.read_real(offset, length),
        }
    }

    fn read_real(&self, offset: u64, length: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0; self.length.saturating_sub(offset).min(length as u64) as usize];
        if !bytes.is_empty() {
            rustix::io::pread(self.descriptor(), &mut bytes[..], offset)
                .map_err(std::io::Error::from)?;
        }
        Ok(bytes)
    }

    /// Maps the file as `region` describes. The region's backing is replaced.
    pub fn map(&self, mappings: &Mappings, mut region: Region) -> Result<()> {
        let named = self.named.clone();
        region.backing = Backing::Source(match &self.pages {
            Pages::Real(_) => {
                require(!region.is_shared || !region.may_write, libc::EACCES)?;
                Rc::new(named)
            }
            Pages::Stored(open, mirror) => {
                if region.is_shared && open.seals()?.forbid_writes() {
                    require(region.prot & libc::PROT_WRITE == 0, libc::EPERM)?;
                    region.may_write = false;
                }
                mirror.has_had_private_mapping.update(|has| has || !region.is_shared);
                let is_writer = region.is_shared && region.may_write;
                mirror.writers.update(|count| count + usize::from(is_writer));
                Rc::new(Stored { open: open.clone(), mirror: mirror.clone(), named, is_writer })
            }
        });
        mappings.map(region, Some(self.descriptor()))
    }
}
