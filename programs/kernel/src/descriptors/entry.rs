//! One open descriptor.

use std::rc::Rc;

use crate::file::File;

/// The most descriptors that one process may have open.
pub const MOST_OPEN: usize = 1 << 20;

#[derive(Clone)]
pub struct Entry {
    pub file: Rc<File>,
    pub closes_on_exec: bool,
}

impl Entry {
    /// Of `flags`, only `O_CLOEXEC` is used.
    pub fn new(file: Rc<File>, flags: i32) -> Self {
        Self { file, closes_on_exec: flags & libc::O_CLOEXEC != 0 }
    }
}
