//! Pipes. Writing to a pipe with no reader fails with `EPIPE` and sends no signal, as if `SIGPIPE` were
//! ignored, which it is in Rust programs.
//!
//! As in Linux, a pipe's capacity is a number of pages, and a page is free only once all of it has been read. So
//! how many bytes fit depends on the sizes of the writes.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::io::{IoSlice, IoSliceMut};
use std::rc::Rc;

use super::{
    ERR, Events, File, HUP, IN, Inode, LARGE_FILE, OUT, Object, Orphan, RDHUP, Received, Watchers,
    gather, scatter, total, when,
};
use crate::failure::{Result, require};
use crate::socket::address::Address;

const PAGE: usize = libc::PIPE_BUF;

/// The capacity of a new pipe, in pages.
const USUAL_PAGES: usize = 16;

/// The largest capacity in bytes that a process without capabilities may set: `fs.pipe-max-size`.
const LARGEST: u32 = 1 << 20;

/// A page that holds unread bytes.
struct Page {
    /// How many bytes have been written to it.
    filled: usize,
    unread: usize,
    /// Whether it was written with `O_DIRECT`. A read that reaches a packet ends there, and discards its rest.
    is_packet: bool,
}

#[derive(Default)]
struct Contents {
    bytes: VecDeque<u8>,
    /// How `bytes` is divided.
    pages: VecDeque<Page>,
}

impl Contents {
    fn read(&mut self, buffers: &mut [IoSliceMut<'_>]) -> usize {
        let (wanted, mut count, mut discarded) = (total(buffers), 0, 0);
        while let Some(page) = self.pages.front_mut().filter(|_| count < wanted) {
            let taken = page.unread.min(wanted - count);
            count += taken;
            page.unread -= taken;
            if page.is_packet {
                discarded = page.unread;
                self.pages.pop_front();
                break;
            }
            self.pages.pop_front_if(|page| page.unread == 0);
        }
        match self.bytes.as_slices().0.get(..count) {
            Some(bytes) => scatter(bytes, buffers),
            None => scatter(&self.bytes.make_contiguous()[..count], buffers),
        };
        self.bytes.drain(..count + discarded);
        count
    }

    /// Finds room for up to `length` bytes, and returns for how many.
    fn reserve(&mut self, length: usize, most_pages: usize, is_packet: bool) -> usize {
        let (odd, mut count) = (length % PAGE, 0);
        // The bytes beyond a whole number of pages join the last page only if all of them fit. That is why a
        // write of up to `PIPE_BUF` bytes is never split.
        if let Some(last) =
            self.pages.back_mut().filter(|it| !it.is_packet && it.filled + odd <= PAGE)
        {
            last.filled += odd;
            last.unread += odd;
            count = odd;
        }
        while count < length && self.pages.len() < most_pages {
            let filled = PAGE.min(length - count);
            self.pages.push_back(Page { filled, unread: filled, is_packet });
            count += filled;
        }
        count
    }
}

/// The open files that read a pipe, or those that write to it.
struct End {
    open: Cell<u32>,
    /// How many files have joined this end after the pipe was created.
    joins: Cell<u32>,
    /// The watchers of the file that `pipe` has created.
    watchers: Rc<Watchers>,
    /// The watchers of each file that has joined and is still open.
    joined: RefCell<Vec<Rc<Watchers>>>,
}

impl End {
    fn is_open(&self) -> bool {
        self.open.get() > 0
    }

    #[inline]
    fn notify(&self, events: Events) {
        self.watchers.notify(events);
        self.joined.borrow().iter().for_each(|watchers| watchers.notify(events));
    }

    fn notify_all(&self) {
        self.notify(IN | OUT | ERR | HUP | RDHUP);
    }
}

pub struct Pipe {
    contents: RefCell<Contents>,
    most_pages: Cell<usize>,
    reader: End,
    writer: End,
    inode: Inode,
    /// Whether a process ended with the pipe open. See [`Orphan::Silent`].
    is_abandoned: Cell<bool>,
}

/// One end of a pipe.
pub struct Half {
    pipe: Rc<Pipe>,
    is_reader: bool,
    /// Only a file that has joined its pipe can be a reader and a writer at once.
    is_writer: bool,
    /// The file's watchers, if it has joined its pipe.
    joined: Option<Rc<Watchers>>,
    /// The writing end's `joins`, if this reader found no writer. It is not hung up until one has come.
    early: Option<u32>,
    /// Whether this end has `O_DIRECT`, with which each write makes packets.
    pub is_direct: Cell<bool>,
}

/// Creates a pipe, and returns its read end and its write end. Of `flags`, `O_NONBLOCK` and `O_DIRECT` are used.
pub fn pipe(flags: i32) -> [Rc<File>; 2] {
    let pipe = Pipe::new(1);
    [true, false].map(|is_reader| {
        let is_direct = Cell::new(!is_reader && flags & libc::O_DIRECT != 0);
        let watchers = if is_reader { &pipe.reader } else { &pipe.writer }.watchers.clone();
        let half = Half {
            pipe: pipe.clone(),
            is_reader,
            is_writer: !is_reader,
            joined: None,
            early: None,
            is_direct,
        };
        File::with_watchers(flags, half, watchers)
    })
}

impl Pipe {
    /// Creates a pipe that has this many open files at each end.
    pub fn new(open: u32) -> Rc<Self> {
        let [reader, writer] = [(); 2].map(|()| End {
            open: Cell::new(open),
            joins: Cell::new(0),
            watchers: Watchers::new(),
            joined: RefCell::default(),
        });
        let ((contents, inode, is_abandoned), most_pages) =
            (Default::default(), Cell::new(USUAL_PAGES));
        Rc::new(Self { contents, most_pages, reader, writer, inode, is_abandoned })
    }

    /// Opens the pipe once more, as `open` does. For a named pipe, that waits for a file at the other end.
    #[cfg(target_arch = "x86_64")]
    pub async fn join(self: Rc<Self>, flags: i32, is_named: bool) -> Result<Rc<File>> {
        let (access, may_wait) = (flags & libc::O_ACCMODE, flags & libc::O_NONBLOCK == 0);
        let (is_reader, is_writer) = (access != libc::O_WRONLY, access != libc::O_RDONLY);
        require(access != libc::O_ACCMODE && flags & libc::O_DIRECT == 0, libc::EINVAL)?;
        let other = if is_reader { &self.writer } else { &self.reader };
        let (is_early, joins) =
            (is_named && is_reader != is_writer && !other.is_open(), other.joins.get());
        require(!is_early || is_reader || may_wait, libc::ENXIO)?;
        let (watchers, early) = (Watchers::new(), (is_early && is_reader).then_some(joins));
        let joined = Some(watchers.clone());
        let half = Half {
            pipe: self.clone(),
            is_reader,
            is_writer,
            joined,
            early,
            is_direct: Cell::new(false),
        };
        for (own, other) in half.ends() {
            own.open.update(|open| open + 1);
            own.joins.update(|joins| joins.wrapping_add(1));
            own.joined.borrow_mut().push(watchers.clone());
            other.joined.borrow().iter().for_each(|waiting| waiting.wake_threads());
        }
        let file = File::with_watchers(flags, half, watchers);
        if is_early && may_wait {
            let deadline = file.deadline(crate::socket::options::Direction::Receive, 0);
            file.retry(deadline, || require(other.joins.get() != joins, libc::EAGAIN)).await?;
        }
        Ok(file)
    }
}

impl Half {
    /// Returns each end that this file is at, with the other end.
    fn ends(&self) -> impl Iterator<Item = (&End, &End)> {
        let Pipe { reader, writer, .. } = &*self.pipe;
        [self.is_reader.then_some((reader, writer)), self.is_writer.then_some((writer, reader))]
            .into_iter()
            .flatten()
    }

    #[cfg(target_arch = "x86_64")]
    pub fn pipe(&self) -> Rc<Pipe> {
        self.pipe.clone()
    }

    fn pages(&self) -> usize {
        self.pipe.contents.borrow().pages.len()
    }

    fn is_full(&self) -> bool {
        self.pages() >= self.pipe.most_pages.get()
    }

    /// Returns how many bytes a write is sure to take. Fails as a write to a full pipe would, or one with no reader.
    pub fn room(&self) -> Result<usize> {
        require(self.pipe.reader.is_open(), libc::EPIPE)?;
        require(!self.is_full(), libc::EAGAIN).map(|()| self.capacity() - self.pages() * PAGE)
    }

    /// Returns up to `most` of the unread bytes, and leaves them. Fails with `EAGAIN` if a read would wait.
    pub fn peek(&self, most: usize) -> Result<Vec<u8>> {
        require(self.pages() > 0 || !self.pipe.writer.is_open(), libc::EAGAIN)?;
        Ok(self.pipe.contents.borrow().bytes.iter().take(most).copied().collect())
    }

    /// Discards the first `count` unread bytes, whatever packets they are in.
    pub fn skip(&self, mut count: usize) {
        let (was_full, mut contents) = (self.is_full(), self.pipe.contents.borrow_mut());
        contents.bytes.drain(..count);
        while let Some(page) = contents.pages.front_mut().filter(|_| count > 0) {
            let taken = page.unread.min(count);
            (page.unread, count) = (page.unread - taken, count - taken);
            contents.pages.pop_front_if(|page| page.unread == 0);
        }
        drop(contents);
        if was_full && !self.is_full() {
            self.pipe.writer.notify(OUT);
        }
    }

    /// Undoes a [`skip`](Self::skip) of these bytes.
    pub fn put_back(&self, bytes: &[u8]) {
        for piece in bytes.rchunks(PAGE) {
            let mut contents = self.pipe.contents.borrow_mut();
            piece.iter().rev().for_each(|&byte| contents.bytes.push_front(byte));
            contents.pages.push_front(Page { filled: PAGE, unread: piece.len(), is_packet: false });
            drop(contents);
            self.pipe.reader.notify(IN);
        }
    }

    /// Returns the capacity in bytes.
    pub fn capacity(&self) -> usize {
        self.pipe.most_pages.get() * PAGE
    }

    /// Sets the capacity to at least `bytes`, as `F_SETPIPE_SZ` does.
    pub fn set_capacity(&self, bytes: u32) -> Result<()> {
        require(bytes <= 1 << 31, libc::EINVAL)?;
        require(bytes <= LARGEST, libc::EPERM)?;
        let pages = (bytes as usize).div_ceil(PAGE).next_power_of_two();
        require(pages >= self.pages(), libc::EBUSY)?;
        self.pipe.most_pages.set(pages);
        self.pipe.writer.notify_all();
        Ok(())
    }
}

impl Object for Half {
    fn file_type(&self) -> u32 {
        libc::S_IFIFO
    }

    fn inode(&self) -> Option<&Inode> {
        Some(&self.pipe.inode)
    }

    fn readiness(&self) -> Events {
        let Pipe { reader, writer, .. } = &*self.pipe;
        let is_hung_up = !writer.is_open() && self.early != Some(writer.joins.get());
        when(self.is_reader, when(self.pages() > 0, IN) | when(is_hung_up, HUP))
            | when(self.is_writer, when(!self.is_full(), OUT) | when(!reader.is_open(), ERR))
    }

    fn read(&self, buffers: &mut [IoSliceMut<'_>], _: bool) -> Result<Received> {
        require(self.is_reader, libc::EBADF)?;
        let would_wait = self.pages() == 0 && self.pipe.writer.is_open() && total(buffers) > 0;
        require(!would_wait, libc::EAGAIN)?;
        let was_full = self.is_full();
        let count = self.pipe.contents.borrow_mut().read(buffers);
        if was_full && !self.is_full() {
            self.pipe.writer.notify(OUT);
        }
        Ok(count.into())
    }

    fn write(&self, buffers: &[IoSlice<'_>], _: Option<&Address>) -> Result<usize> {
        require(self.is_writer, libc::EBADF)?;
        let length @ 1.. = total(buffers) else { return Ok(0) };
        require(self.pipe.reader.is_open(), libc::EPIPE)?;
        let mut contents = self.pipe.contents.borrow_mut();
        let count = contents.reserve(length, self.pipe.most_pages.get(), self.is_direct.get());
        require(count > 0, libc::EAGAIN)?;
        contents.bytes.extend(&gather(buffers, count));
        drop(contents);
        self.pipe.reader.notify(IN);
        Ok(count)
    }

    fn unread(&self) -> Result<usize> {
        Ok(self.pipe.contents.borrow().bytes.len())
    }

    fn access(&self) -> i32 {
        let mode = match (self.is_reader, self.is_writer) {
            (true, true) => libc::O_RDWR,
            (true, false) => libc::O_RDONLY,
            (false, _) => libc::O_WRONLY,
        };
        let mode = if self.joined.is_some() { mode | LARGE_FILE } else { mode };
        mode | if self.is_direct.get() { libc::O_DIRECT } else { 0 }
    }

    fn abandon(&self) -> Orphan {
        self.pipe.is_abandoned.set(true);
        Orphan::Silent
    }
}

impl Drop for Half {
    fn drop(&mut self) {
        for (own, other) in self.ends().filter(|_| !self.pipe.is_abandoned.get()) {
            own.open.update(|open| open - 1);
            if let Some(watchers) = &self.joined {
                own.joined.borrow_mut().retain(|it| !Rc::ptr_eq(it, watchers));
            }
            if !own.is_open() {
                other.notify_all();
            }
        }
    }
}
