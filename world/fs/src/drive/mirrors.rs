//! Files that programs have mapped into their memory.
//!
//! A program cannot map the tree's pages. So from a file's first mapping until it is last closed, a *mirror* holds a
//! second copy of it, which programs do map.
//!
//! - Every change to the file is made to its mirror at once.
//! - A store through a mapping changes only the mirror. It is *folded* into the file, as an ordinary unsynced write of
//!   its page, before anything can depend on it: a read, a sync, a crash or the last close.
//! - Folding finds those stores by comparing. It looks only at pages that have been mapped for writing.

use std::any::Any;
use std::ops::Range;
use std::rc::Rc;

use rangemap::RangeSet;

use super::{Drive, Handle};
use crate::errno::Result;
use crate::tree::{Contents, LARGEST_FILE, NodeId, PAGE};

const PAGE_BYTES: u64 = PAGE as u64;

/// The most bytes that are copied at a time.
const PIECE: usize = 1 << 20;

/// All the bytes of any file.
pub const WHOLE_FILE: Range<u64> = 0..LARGEST_FILE;

/// A copy of a file that programs can map. It starts out empty.
pub trait Mirror: Any {
    /// Writes bytes, which may make it longer.
    fn write(&self, offset: u64, bytes: &[u8]);

    /// Sets a range to zeros, and keeps its length.
    fn zero(&self, bytes: Range<u64>);

    /// Sets its length.
    fn resize(&self, length: u64);

    /// Calls `visit` with consecutive pieces of a range and their offsets, and may leave out pages of zeros. The range
    /// and each piece start at a page. The range ends at a page or at the mirror's end.
    fn read(&self, bytes: Range<u64>, visit: &mut dyn FnMut(u64, &[u8]));
}

pub struct Mirrored {
    mirror: Rc<dyn Mirror>,
    /// The pages that have been mapped for writing.
    writable: RangeSet<u64>,
}

/// Consecutive bytes of a file, at most [`PIECE`] of them, with their offset.
type Run = (u64, Vec<u8>);

/// Adds a page to the last run if it follows that, and otherwise starts a run.
fn add_page(runs: &mut Vec<Run>, offset: u64, page: &[u8]) {
    match runs.last_mut() {
        Some((start, bytes)) if *start + bytes.len() as u64 == offset && bytes.len() < PIECE => {
            bytes.extend_from_slice(page);
        }
        _ => runs.push((offset, page.to_vec())),
    }
}

/// Adds the pages in `bytes` whose contents differ in the mirror to `runs`.
fn find_stores(contents: &Contents, mirror: &dyn Mirror, bytes: Range<u64>, runs: &mut Vec<Run>) {
    let mut compare = |offset: u64, new: &[u8]| {
        if contents.page(offset / PAGE_BYTES)[..new.len()] != *new {
            add_page(runs, offset, new);
        }
    };
    let mut next = bytes.start;
    let mut visit = |offset: u64, piece: &[u8]| {
        // The mirror has only zeros in what it has left out.
        while let Some(data) = contents.seek(next, false).filter(|&data| data < offset) {
            compare(data, &[0; PAGE][..PAGE_BYTES.min(offset - data) as usize]);
            next = data + PAGE_BYTES;
        }
        (offset..).step_by(PAGE).zip(piece.chunks(PAGE)).for_each(|(at, page)| compare(at, page));
        next = offset + piece.len() as u64;
    };
    mirror.read(bytes.clone(), &mut visit);
    visit(bytes.end, &[]);
}

impl Drive {
    /// Returns the mirror of an open regular file. If it has none, this fills one from `make`.
    pub fn mirror<E: From<crate::errno::Errno>>(
        &mut self,
        handle: Handle,
        make: impl FnOnce() -> std::result::Result<Rc<dyn Mirror>, E>,
    ) -> std::result::Result<Rc<dyn Mirror>, E> {
        let node = self.usable(handle)?.node;
        if let Some(mirrored) = self.mirrors.get(&node) {
            return Ok(mirrored.mirror.clone());
        }
        let (contents, mirror, mut runs) = (self.tree[node].contents()?, make()?, Vec::new());
        mirror.resize(contents.length());
        for (offset, page) in contents.data() {
            add_page(&mut runs, offset, page);
            runs.drain(..runs.len() - 1).for_each(|(start, bytes)| mirror.write(start, &bytes));
        }
        runs.iter().for_each(|(start, bytes)| mirror.write(*start, bytes));
        self.mirrors.insert(node, Mirrored { mirror: mirror.clone(), writable: RangeSet::new() });
        Ok(mirror)
    }

    /// Records that programs may change these bytes in the file's mirror.
    pub fn allow_stores(&mut self, handle: Handle, bytes: Range<u64>) -> Result<()> {
        let node = self.usable(handle)?.node;
        if let Some(mirrored) = self.mirrors.get_mut(&node).filter(|_| !bytes.is_empty()) {
            mirrored.writable.insert(bytes.start / PAGE_BYTES..bytes.end.div_ceil(PAGE_BYTES));
        }
        Ok(())
    }

    /// Returns a file's mirror, if it has one.
    #[inline]
    pub(super) fn mirror_of(&self, node: NodeId) -> Option<&dyn Mirror> {
        self.mirrors.get(&node).map(|it| &*it.mirror)
    }

    /// Call this before a file grows to `length`. A program may have stored to the last page past the file's end, and
    /// those bytes must not become part of the file.
    #[inline]
    pub(super) fn clear_mirrors_tail(&self, node: NodeId, length: u64) {
        let Some(Mirrored { mirror, writable }) = self.mirrors.get(&node) else { return };
        let end = self.tree[node].status().length;
        let tail = end..end.next_multiple_of(PAGE_BYTES).min(length);
        if !tail.is_empty() && writable.contains(&(end / PAGE_BYTES)) {
            mirror.write(end, &[0; PAGE][..(tail.end - end) as usize]);
        }
    }

    /// Makes the stores to the pages that `bytes` touches part of the file.
    #[inline]
    pub fn fold(&mut self, node: NodeId, bytes: &Range<u64>) {
        if !self.mirrors.is_empty() && !bytes.is_empty() {
            self.fold_mirror(node, bytes);
        }
    }

    #[cold]
    fn fold_mirror(&mut self, node: NodeId, bytes: &Range<u64>) {
        let (Some(it), Ok(contents)) = (self.mirrors.get(&node), self.tree[node].contents()) else {
            return;
        };
        let (pages, mut runs) =
            (bytes.start / PAGE_BYTES..bytes.end.div_ceil(PAGE_BYTES), Vec::new());
        for writable in it.writable.overlapping(&pages) {
            let end = writable.end.min(pages.end).saturating_mul(PAGE_BYTES).min(contents.length());
            let bytes = writable.start.max(pages.start) * PAGE_BYTES..end;
            if !bytes.is_empty() {
                find_stores(contents, &*it.mirror, bytes, &mut runs);
            }
        }
        for (offset, bytes) in runs {
            self.set_time();
            self.write_to_tree(node, offset, &bytes);
        }
    }

    /// Like [`fold`](Self::fold), for an open file. It does nothing if the handle is stale.
    #[inline]
    pub fn fold_open(&mut self, handle: Handle, bytes: &Range<u64>) {
        if !self.mirrors.is_empty()
            && let Ok(file) = self.usable(handle)
        {
            self.fold(file.node, bytes);
        }
    }

    pub fn fold_all(&mut self) {
        Vec::from_iter(self.mirrors.keys().copied())
            .into_iter()
            .for_each(|it| self.fold(it, &WHOLE_FILE));
    }

    /// Ends one use of a node by an open file. After the last, nothing maps the file any more.
    #[inline]
    pub(super) fn close_node(&mut self, node: NodeId) {
        if self.mirror_of(node).is_some() && self.tree[node].opens == 1 {
            // A crash may give a file its name back, but then it may also lose these stores.
            if self.tree[node].status().links > 0 {
                self.fold(node, &WHOLE_FILE);
            }
            self.mirrors.remove(&node);
        }
        self.tree.close(node);
    }
}
