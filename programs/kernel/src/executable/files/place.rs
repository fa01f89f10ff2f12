//! What the disk and the lower layer have at one path.
//!
//! - A [`Place`] has at least one of the two. It has both only if both are folders, which then merge.
//! - It holds a [`Spot`] of the disk, so it must not be used after an await.
//! - No file of the lower layer ever changes. [`Place::on_disk`] makes a copy on the disk, which hides it.

use std::io;
use std::rc::Rc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use twinclock_fs::seam::{Kind, New, Spot, Status, Volume};

use super::layout::{self, SEALED_FOLDERS, SHARED_MEMORY};
use super::lower_file::{LowerFile, Origin};
use super::node::{Node, Viewer};
use super::real::number_at;
use crate::disk::file::DiskFile;
use crate::disk::records::{self, Description};
use crate::failure::{Errno, Result, require};
use crate::file::File;

/// The time of every lower folder, link and generated file: the start of the year 2000.
const FIXED_TIME: u64 = 946_684_800;

/// The largest lower file that is copied to the disk in order to be changed.
const LARGEST_COPY: u64 = 256 << 20;

/// The file systems that a program can tell apart. Each one's number is its minor device number.
#[derive(Clone, Copy, PartialEq)]
pub enum FileSystem {
    /// The disk, with the lower layer beneath it.
    Root = 1,
    Memory,
    Dev,
    Proc,
    Sys,
    /// Pipes, sockets and the like.
    Unnamed,
}

#[derive(Clone)]
pub struct Place {
    /// The absolute path, with no links or dots. It is empty for the root, and for a file of a disk that was reached
    /// through a descriptor, unless that is a folder which still has its name.
    pub path: Vec<u8>,
    pub disk: Option<Spot>,
    pub lower: Option<Node>,
}

/// What a path or a descriptor leads to.
pub enum Found {
    Place(Place),
    /// A pipe, a socket or the like.
    Unnamed(Rc<File>),
}

fn lower_time(node: &Node) -> SystemTime {
    let real = if let Node::Real(real) = node { real.modified } else { None };
    UNIX_EPOCH + Duration::from_secs(real.unwrap_or(FIXED_TIME))
}

/// Returns the inode number of the lower node at `path`.
fn lower_number(path: &[u8], node: &Node) -> u64 {
    if let Node::Real(real) = node { real.number() } else { number_at(path) }
}

/// Returns the name at the start of an absolute path.
fn first_name(path: &[u8]) -> &[u8] {
    path.split(|&it| it == b'/').nth(1).unwrap_or_default()
}

impl Place {
    pub fn root(viewer: Viewer<'_>) -> Self {
        Self {
            path: Vec::new(),
            disk: Some(Volume::for_executable().root()),
            lower: Some(layout::root(viewer)),
        }
    }

    /// Returns the place at a path that has no links or dots. No permission is checked.
    pub fn at(viewer: Viewer<'_>, path: &[u8]) -> Result<Self> {
        let mut names = path.split(|&it| it == b'/').filter(|name| !name.is_empty());
        names
            .try_fold(Self::root(viewer), |folder, name| folder.entry(viewer, name))
            .ok_or(Errno(libc::ENOENT))
    }

    /// Returns an entry of this folder. No permission is checked, and no link is followed.
    pub fn entry(&self, viewer: Viewer<'_>, name: &[u8]) -> Option<Self> {
        let path = [&self.path[..], name].join(&b'/');
        let mut lower = self.lower.as_ref().and_then(|it| it.find(viewer, name));
        let disk = match self.disk {
            None if path == SHARED_MEMORY => shared_memory(),
            _ if self.is_root() && SEALED_FOLDERS.iter().any(|it| it.as_bytes() == name) => None,
            folder => folder.and_then(|it| it.entry(name)),
        };
        if let Some(spot) = disk {
            // Where `/bin` is a link to `/usr/bin`, a folder `/bin` on the disk must not hide every program.
            if spot.kind == Kind::Directory
                && lower.as_ref().is_some_and(|it| it.target().is_some())
            {
                lower = layout::without_links(viewer, &layout::root(viewer), &path, true).1;
            }
            lower = lower.filter(|it| spot.kind == Kind::Directory && it.is_folder());
        }
        (disk.is_some() || lower.is_some()).then_some(Self { path, disk, lower })
    }

    fn is_root(&self) -> bool {
        self.path.is_empty() && self.lower.is_some()
    }

    /// Returns whether this is a folder that has been removed.
    pub fn is_removed(&self) -> bool {
        self.path.is_empty() && self.lower.is_none()
    }

    pub fn parent(&self, viewer: Viewer<'_>) -> Result<Self> {
        // A removed folder leads to the folder that has the path of its last parent.
        let last = self.disk.filter(|_| self.is_removed()).map(|spot| spot.path().0);
        let path = last.as_deref().unwrap_or(&self.path);
        let parent =
            Self::at(viewer, &path[..path.iter().rposition(|&it| it == b'/').unwrap_or(0)])?;
        require(parent.is_folder(), libc::ENOENT).map(|()| parent)
    }

    pub fn kind(&self) -> Kind {
        match (self.disk, self.lower.as_ref().map(Node::file_type)) {
            (Some(spot), _) => spot.kind,
            (_, Some(libc::S_IFDIR)) => Kind::Directory,
            (_, Some(libc::S_IFREG)) => Kind::File,
            (_, Some(libc::S_IFLNK)) => Kind::Symlink,
            _ => Kind::Other,
        }
    }

    pub fn is_folder(&self) -> bool {
        self.kind() == Kind::Directory
    }

    pub fn file_system(&self) -> FileSystem {
        match (self.disk, first_name(&self.path)) {
            (Some(spot), _) if spot.volume.is_in_memory() => FileSystem::Memory,
            (None, b"dev") => FileSystem::Dev,
            (None, b"proc") => FileSystem::Proc,
            (None, b"sys") => FileSystem::Sys,
            _ => FileSystem::Root,
        }
    }

    /// Returns whether this is in `/dev`, `/proc` or `/sys`, where nothing can be created or changed.
    pub fn is_sealed(&self) -> bool {
        self.disk.is_none() && self.file_system() != FileSystem::Root
    }

    fn permissions(&self) -> u32 {
        match (self.disk, &self.lower) {
            (None, Some(node @ (Node::Folder(_) | Node::Text(_)))) if self.is_sealed() => {
                node.permissions() & 0o555
            }
            (None, Some(node)) => node.permissions(),
            (disk, _) => disk.map_or(0, |spot| spot.mode),
        }
    }

    /// Fails with `EACCES` unless the viewer has these permissions, given as for `access`. The viewer counts as the
    /// owner of every file.
    pub fn allow(&self, viewer: Viewer<'_>, wanted: i32) -> Result<()> {
        let (mode, wanted) = (self.permissions(), wanted as u32);
        // Even the superuser may run only a file that somebody may run.
        let is_overridden =
            || viewer.is_superuser() && (wanted & 1 == 0 || self.is_folder() || mode & 0o111 != 0);
        require(wanted & !(mode >> 6) == 0 || is_overridden(), libc::EACCES)
    }

    /// Returns the target of a symbolic link.
    pub fn target(&self, viewer: Viewer<'_>) -> Option<Rc<[u8]>> {
        match (self.disk, &self.lower) {
            (Some(spot), _) => (spot.kind == Kind::Symlink).then(|| spot.target()).flatten(),
            (_, Some(Node::Open(file))) => Some(describe_link(viewer, file).into()),
            (_, lower) => lower.as_ref()?.target(),
        }
    }

    /// Returns the inode number. A merged folder keeps its lower one, so that a copy does not change it.
    pub fn number(&self) -> u64 {
        match (&self.lower, self.disk) {
            (Some(node), _) => lower_number(&self.path, node),
            (None, disk) => disk.map_or(0, |spot| spot.status().0.number),
        }
    }

    pub fn describe(&self, viewer: Viewer<'_>) -> Description {
        let (own, device) = (viewer.owner(), self.file_system() as u32);
        let (mut status, [user, group]) = match (self.disk, &self.lower) {
            (Some(spot), _) => spot.status(),
            (None, lower) => {
                let node = lower.as_ref().expect("a place is in one of the layers");
                let is_of_process =
                    self.path.strip_prefix(b"/proc/").is_some_and(|it| it[0].is_ascii_digit());
                let is_roots =
                    self.is_sealed() && !is_of_process && !self.path.starts_with(b"/dev/pts/");
                (self.lower_status(viewer, node), [is_roots.then_some(0); 2])
            }
        };
        let mut special = (0, 0);
        if let Some(node) = &self.lower {
            // A count of 1 tells programs such as `find` that it says nothing about subfolders.
            (status.number, status.links) = (self.number(), 1);
            special = if let Node::Special { device, .. } = node { *device } else { special };
        }
        Description {
            status,
            device,
            owner: (user.unwrap_or(own.0), group.unwrap_or(own.1)),
            special,
        }
    }

    fn lower_status(&self, viewer: Viewer<'_>, node: &Node) -> Status {
        let length = match node {
            Node::Real(real) => real.length,
            Node::Link(target) => target.len() as u64,
            Node::Open(_) => 64,
            Node::Text(generate) if !self.is_sealed() => {
                generate(viewer).map_or(0, |it| it.len() as u64)
            }
            Node::Folder(_) if !self.is_sealed() => 4096,
            _ => 0,
        };
        let (kind, time) = (self.kind(), Some(lower_time(node)));
        Status {
            kind,
            number: 0,
            mode: self.permissions() | if kind == Kind::Other { node.file_type() } else { 0 },
            links: 1,
            length,
            allocated: if kind == Kind::File { length.next_multiple_of(4096) } else { 0 },
            accessed: time,
            modified: time,
            changed: time,
            created: time,
        }
    }

    /// Returns this file on the disk. If only the lower layer has it, it is first copied there, with the folders
    /// above it. That takes no simulated time and is durable, as if the disk had always had them.
    pub fn on_disk(&self, viewer: Viewer<'_>) -> Result<Spot> {
        if let Some(spot) = self.disk {
            return Ok(spot);
        }
        require(!self.is_sealed(), libc::EACCES)?;
        let mut place = Self::root(viewer);
        for name in self.path.split(|&it| it == b'/').skip(1) {
            let folder = place.disk.ok_or(Errno(libc::EACCES))?;
            place = place.entry(viewer, name).ok_or(Errno(libc::ENOENT))?;
            if let (None, Some(node)) = (place.disk, &place.lower) {
                place.disk = Some(copy(viewer, node, folder, name)?);
            }
        }
        place.disk.ok_or(Errno(libc::ENOENT))
    }
}

/// Copies a node of the lower layer into a folder of the disk. A folder's entries are not copied.
fn copy(viewer: Viewer<'_>, node: &Node, folder: Spot, name: &[u8]) -> Result<Spot> {
    let (target, contents) = (node.target(), LowerFile::new(viewer, node.clone(), libc::O_RDONLY)?);
    let new = match &target {
        Some(target) => New::Symlink(target),
        None if node.is_folder() => New::Directory(node.permissions()),
        None => {
            let (used, capacity) = folder.volume.usage();
            require(contents.length() <= LARGEST_COPY, libc::EFBIG)?;
            require(capacity.is_none_or(|it| used + contents.length() <= it), libc::ENOSPC)?;
            New::File(node.permissions())
        }
    };
    Ok(folder.provide(name, new, lower_time(node), contents)?)
}

/// Returns the folder `/dev/shm`. It has the same path in the host's memory as a program sees.
fn shared_memory() -> Option<Spot> {
    let time = UNIX_EPOCH + Duration::from_secs(FIXED_TIME);
    [b"dev", b"shm"].into_iter().try_fold(Volume::in_memory().root(), |folder, name| {
        folder
            .entry(name)
            .or_else(|| folder.provide(name, New::Directory(0o1777), time, io::empty()).ok())
    })
}

/// Returns the file of a disk that `file` was opened from, if there is one.
fn spot_of(file: &File) -> Result<Option<Spot>> {
    Ok(match (file.downcast::<Rc<DiskFile>>(), Origin::of(file)) {
        (Ok(stored), _) => Some(stored.open.spot()?),
        (_, Some(Origin::Fifo(open))) => Some(open.spot()?),
        _ => None,
    })
}

impl Found {
    /// Returns what an open file was opened from.
    pub fn of(viewer: Viewer<'_>, file: &Rc<File>) -> Result<Self> {
        Ok(Self::Place(match (spot_of(file)?, Origin::of(file)) {
            (Some(spot), _) => {
                let path = (spot.kind == Kind::Directory)
                    .then(|| spot.path())
                    .filter(|(_, is_named)| *is_named);
                let named = path.and_then(|(path, _)| Place::at(viewer, &path).ok());
                named.unwrap_or(Place { path: Vec::new(), disk: Some(spot), lower: None })
            }
            (None, Some(Origin::Lower(path, node))) => {
                // The disk may have got a folder at this path since then.
                let merged = node.is_folder().then(|| Place::at(viewer, path).ok()).flatten();
                let lower = || Place { path: path.clone(), disk: None, lower: Some(node.clone()) };
                merged.filter(Place::is_folder).unwrap_or_else(lower)
            }
            (None, _) => return Ok(Self::Unnamed(file.clone())),
        }))
    }

    /// Returns the place. For a file that has none, it fails with `errno`.
    pub fn place(self, errno: i32) -> Result<Place> {
        if let Self::Place(place) = self { Ok(place) } else { Err(Errno(errno)) }
    }

    pub fn describe(&self, viewer: Viewer<'_>) -> Description {
        match self {
            Self::Place(place) => place.describe(viewer),
            Self::Unnamed(file) => {
                let status = records::status_of_open(file, || viewer.process.kernel.next_inode());
                Description {
                    status,
                    device: FileSystem::Unnamed as u32,
                    owner: viewer.owner(),
                    special: (0, 0),
                }
            }
        }
    }
}

/// Returns the path of an open file, as `/proc/self/maps` shows it. It is empty if the file never had one.
pub fn path_of(file: &File) -> Vec<u8> {
    match (spot_of(file).ok().flatten().map(Spot::path), Origin::of(file)) {
        (Some((path, true)), _) => path.to_vec(),
        (Some((path, false)), _) => [&path[..], b" (deleted)"].concat(),
        (None, Some(Origin::Lower(path, _))) => path.clone(),
        (None, _) => Vec::new(),
    }
}

/// Returns what `readlink` gives for a link to an open file.
fn describe_link(viewer: Viewer<'_>, file: &File) -> Vec<u8> {
    use crate::file::{epoll::Epoll, eventfd::Counter, timer::Timer};
    let number = || records::status_of_open(file, || viewer.process.kernel.next_inode()).number;
    match (path_of(file), file.object().file_type()) {
        (path, _) if !path.is_empty() => path,
        (_, libc::S_IFIFO) => format!("pipe:[{}]", number()).into(),
        (_, libc::S_IFSOCK) => format!("socket:[{}]", number()).into(),
        (_, libc::S_IFCHR) if matches!(file.downcast(), Ok(crate::file::device::Device::Null)) => {
            b"/dev/null".into()
        }
        (_, libc::S_IFCHR) => b"/dev/console".into(),
        _ if file.downcast::<Epoll>().is_ok() => b"anon_inode:[eventpoll]".into(),
        _ if file.downcast::<Counter>().is_ok() => b"anon_inode:[eventfd]".into(),
        _ if file.downcast::<Timer>().is_ok() => b"anon_inode:[timerfd]".into(),
        _ => b"anon_inode:[unknown]".into(),
    }
}
