//! Copying files to and from a simulated disk, from outside its host.

use std::fs;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::Path;

use super::Disk;
use crate::api::paths::{bytes_of, path_from};
use crate::drive::{Drive, WHOLE_FILE};
use crate::errno::{Errno, Result};
use crate::tree::is_separator;
use crate::tree::{Body, Follow, LARGEST_FILE, NodeId, PAGE, ROOT, Scope, Tree};

/// Returns a function that adds the action and the path to an error's message.
fn about<E: Into<io::Error>>(action: &str, path: &Path) -> impl Fn(E) -> io::Error {
    move |error| {
        let error = error.into();
        io::Error::new(error.kind(), format!("could not {action} {}: {error}", path.display()))
    }
}

impl Drive {
    /// Creates a directory and its missing parents, and syncs the directory that holds each component.
    fn prepare_directory(&mut self, path: &[u8]) -> Result<NodeId> {
        self.make_directories(path, |tree, parent, _, _| tree.sync(parent, &Scope::All, u64::MAX))
    }

    /// Creates a directory and its missing parents. Only the new entries are made durable: other
    /// unsynced changes stay unsynced.
    pub fn provide_directory(&mut self, path: &[u8]) -> Result<NodeId> {
        self.make_directories(path, |tree, parent, name, is_new| {
            if is_new {
                tree.sync_entry(parent, name);
            }
        })
    }

    /// Creates a directory and its missing parents. `sync_component` is called with each component's
    /// parent, its name, and whether it has just been created.
    fn make_directories(
        &mut self,
        path: &[u8],
        sync_component: impl Fn(&mut Tree, NodeId, &[u8], bool),
    ) -> Result<NodeId> {
        self.set_time();
        let mut directory = ROOT;
        for name in path.split(is_separator).filter(|name| !name.is_empty()) {
            // An error is ignored here. If no directory can be at this name, `find` reports that below.
            let is_new = self.tree.make(directory, name, Body::directory(), 0o755).is_ok();
            sync_component(&mut self.tree, directory, name, is_new);
            directory = self.tree.find(directory, name, Follow::Always)?;
        }
        self.tree.find(directory, b".", Follow::Always)
    }

    /// Creates the parent directory of `path`, calls `place` to put something at `path`, and then syncs
    /// the parent.
    fn prepare<T>(&mut self, path: &[u8], place: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let parent = &path[..path.iter().rposition(is_separator).unwrap_or(0)];
        let directory = self.prepare_directory(parent)?;
        place(self).inspect(|_| self.tree.sync(directory, &Scope::All, u64::MAX))
    }

    /// Creates or truncates the file at a path.
    fn prepare_file(&mut self, path: &[u8]) -> Result<NodeId> {
        self.prepare(path, |drive| {
            let (id, _) = drive.tree.find_or_create(ROOT, path, Follow::Always, 0o644)?;
            drive.tree[id].contents()?;
            drive.resize(id, 0);
            Ok(id)
        })
    }

    /// Fills an empty file, and syncs it. Pages of zeros become holes.
    pub fn fill(&mut self, id: NodeId, mut from: impl Read) -> io::Result<()> {
        let (mut length, mut page) = (0, Vec::with_capacity(PAGE));
        while from.by_ref().take(PAGE as u64).read_to_end(&mut page)? > 0 {
            crate::errno::require(length < LARGEST_FILE, Errno::TooBig)?;
            if page.iter().any(|&byte| byte != 0) {
                self.write_at(id, length, &page);
                self.tree.sync(id, &Scope::All, u64::MAX);
            }
            length += page.drain(..).len() as u64;
        }
        self.resize(id, length);
        self.tree.sync(id, &Scope::All, u64::MAX);
        Ok(())
    }

    fn copy_in(&mut self, real: &Path, kind: fs::FileType, path: &Path) -> io::Result<()> {
        let (unreadable, at) = (about("read", real), bytes_of(path));
        let refused = about::<Errno>("create the simulated", path);
        if kind.is_dir() {
            self.prepare_directory(at).map_err(refused)?;
            let entries = fs::read_dir(real).and_then(Iterator::collect::<io::Result<Vec<_>>>);
            let mut entries = entries.map_err(&unreadable)?;
            // Inode numbers must not depend on the order in which the real file system lists entries.
            entries.sort_by_key(fs::DirEntry::file_name);
            entries.iter().try_for_each(|entry| {
                let kind = entry.file_type().map_err(&unreadable)?;
                self.copy_in(&entry.path(), kind, &path.join(entry.file_name()))
            })
        } else if kind.is_symlink() {
            let target = fs::read_link(real).map_err(unreadable)?;
            let link = |drive: &mut Self| {
                let _ = drive.tree.unlink(ROOT, at);
                drive.tree.make(ROOT, at, Body::symlink(bytes_of(&target))?, 0o777).map(drop)
            };
            self.prepare(at, link).map_err(refused)
        } else if kind.is_file() {
            let file = fs::File::open(real).map_err(&unreadable)?;
            let id = self.prepare_file(at).map_err(refused)?;
            self.fill(id, io::BufReader::new(file)).map_err(unreadable)
        } else {
            let problem = "it is not a regular file, directory or symbolic link";
            Err(unreadable(io::Error::new(io::ErrorKind::InvalidInput, problem)))
        }
    }

    fn copy_out(&self, id: NodeId, real: &Path) -> io::Result<()> {
        let unwritable = about::<io::Error>("write", real);
        match &self.tree[id].body {
            Body::File(contents) => {
                let mut file = fs::File::create_new(real).map_err(&unwritable)?;
                let write = |(offset, bytes)| {
                    file.seek(SeekFrom::Start(offset)).and_then(|_| file.write_all(bytes))
                };
                let written = contents.data().try_for_each(write);
                written.and_then(|()| file.set_len(contents.length())).map_err(unwritable)
            }
            Body::Directory(_) => {
                fs::create_dir(real).map_err(unwritable)?;
                let mut entries = self.tree.entries(id)?;
                entries.try_for_each(|(name, id)| {
                    self.copy_out(id, &real.join(path_from(name.to_vec())))
                })
            }
            #[cfg(unix)]
            Body::Symlink(target) => {
                std::os::unix::fs::symlink(path_from(target.to_vec()), real).map_err(unwritable)
            }
            _ => Ok(()),
        }
    }
}

impl Disk {
    /// Writes a file to the disk, creating any missing parent directories. The file and those
    /// directories are synced.
    #[track_caller]
    pub fn write(&self, path: impl AsRef<Path>, contents: impl AsRef<[u8]>) -> io::Result<()> {
        let (path, contents) = (path.as_ref(), contents.as_ref());
        self.0.with(|drive| {
            let id =
                drive.prepare_file(bytes_of(path)).map_err(about("create the simulated", path))?;
            drive.fill(id, contents)
        })
    }

    /// Returns a file's contents, as a program would read them now.
    #[track_caller]
    pub fn read(&self, path: impl AsRef<Path>) -> io::Result<Vec<u8>> {
        let path = path.as_ref();
        let read = |drive: &mut Drive| -> io::Result<_> {
            let id = drive.tree.find(ROOT, bytes_of(path), Follow::Always)?;
            drive.fold(id, &WHOLE_FILE);
            let (contents, mut bytes) = (drive.tree[id].contents()?, Vec::new());
            let length = contents.length().try_into().unwrap_or(usize::MAX);
            bytes.try_reserve_exact(length)?;
            bytes.resize(length, 0);
            contents.read(0, &mut bytes, false);
            Ok(bytes)
        };
        self.0.with(read).map_err(about("read the simulated", path))
    }

    /// Copies a real file, or a real directory with everything in it, to `path`, and syncs the copy.
    ///
    /// It replaces files that have the same names. Symbolic links inside a directory are copied as
    /// links. Permissions and times are not copied, so that a run does not depend on them.
    #[track_caller]
    pub fn copy_in(&self, real: impl AsRef<Path>, path: impl AsRef<Path>) -> io::Result<()> {
        let (real, path) = (real.as_ref(), path.as_ref());
        let kind = fs::metadata(real).map_err(about("read", real))?.file_type();
        self.0.with(|drive| drive.copy_in(real, kind, path))
    }

    /// Copies a file or a directory, such as `/`, to a real path that must not exist yet. The copy has
    /// the contents that a program would read now. Sockets and named pipes are left out.
    #[track_caller]
    pub fn copy_out(&self, path: impl AsRef<Path>, real: impl AsRef<Path>) -> io::Result<()> {
        let (path, real) = (path.as_ref(), real.as_ref());
        self.0.with(|drive| {
            drive.fold_all();
            let found = drive.tree.find(ROOT, bytes_of(path), Follow::Always);
            drive.copy_out(found.map_err(about("read the simulated", path))?, real)
        })
    }
}
