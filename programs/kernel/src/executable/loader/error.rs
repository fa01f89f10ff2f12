//! Why a program could not be loaded.

use std::io;

use crate::failure::{Errno, Failure, Refused};

/// A failure of `execve`, with its cause in words.
#[derive(Debug)]
pub struct LoadError {
    pub errno: i32,
    /// A clause that can follow "cannot run X: ".
    pub reason: String,
}

impl LoadError {
    pub fn new(errno: i32, reason: String) -> Self {
        Self { errno, reason }
    }
}

impl From<Failure> for LoadError {
    fn from(failure: Failure) -> Self {
        match failure {
            Errno(errno) => Self::new(errno, io::Error::from_raw_os_error(errno).to_string()),
            Refused(hint) => Self::new(libc::ENOEXEC, hint.into()),
        }
    }
}

impl From<LoadError> for Failure {
    fn from(error: LoadError) -> Self {
        Errno(error.errno)
    }
}

impl From<LoadError> for io::Error {
    fn from(error: LoadError) -> Self {
        Self::new(Self::from_raw_os_error(error.errno).kind(), error.reason)
    }
}

impl From<io::Error> for LoadError {
    fn from(error: io::Error) -> Self {
        let reason = error.to_string();
        Self { reason, ..Failure::from(error).into() }
    }
}
