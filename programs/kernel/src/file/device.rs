//! The files of `/dev` that every host has. None of them is on a disk.

use std::io::{IoSlice, IoSliceMut};
use std::rc::Rc;

use super::{Events, IN, OUT, Object, Orphan, Received, total};
use crate::failure::{Errno, Result};
use crate::host::host_name;
use crate::kernel::Kernel;
use crate::socket::address::Address;

/// A device. It acts for the host that is using it, which need not be the one that opened it.
#[derive(Clone)]
pub enum Device {
    Random(Rc<Kernel>),
    Null,
    Zero,
    /// Only executables can open this.
    #[cfg_attr(not(target_arch = "x86_64"), expect(dead_code, reason = "there are no executables"))]
    Full,
    /// Standard output (1) or standard error (2).
    Output(Rc<Kernel>, i32),
}

impl Device {
    /// Returns the device that has this absolute path, if any does.
    pub fn at(kernel: &Rc<Kernel>, path: &[u8]) -> Option<Self> {
        match path.strip_prefix(b"/dev/")? {
            b"random" | b"urandom" => Some(Self::Random(kernel.clone())),
            b"null" => Some(Self::Null),
            b"zero" => Some(Self::Zero),
            b"stdout" => Some(Self::Output(kernel.clone(), 1)),
            b"stderr" => Some(Self::Output(kernel.clone(), 2)),
            _ => None,
        }
    }
}

impl Object for Device {
    fn readiness(&self) -> Events {
        IN | OUT
    }

    fn file_type(&self) -> u32 {
        libc::S_IFCHR
    }

    fn read(&self, buffers: &mut [IoSliceMut<'_>], _: bool) -> Result<Received> {
        let Some(first) = buffers.iter_mut().find(|buffer| !buffer.is_empty()) else {
            return Ok(0.into());
        };
        match self {
            Self::Random(kernel) => kernel.fill_random(first).map(Received::from),
            Self::Zero | Self::Full => {
                first.fill(0);
                Ok(first.len().into())
            }
            Self::Null | Self::Output(..) => Ok(0.into()),
        }
    }

    fn write(&self, buffers: &[IoSlice<'_>], _: Option<&Address>) -> Result<usize> {
        match self {
            Self::Output(kernel, stream) => kernel.print(&host_name(), *stream, buffers),
            Self::Full => Err(Errno(libc::ENOSPC)),
            _ => Ok(total(buffers)),
        }
    }

    /// Libraries keep devices open in statics, which all hosts share, so a device outlives its process.
    fn abandon(&self) -> Orphan {
        Orphan::Device(Rc::new(self.clone()))
    }
}
