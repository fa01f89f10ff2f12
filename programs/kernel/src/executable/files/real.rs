//! Read-only access to the machine's files. No other file of this layer makes a real call.
//!
//! - A real path is a visible root followed by plain names, each of which was seen to be a folder. No real
//!   symbolic link is followed here: the resolver reads its target, and looks that up in what is visible.
//! - Only regular files, folders and symbolic links are visible, and only regular files are ever opened.
//! - A real call is slow, so what it has found is kept for the run, for all hosts.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::ffi::OsStr;
use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::PathBuf;
use std::rc::Rc;

use crate::executable::shortage;
use crate::failure::{Errno, Result, require};

/// The most real descriptors that are kept open.
const MOST_DESCRIPTORS: usize = 64;

/// Files are read and kept in blocks of this size.
const BLOCK: u64 = 32 << 10;

/// The most blocks that are kept, which is 64 MiB.
const MOST_BLOCKS: usize = 2048;

/// After this many lookups in one folder have failed, its listing answers the others. So the names that a program
/// makes up take no memory.
const MOST_MISSES: usize = 64;

/// Returns the inode number of the lower file at a path. It is above those of any disk, and below 2^53, so that
/// it is exact as a floating-point number.
pub fn number_at(path: &[u8]) -> u64 {
    // This is FNV-1a, whose results no release of a library can change.
    let step = |hash: u64, &byte: &u8| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
    let hash = path.iter().fold(0xcbf2_9ce4_8422_2325, step);
    1 << 52 | (hash ^ hash >> 52) & ((1 << 52) - 1)
}

/// A file's id, and the index of a block in that file.
type BlockKey = (u64, u64);

/// The descriptors and the contents that a run keeps. Both are dropped oldest first.
#[derive(Default)]
pub struct Cache {
    files_seen: Cell<u64>,
    descriptors: RefCell<VecDeque<(u64, Rc<fs::File>)>>,
    blocks: RefCell<BTreeMap<BlockKey, Rc<[u8]>>>,
    ages: RefCell<VecDeque<BlockKey>>,
}

/// Which of the files in a real folder are visible.
#[derive(Clone, Copy, PartialEq)]
pub enum Audience {
    /// Those that every user of the machine may read.
    Anyone,
    /// All of them.
    Simulator,
    /// The path is one file, and is opened through a link that the simulator has chosen: `/proc/self/exe`.
    Linked,
}

/// A regular file, a folder or a symbolic link of the machine.
pub struct Real {
    cache: Rc<Cache>,
    /// Its key in the cache. It depends on the order of lookups, so no program may see it.
    id: u64,
    path: PathBuf,
    /// The path at which it is visible.
    visible_at: Vec<u8>,
    audience: Audience,
    /// Its type and its permissions.
    pub mode: u32,
    pub length: u64,
    /// When a regular file was last changed, in seconds since 1970.
    pub modified: Option<u64>,
    pub target: Option<Rc<[u8]>>,
    entries: RefCell<BTreeMap<Vec<u8>, Option<Rc<Self>>>>,
    misses: Cell<usize>,
    /// The names in a folder, sorted.
    listing: OnceCell<Vec<Vec<u8>>>,
}

impl Real {
    /// Looks at a real path. If that is a symbolic link, it is not followed.
    pub fn new(
        cache: &Rc<Cache>,
        path: PathBuf,
        visible_at: Vec<u8>,
        audience: Audience,
    ) -> io::Result<Rc<Self>> {
        let found = if audience == Audience::Linked {
            fs::metadata(&path)
        } else {
            fs::symlink_metadata(&path)
        }?;
        let (public, target, length) = match found.mode() & libc::S_IFMT {
            libc::S_IFREG => (libc::S_IROTH, None, found.len()),
            libc::S_IFDIR => (libc::S_IROTH | libc::S_IXOTH, None, 4096),
            libc::S_IFLNK => {
                let target = fs::read_link(&path)?.into_os_string().into_vec();
                (0, Some(target[..].into()), target.len() as u64)
            }
            _ => {
                return Err(io::Error::new(
                    ErrorKind::InvalidInput,
                    "it is not a regular file or a folder",
                ));
            }
        };
        if audience == Audience::Anyone && found.mode() & public != public {
            return Err(ErrorKind::PermissionDenied.into());
        }
        Ok(Rc::new(Self {
            cache: cache.clone(),
            id: cache.files_seen.replace(cache.files_seen.get() + 1),
            path,
            visible_at,
            audience,
            mode: found.mode() & (libc::S_IFMT | libc::S_ISVTX | 0o777),
            length,
            modified: found.is_file().then(|| found.mtime().clamp(0, 1 << 40) as u64),
            target,
            entries: RefCell::default(),
            misses: Cell::new(0),
            listing: OnceCell::new(),
        }))
    }

    pub fn number(&self) -> u64 {
        number_at(&self.visible_at)
    }

    fn is_folder(&self) -> bool {
        self.mode & libc::S_IFMT == libc::S_IFDIR
    }

    /// Returns an entry of a folder, if it is visible.
    pub fn find(&self, name: &[u8]) -> Option<Rc<Self>> {
        if let Some(known) = self.entries.borrow().get(name) {
            return known.clone();
        }
        let is_plain = !matches!(name, b"" | b"." | b"..") && !name.contains(&b'/');
        let asks_listing = self.misses.get() >= MOST_MISSES || self.listing.get().is_some();
        let is_listed = || self.listing().binary_search_by(|it| it[..].cmp(name)).is_ok();
        if !is_plain || !self.is_folder() || asks_listing && !is_listed() {
            return None;
        }
        let (path, visible_at) =
            (self.path.join(OsStr::from_bytes(name)), [&self.visible_at[..], name].join(&b'/'));
        let found = Self::new(&self.cache, path, visible_at, self.audience).ok();
        self.misses.update(|misses| misses + usize::from(found.is_none()));
        self.entries.borrow_mut().insert(name.into(), found.clone());
        found
    }

    fn listing(&self) -> &[Vec<u8>] {
        self.listing.get_or_init(|| {
            let open = || fs::read_dir(&self.path).inspect_err(shortage::of_descriptors).ok();
            let entries = self.is_folder().then(open).flatten();
            let mut names = Vec::from_iter(
                entries.into_iter().flatten().flatten().map(|it| it.file_name().into_vec()),
            );
            names.sort_unstable();
            names
        })
    }

    /// Returns the names in a folder, sorted, with those that are not visible.
    pub fn names(&self) -> Vec<Vec<u8>> {
        self.listing().to_vec()
    }

    /// Returns a read-only descriptor of a regular file.
    pub fn descriptor(&self) -> Result<Rc<fs::File>> {
        require(self.mode & libc::S_IFMT == libc::S_IFREG, libc::ENODEV)?;
        let mut descriptors = self.cache.descriptors.borrow_mut();
        if let Some((_, file)) = descriptors.iter().find(|(id, _)| *id == self.id) {
            return Ok(file.clone());
        }
        if descriptors.len() == MOST_DESCRIPTORS {
            descriptors.pop_front();
        }
        // The flags matter only if the file has been replaced since it was looked at.
        let flags = if self.audience == Audience::Linked { 0 } else { libc::O_NOFOLLOW }
            | libc::O_NONBLOCK
            | libc::O_NOCTTY;
        let file = fs::File::options().read(true).custom_flags(flags).open(&self.path);
        let file = Rc::new(file.inspect_err(shortage::of_descriptors)?);
        descriptors.push_back((self.id, file.clone()));
        Ok(file)
    }

    fn block(&self, index: u64) -> Result<Rc<[u8]>> {
        let (Cache { blocks, ages, .. }, key) = (&*self.cache, (self.id, index));
        if let Some(block) = blocks.borrow().get(&key) {
            return Ok(block.clone());
        }
        let mut bytes = vec![0; BLOCK.min(self.length - index * BLOCK) as usize];
        self.descriptor()?
            .read_exact_at(&mut bytes, index * BLOCK)
            .map_err(|_| Errno(libc::EIO))?;
        let (mut blocks, mut ages) = (blocks.borrow_mut(), ages.borrow_mut());
        ages.push_back(key);
        if ages.len() > MOST_BLOCKS {
            ages.pop_front().map(|oldest| blocks.remove(&oldest));
        }
        Ok(blocks.entry(key).or_insert(bytes.into()).clone())
    }

    /// Fills `buffer` from a regular file as far as the file reaches, and returns how far that is.
    pub fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let (count, mut done) =
            (self.length.saturating_sub(offset).min(buffer.len() as u64) as usize, 0);
        while done < count {
            let at = offset + done as u64;
            let block = self.block(at / BLOCK)?;
            let rest = &block[(at % BLOCK) as usize..];
            let piece = rest.len().min(count - done);
            buffer[done..][..piece].copy_from_slice(&rest[..piece]);
            done += piece;
        }
        Ok(count)
    }
}
