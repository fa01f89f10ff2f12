//! The paths of an executable's Unix sockets.

use std::rc::{Rc, Weak};

use libc::{AT_FDCWD, AT_SYMLINK_NOFOLLOW};
use twinclock_fs::seam::{Kind, Volume};

use super::node::Viewer;
use super::resolver::{NOT_FOUND, Resolver};
use crate::disk::directory::SocketPaths;
use crate::failure::{Errno, Result, require};
use crate::process::Process;

struct OfProcess(Weak<Process>);

/// Makes a new process resolve the paths of its Unix sockets as it resolves any other path.
pub fn resolve_sockets_of(process: &Rc<Process>) {
    process.directory.socket_paths.get_or_init(|| Box::new(OfProcess(Rc::downgrade(process))));
}

/// Keeps the inode numbers of a host's memory apart from those of its disk.
fn identify(volume: Volume, number: u64) -> u64 {
    number | u64::from(volume.is_in_memory()) << 63
}

impl OfProcess {
    fn resolve<T>(&self, work: impl FnOnce(Resolver<'_>) -> Result<T>) -> Result<T> {
        work(Resolver::new(Viewer::of(&*self.0.upgrade().ok_or(NOT_FOUND)?)))
    }
}

impl SocketPaths for OfProcess {
    fn make_socket(&self, path: &[u8], mode: u32) -> Result<u64> {
        let held = self.resolve(|mut it| it.locate(AT_FDCWD, path)?.hold_new(it.viewer))?;
        Ok(identify(held.volume, held.volume.make_socket(held.location(), mode)?))
    }

    fn find_socket(&self, path: &[u8]) -> Result<u64> {
        self.resolve(|mut it| {
            let place = it.find(AT_FDCWD, path, 0)?.place(libc::ECONNREFUSED)?;
            place.allow(it.viewer, libc::W_OK)?;
            require(place.kind() == Kind::Socket, libc::ECONNREFUSED)?;
            Ok(identify(place.disk.ok_or(Errno(libc::ECONNREFUSED))?.volume, place.number()))
        })
    }

    fn exists(&self, path: &[u8]) -> bool {
        self.resolve(|mut it| it.find(AT_FDCWD, path, AT_SYMLINK_NOFOLLOW)).is_ok()
    }
}
