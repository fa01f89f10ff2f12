//! Calls for a kernel that resolves paths itself, one name at a time, because the disk is only one of the places
//! that its paths lead to.

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::rc::Rc;
use std::time::SystemTime;

use super::{New, OpenFile, Volume};
use crate::drive::{Cost, Drive};
use crate::errno::Result;
use crate::options::Options;
use crate::status::{Kind, Status};
use crate::tree::{Body, MAY_WRITE, NodeId, ROOT};

/// A file that a lookup has found. It may be used only until the next await: see [`Spot::hold`].
#[derive(Clone, Copy, Debug)]
pub struct Spot {
    /// The disk that the file is on.
    pub volume: Volume,
    id: NodeId,
    /// The file's type.
    pub kind: Kind,
    /// Its permissions.
    pub mode: u32,
}

impl Volume {
    fn spot(self, drive: &Drive, id: NodeId) -> Spot {
        Spot { volume: self, id, kind: drive.tree[id].kind(), mode: drive.tree[id].mode }
    }

    /// Returns the root directory.
    pub fn root(self) -> Spot {
        self.with(|drive| self.spot(drive, ROOT))
    }

    /// Opens a file anew, whether it has a name or not. With `O_TMPFILE`, it opens a new file in that directory.
    pub async fn reopen(self, file: &OpenFile, options: Options) -> Result<OpenFile> {
        let changes = options.creates || options.truncates || options.is_unnamed;
        let open = |drive: &mut Drive| {
            let mut id = self.node(drive, file)?;
            if changes {
                drive.try_change()?;
            }
            if options.is_unnamed {
                id = drive.tree.make_unnamed(id, options.mode, !options.is_exclusive)?;
            }
            let wants_directory = options.wants_directory && !options.is_unnamed;
            self.open_node(drive, id, Options { wants_directory, ..options }, options.is_unnamed)
        };
        self.run(if changes { Cost::Change } else { Cost::Look }, |drive| {
            self.with_rights(drive, open)
        })
        .await
    }

    /// `truncate`, of a file that need not be open for writing.
    pub async fn resize(self, file: &OpenFile, length: u64) -> Result<()> {
        let resize = |drive: &mut Drive| {
            let id = self.node(drive, file)?;
            drive.tree[id].contents()?;
            drive.tree.allow(id, MAY_WRITE)?;
            drive.truncate(id, length)
        };
        self.run(Cost::Change, |drive| self.with_rights(drive, resize)).await
    }

    /// `chown`. It sets the user and the group, where they are given. A crash never undoes it.
    pub async fn set_owner(self, file: &OpenFile, [user, group]: [Option<u32>; 2]) -> Result<()> {
        let set = |drive: &mut Drive| {
            let (id, time) = (self.node(drive, file)?, drive.tree.now.1);
            let node = &mut drive.tree[id];
            (node.owner, node.changed) = ([user.or(node.owner[0]), group.or(node.owner[1])], time);
            if !node.is_directory() {
                // Set-group-ID without the group's right to execute means something else, and stays.
                node.mode &= if node.mode & 0o010 == 0 { !0o4000 } else { !0o6000 };
            }
            Ok(())
        };
        self.change(set).await
    }
}

impl OpenFile {
    /// Returns the file that is open.
    pub fn spot(&self) -> Result<Spot> {
        self.volume
            .with(|drive| self.volume.node(drive, self).map(|id| self.volume.spot(drive, id)))
    }
}

impl Spot {
    /// Returns an entry of this directory. No permission is checked.
    pub fn entry(self, name: &[u8]) -> Option<Self> {
        self.volume.with(|drive| Some(self.volume.spot(drive, drive.tree.entry(self.id, name)?)))
    }

    /// Returns the target of a symbolic link.
    pub fn target(self) -> Option<Rc<[u8]>> {
        self.volume.with(|drive| match &drive.tree[self.id].body {
            Body::Symlink(target) => Some(target.clone()),
            _ => None,
        })
    }

    /// Returns the file's status, and the user and the group that `chown` has given it.
    pub fn status(self) -> (Status, [Option<u32>; 2]) {
        self.volume.with(|drive| (drive.tree[self.id].status(), drive.tree[self.id].owner))
    }

    /// Calls `work` with the file's extended attributes, by their names. A crash never undoes a change of them.
    pub fn with_extended<T>(self, work: impl FnOnce(&mut BTreeMap<Vec<u8>, Vec<u8>>) -> T) -> T {
        self.volume.with(|drive| work(&mut drive.tree[self.id].extended))
    }

    /// Returns the path that the file was last given, and whether that path still leads to it.
    pub fn path(self) -> (Rc<[u8]>, bool) {
        self.volume.with(|drive| drive.tree.last_path_of(self.id))
    }

    /// Opens the file as with `O_PATH`, so that it can be used after an await. It takes no simulated time.
    pub fn hold(self) -> OpenFile {
        let options = Options { is_path: true, ..Options::default() };
        self.volume.with(|drive| OpenFile::new(self.volume, drive, self.id, options))
    }

    /// Creates an entry in this directory durably, as if it had always existed. A regular file gets `contents`.
    pub fn provide(
        self,
        name: &[u8],
        new: New<'_>,
        modified: SystemTime,
        contents: impl Read,
    ) -> io::Result<Self> {
        let provide = |drive: &mut Drive| {
            let ((body, mode), parent) = (new.parts()?, &drive.tree[self.id]);
            let times = (parent.modified, parent.changed);
            drive.set_time();
            let id = drive.tree.make(self.id, name, body, mode)?;
            let filled = if let New::File(_) = new { drive.fill(id, contents) } else { Ok(()) };
            let node = &mut drive.tree[id];
            (node.accessed, node.modified, node.changed) = (modified, modified, modified);
            if filled.is_err() {
                drive.tree.unlink(self.id, name)?;
            }
            drive.tree.sync_entry(self.id, name);
            let parent = &mut drive.tree[self.id];
            (parent.modified, parent.changed) = times;
            filled.map(|()| self.volume.spot(drive, id))
        };
        self.volume.with(|drive| self.volume.privileged(true).with_rights(drive, provide))
    }
}
