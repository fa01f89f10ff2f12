//! A real file in the machine's memory, which several address spaces can map.

use std::cell::Cell;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use rustix::fs::{FallocateFlags, MemfdFlags, SeekFrom, fallocate, memfd_create, seek};
use twinclock_executor::ErrorKind;
use twinclock_executor::seam::errors::{MakeKind, fail};
use twinclock_fs::seam::Mirror;

use super::layout::PAGE;
use super::regions::Identity;
use crate::failure::{Refused, Result};
use crate::host::host_name;

/// The most bytes that are read at a time. It is a multiple of a page.
const PIECE: u64 = 256 << 10;

const NO_DESCRIPTOR: &str = "each mapped file and shared segment needs a descriptor of the simulator, \
                             and the machine has refused one: raise `ulimit -n`";

thread_local! {
    static HAS_CUT_PRIVATE_PAGES: Cell<bool> = const { Cell::new(false) };
}

/// Returns whether a file has been truncated that has had a private mapping. Linux then discards the pages that such
/// mappings have copied, even in the frozen processes of a checkpoint.
pub fn has_cut_private_pages() -> bool {
    HAS_CUT_PRIVATE_PAGES.get()
}

pub struct MemoryFile {
    file: File,
    host: Arc<str>,
    pub identity: Identity,
    /// How many shared mappings of it are writable, or may be made so.
    pub writers: Cell<usize>,
    pub has_had_private_mapping: Cell<bool>,
}

impl MemoryFile {
    /// Creates an empty file for the current host.
    pub fn new() -> Result<Self> {
        let file =
            memfd_create("simulated", MemfdFlags::CLOEXEC).map_err(|_| Refused(NO_DESCRIPTOR))?;
        Ok(Self {
            file: file.into(),
            host: host_name(),
            identity: Identity::unused(),
            writers: Cell::new(0),
            has_had_private_mapping: Cell::new(false),
        })
    }

    pub fn descriptor(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }

    /// Fails the run if a real call has failed. A program must not see that, because it would not repeat.
    fn check(&self, result: io::Result<()>) {
        if let Err(error) = result {
            let problem = format!("the machine cannot hold the pages of a shared mapping: {error}");
            fail(ErrorKind::process(&self.host, problem));
        }
    }
}

impl Mirror for MemoryFile {
    fn write(&self, offset: u64, bytes: &[u8]) {
        self.check(self.file.write_all_at(bytes, offset));
    }

    fn zero(&self, bytes: Range<u64>) {
        let mode = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        self.check(
            fallocate(&self.file, mode, bytes.start, bytes.end - bytes.start).map_err(Into::into),
        );
    }

    fn resize(&self, length: u64) {
        let is_longer = |file: &File| file.metadata().is_ok_and(|it| it.len() > length);
        if self.has_had_private_mapping.get() && is_longer(&self.file) {
            HAS_CUT_PRIVATE_PAGES.set(true);
        }
        self.check(self.file.set_len(length));
    }

    fn read(&self, bytes: Range<u64>, visit: &mut dyn FnMut(u64, &[u8])) {
        let (mut next, mut buffer) =
            (bytes.start, vec![0; PIECE.min(bytes.end - bytes.start) as usize]);
        let mut may_be_in_hole = bytes.end - bytes.start > PIECE;
        while next < bytes.end {
            if may_be_in_hole {
                // This fails if there is no more data.
                next = seek(&self.file, SeekFrom::Data(next)).unwrap_or(bytes.end).min(bytes.end);
            }
            let piece = &mut buffer[..PIECE.min(bytes.end - next) as usize];
            self.check(self.file.read_exact_at(piece, next));
            visit(next, piece);
            next += piece.len() as u64;
            may_be_in_hole = piece.ends_with(&[0; PAGE]);
        }
    }
}
