//! Collecting a process of an executable.
//!
//! gdb reads symbols from the program's file, and from each library in the dynamic loader's list. Those paths are
//! the host's, and may lead to a simulated disk or a mounted folder. So each file is linked or copied to where gdb
//! will look for it. The program's memory may hold anything, so every step of reading that list may fail.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;
use std::path::{Component, Path};

use twinclock_kernel::Memory;
use twinclock_kernel::executable::{Inspected, Mapped};

use super::core_file::Segment;
use super::picture::Picture;
use super::{PROGRAM, ROOT};

/// At most this many bytes of one mapping are saved.
const LONGEST: usize = 4 << 30;

/// Two ELF files are taken to be the same if this many bytes are. Those include the build id.
const HEAD: usize = 1024;

/// The most entries that are read of any list in the program's memory.
const MOST_ENTRIES: usize = 4096;

pub fn collect(process: &Inspected, folder: &Path) -> io::Result<Picture> {
    let (space, mappings, vector) =
        (process.space(), process.mappings(), process.auxiliary_vector());
    let files = Files { memory: &*space, mappings: &mappings };
    let entry = auxiliary(&vector, libc::AT_ENTRY).unwrap_or(0);
    if !files.provide(entry, &folder.join(PROGRAM))? {
        return Err(io::Error::other("the file of its program can no longer be read"));
    }
    let root = folder.join(ROOT);
    fs::create_dir(&root)?;
    for (path, address) in libraries(&*space, &vector) {
        let Ok(path) = Path::new(OsStr::from_bytes(&path)).strip_prefix("/") else { continue };
        if make_folders(&root, path)? && root.join(path).symlink_metadata().is_err() {
            // gdb names any library that it does not find.
            files.provide(address, &root.join(path))?;
        }
    }
    let readable = mappings.iter().filter(|it| it.protection() & libc::PROT_READ != 0);
    let segments = readable.map(|it| Segment {
        range: it.range().start..it.range().end.min(it.range().start + LONGEST),
        protection: it.protection(),
    });
    Ok(Picture {
        threads: process.threads(),
        command_line: process.command_line(),
        auxiliary_vector: vector,
        segments: segments.collect(),
        read: Box::new(move |address, buffer| space.copy_in(address, buffer).is_ok()),
    })
}

/// Creates the folders on the way to the file at `path`, and returns `false` if that way leaves `root`.
fn make_folders(root: &Path, path: &Path) -> io::Result<bool> {
    let mut place = root.to_owned();
    for component in path.parent().into_iter().flat_map(Path::components) {
        match component {
            Component::ParentDir if place == root => return Ok(false),
            Component::ParentDir => _ = place.pop(),
            other => place.push(other),
        }
        if place.is_symlink() || place.is_file() {
            return Ok(false);
        }
        fs::create_dir_all(&place)?;
    }
    Ok(path.file_name().is_some())
}

struct Files<'a> {
    memory: &'a dyn Memory,
    mappings: &'a [Mapped],
}

impl Files<'_> {
    /// Makes `to` a link to the file that is mapped at `address` if the machine has it, and else a copy. With a link,
    /// gdb also finds the separate debug information and the scripts of that file. Returns whether either was made.
    fn provide(&self, address: usize, to: &Path) -> io::Result<bool> {
        let Some(mapped) = self.mappings.iter().find(|it| it.range().contains(&address)) else {
            return Ok(false);
        };
        let name = mapped.name();
        let path = Path::new(OsStr::from_bytes(&name));
        if self.is_on_machine(&name, path) == Some(true) {
            return symlink(path, to).map(|()| true);
        }
        if mapped.read_file(0, 1).is_none() {
            return Ok(false);
        }
        let (mut copy, mut offset) = (File::create(to)?, 0);
        while let Some(piece) = mapped.read_file(offset, 1 << 20).filter(|it| !it.is_empty()) {
            copy.write_all(&piece)?;
            offset += piece.len() as u64;
        }
        Ok(true)
    }

    /// Returns whether the machine's file at `path` is the one that is mapped under `name`.
    fn is_on_machine(&self, name: &[u8], path: &Path) -> Option<bool> {
        let first = self.mappings.iter().find(|it| it.offset() == 0 && it.name() == name)?;
        let (mut mapped, mut real) = ([0; HEAD], [0; HEAD]);
        self.memory.copy_in(first.range().start, &mut mapped).ok()?;
        // The simulator's `/proc` is not gdb's.
        (path.is_absolute() && !path.starts_with("/proc") && path.is_file()).then_some(())?;
        File::open(path).ok()?.read_exact(&mut real).ok()?;
        Some(mapped == real)
    }
}

fn auxiliary(vector: &[u8], key: u64) -> Option<usize> {
    let pairs = vector.as_chunks::<8>().0.as_chunks::<2>().0;
    pairs.iter().find(|it| u64::from_le_bytes(it[0]) == key).map(|it| usize::from_le_bytes(it[1]))
}

fn words<const COUNT: usize>(memory: &dyn Memory, address: usize) -> Option<[usize; COUNT]> {
    let mut bytes = [[0; 8]; COUNT];
    memory.copy_in(address, bytes.as_flattened_mut()).ok()?;
    Some(bytes.map(usize::from_le_bytes))
}

/// Returns the path of each library, and an address in it.
fn libraries(memory: &dyn Memory, vector: &[u8]) -> Vec<(Vec<u8>, usize)> {
    // A `link_map` begins with the bias, the path, the dynamic section and the next entry.
    let first = first_link(memory, vector).and_then(|address| words::<4>(memory, address));
    let links = std::iter::successors(first, |&[.., next]| words(memory, next)).take(MOST_ENTRIES);
    let library = |[_, path, dynamic, _]: [usize; 4]| {
        Some((memory.copy_string_in(path).ok()?.into(), dynamic))
    };
    links.filter_map(library).collect()
}

/// Returns the address of the loader's first `link_map`, to which the program's `DT_DEBUG` leads.
fn first_link(memory: &dyn Memory, vector: &[u8]) -> Option<usize> {
    const DT_DEBUG: usize = 21;
    let (headers, count) = (auxiliary(vector, libc::AT_PHDR)?, auxiliary(vector, libc::AT_PHNUM)?);
    let address_of = |kind: u32| {
        let mut all = (0..count).map_while(|index| words::<3>(memory, headers + 56 * index));
        all.find(|it| it[0] as u32 == kind).map(|[.., address]| address)
    };
    let bias = headers.wrapping_sub(address_of(libc::PT_PHDR)?);
    let dynamic = bias.wrapping_add(address_of(libc::PT_DYNAMIC)?);
    let entries = (0..MOST_ENTRIES).map_while(|it| words(memory, dynamic.wrapping_add(16 * it)));
    let [_, debug] = entries.take_while(|&[tag, _]| tag != 0).find(|it| it[0] == DT_DEBUG)?;
    words(memory, debug).map(|[_version, first]| first)
}
