//! The names of Unix sockets. Each host has its own.
//!
//! On a simulated disk, binding a path creates a file, and the socket is found by that file's inode number.
//!
//! For a function on a live root host no file is created, because a real program could not connect through it. The name stays
//! in the table after its socket closes, so that connecting is refused and `unlink` succeeds. A program cannot
//! see that leftover name, so it may also bind the path again without unlinking it.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::{Rc, Weak};

use crate::credentials::{Credentials, USUAL_ID};
use crate::disk::directory::{Directory, SocketPaths};
use crate::failure::{Errno, Failure, INVALID, Result, require};
use crate::host::HostId;
use crate::machine::Machine;
use crate::socket::control::Identity;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Key {
    /// Each type of socket has abstract names of its own.
    Abstract(i32, Vec<u8>),
    Inode(u64),
    /// A path on a live root host.
    Path(Vec<u8>),
}

/// The bound sockets of all hosts. Each is a `T`.
pub struct Names<T>(RefCell<BTreeMap<(HostId, Key), Weak<T>>>);

impl<T> Default for Names<T> {
    fn default() -> Self {
        Self(RefCell::default())
    }
}

impl<T> Names<T> {
    /// Removes a path of a live root host from the table, and returns whether it was there.
    pub fn unlink(&self, host: HostId, name: &[u8]) -> bool {
        self.0.borrow_mut().remove(&(host, Key::Path(name.into()))).is_some()
    }
}

/// The process that uses a socket, which decides what the socket's names refer to.
pub struct Owner<T> {
    pub process_id: i32,
    /// Only an executable has these.
    pub credentials: Option<Rc<Credentials>>,
    pub host: HostId,
    /// Socket paths are resolved from here.
    pub directory: Rc<Directory>,
    pub names: Rc<Names<T>>,
    pub machine: Rc<dyn Machine>,
}

fn is_abstract(name: &[u8]) -> bool {
    name.first() == Some(&0)
}

/// Returns the key of a name that is not a file.
fn key_of(kind: i32, name: &[u8]) -> Key {
    if is_abstract(name) { Key::Abstract(kind, name.into()) } else { Key::Path(name.into()) }
}

impl<T> Owner<T> {
    /// Returns what resolves this name, if it is a file.
    fn paths_for(&self, name: &[u8]) -> Option<&dyn SocketPaths> {
        (!is_abstract(name)).then(|| self.directory.socket_paths()).flatten()
    }

    /// Returns the process with its real ids, as a message names its sender.
    pub(super) fn as_sender(&self) -> Identity {
        let ids = self.credentials.as_ref().map(|it| (it.user.real, it.group.real));
        let (user, group) = ids.unwrap_or((USUAL_ID, USUAL_ID));
        Identity { process: self.process_id, user, group }
    }

    /// Returns the process with its effective ids, as `SO_PEERCRED` names it to `asker`. An executable is never
    /// told the machine's user, which would differ from one machine to the next.
    pub(super) fn as_peer_of(&self, asker: &Self) -> Identity {
        let (user, group) = match (&self.credentials, &asker.credentials) {
            (Some(own), _) => (own.user.effective, own.group.effective),
            (None, Some(_)) => (USUAL_ID, USUAL_ID),
            (None, None) => self.machine.user_and_group(),
        };
        Identity { process: self.process_id, user, group }
    }

    /// Binds a socket of type `kind` to a name. If the name is empty, this picks an unused abstract one, as
    /// Linux does.
    pub(super) fn bind(
        &self,
        socket: &Rc<T>,
        kind: i32,
        name: Vec<u8>,
        permissions: u32,
    ) -> Result<(Vec<u8>, Key)> {
        let is_free = |name: &Vec<u8>| self.find(kind, name).is_err();
        let mut made_up = (0..1 << 20).map(|number| format!("\0{number:05x}").into_bytes());
        let name = if name.is_empty() { made_up.find(is_free).unwrap_or(name) } else { name };
        let key = match self.paths_for(&name) {
            Some(paths) => {
                match paths.make_socket(&name, self.directory.apply_umask(permissions)) {
                    Err(Errno(libc::EEXIST)) => return Err(Errno(libc::EADDRINUSE)),
                    number => Key::Inode(number?),
                }
            }
            None => require(is_free(&name), libc::EADDRINUSE).map(|()| key_of(kind, &name))?,
        };
        self.names.0.borrow_mut().insert((self.host, key.clone()), Rc::downgrade(socket));
        Ok((name, key))
    }

    /// Returns how binding a socket that has a name fails. Linux looks at the path before the socket.
    pub(super) fn error_of_second_bind(&self, name: &[u8]) -> Failure {
        if self.paths_for(name).is_some_and(|paths| paths.exists(name)) {
            Errno(libc::EADDRINUSE)
        } else {
            INVALID
        }
    }

    /// Notes that a socket with this key has closed.
    pub(super) fn release(&self, socket: &Rc<T>, key: &Key) {
        let (mut names, place) = (self.names.0.borrow_mut(), (self.host, key.clone()));
        let is_own = names.get(&place).is_some_and(|it| it.as_ptr() == Rc::as_ptr(socket));
        if is_own && !matches!(key, Key::Path(_)) {
            names.remove(&place);
        }
    }

    /// Returns the socket that has this name, for a socket of type `kind`.
    pub(super) fn find(&self, kind: i32, name: &[u8]) -> Result<Rc<T>> {
        let inode = self.paths_for(name).map(|paths| paths.find_socket(name)).transpose()?;
        let key = inode.map_or_else(|| key_of(kind, name), Key::Inode);
        match self.names.0.borrow().get(&(self.host, key)) {
            None if inode.is_none() && !is_abstract(name) => Err(Errno(libc::ENOENT)),
            found => found.and_then(Weak::upgrade).ok_or(Errno(libc::ECONNREFUSED)),
        }
    }
}
