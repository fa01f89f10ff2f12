//! A station, as the kernel's [`Space`].
//!
//! Every address that the kernel passes is checked to be one that programs may use. So whatever a program asks for,
//! no call here reaches the stub or the simulator's memory. The program's memory is only ever copied.

use std::cell::Cell;
use std::ffi::CString;
use std::io::{IoSlice, IoSliceMut};
use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::rc::Rc;

use libc::{EFAULT, ENOMEM};
use twinclock_kernel::platform::{Context, PROGRAM_ADDRESSES, RESERVED_ADDRESSES, Space, Trap};
use twinclock_kernel::{Errno, Memory, Result, Span, require};

use super::station::Station;
use super::stub::{PAGE, Routine};
use crate::watchdog;

/// The most bytes that one call moves, as in Linux.
const MOST_MOVED: usize = 0x7fff_f000;

/// The size of the longest string, with its null. It is Linux's limit on one argument of `execve`.
const LONGEST_STRING: usize = 32 * PAGE;

/// The most bytes of [`SPARE`] that are kept between calls.
const MOST_SPARE: usize = 1 << 20;

thread_local! {
    /// The buffer through which bytes are lent.
    static SPARE: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

/// Returns whether a program may use all of the `length` bytes at `address`.
#[inline]
fn is_for_programs(address: usize, length: usize) -> bool {
    let end = address.saturating_add(length);
    (PROGRAM_ADDRESSES.start <= address && end <= RESERVED_ADDRESSES.start)
        || (RESERVED_ADDRESSES.end <= address && end <= PROGRAM_ADDRESSES.end)
}

/// Returns whether a program may use any address of `range`.
pub fn overlaps_programs(range: &Range<usize>) -> bool {
    range.start < RESERVED_ADDRESSES.start
        || (range.start < PROGRAM_ADDRESSES.end && range.end > RESERVED_ADDRESSES.end)
}

/// Returns the address and the length of a range that programs may use.
fn checked(range: Range<usize>) -> Result<[usize; 2]> {
    require(is_for_programs(range.start, range.len()), ENOMEM).map(|()| [range.start, range.len()])
}

/// Calls `work` with a buffer, which may hold bytes of an earlier call.
#[inline]
fn with_spare<R>(work: impl FnOnce(&mut Vec<u8>) -> R) -> R {
    let mut spare = SPARE.take();
    let result = work(&mut spare);
    if spare.len() <= MOST_SPARE {
        SPARE.set(spare);
    }
    result
}

/// Returns the length of each span, once the whole has been cut to [`MOST_MOVED`].
#[inline]
fn lengths(spans: &[Span]) -> impl Iterator<Item = usize> {
    spans.iter().scan(MOST_MOVED, |room, span| {
        let length = span.length.min(*room);
        *room -= length;
        Some(length)
    })
}

impl Memory for Station {
    #[inline]
    fn copy_in(&self, address: usize, to: &mut [u8]) -> Result<()> {
        require(is_for_programs(address, to.len()), EFAULT)?;
        // SAFETY: the range has been checked.
        unsafe { self.read(address, to) }
    }

    #[inline]
    fn copy_out(&self, address: usize, from: &[u8]) -> Result<()> {
        require(is_for_programs(address, from.len()), EFAULT)?;
        // SAFETY: the range has been checked.
        unsafe { self.write(address, from) }
    }

    fn copy_string_in(&self, address: usize) -> Result<CString> {
        let (mut text, mut piece) = (Vec::new(), [0; 256]);
        while text.len() < LONGEST_STRING {
            // The page after the string may not be mapped.
            let next = address.wrapping_add(text.len());
            let piece = &mut piece[..256.min(PAGE - next % PAGE)];
            self.copy_in(next, piece)?;
            let null = piece.iter().position(|&byte| byte == 0);
            text.extend_from_slice(&piece[..null.unwrap_or(piece.len())]);
            if null.is_some() {
                return Ok(CString::new(text).expect("the text ends before the first null"));
            }
        }
        Err(Errno(libc::ENAMETOOLONG))
    }

    fn lend(&self, spans: &[Span], reader: &mut dyn FnMut(&[IoSlice<'_>])) -> Result<()> {
        with_spare(|spare| {
            let mut filled = 0;
            for (span, length) in spans.iter().zip(lengths(spans)) {
                // The buffer grows only as copies succeed, so a wrong length allocates little.
                for done in (0..length).step_by(MOST_SPARE) {
                    let end = filled + MOST_SPARE.min(length - done);
                    if spare.len() < end {
                        spare.resize(end, 0);
                    }
                    self.copy_in(span.address.wrapping_add(done), &mut spare[filled..end])?;
                    filled = end;
                }
            }
            let mut rest = &spare[..filled];
            let mut next = |length| IoSlice::new(rest.split_off(..length).expect("it was copied"));
            match spans {
                [_] => reader(&[next(filled)]),
                _ => reader(&Vec::from_iter(lengths(spans).map(next))),
            }
            Ok(())
        })
    }

    fn lend_mut(
        &self,
        spans: &[Span],
        writer: &mut dyn FnMut(&mut [IoSliceMut<'_>]) -> usize,
    ) -> Result<()> {
        let is_possible = |span: &Span| span.length == 0 || is_for_programs(span.address, 1);
        require(spans.iter().all(is_possible), EFAULT)?;
        with_spare(|spare| {
            let total = lengths(spans).sum();
            if spare.len() < total {
                // Pages of zeros take no memory until they are written.
                *spare = vec![0; total];
            }
            let mut rest = &mut spare[..total];
            let mut next =
                |length| IoSliceMut::new(rest.split_off_mut(..length).expect("it has room"));
            let written = match spans {
                [_] => writer(&mut [next(total)]),
                _ => writer(&mut Vec::from_iter(lengths(spans).map(next))),
            };
            let mut rest = &spare[..written.min(total)];
            for span in spans {
                let (piece, after) = rest.split_at(span.length.min(rest.len()));
                if !piece.is_empty() {
                    self.copy_out(span.address, piece)?;
                }
                rest = after;
            }
            Ok(())
        })
    }
}

impl Space for Station {
    fn run(&self, context: &mut Context) -> Trap {
        let _watch = watchdog::watch(watchdog::EXECUTABLE);
        self.resume(context)
    }

    fn map(
        &self,
        range: Range<usize>,
        prot: i32,
        flags: i32,
        file: Option<(BorrowedFd<'_>, u64)>,
    ) -> Result<()> {
        let [address, length] = checked(range)?;
        let (fd, offset) = file.map_or((-1, 0), |(fd, offset)| (fd.as_raw_fd(), offset));
        let anonymous = if file.is_none() { libc::MAP_ANONYMOUS } else { 0 };
        // A mapping that grows by itself would escape the check of its range.
        let flags = flags & !(libc::MAP_GROWSDOWN | libc::MAP_FIXED_NOREPLACE)
            | libc::MAP_FIXED
            | anonymous;
        let arguments =
            [address, length, prot as usize, flags as usize, fd as usize, offset as usize];
        // SAFETY: the range has been checked.
        unsafe { self.syscall(libc::SYS_mmap, &arguments).map(drop) }
    }

    fn unmap(&self, range: Range<usize>) -> Result<()> {
        // SAFETY: the range is checked.
        unsafe { self.syscall(libc::SYS_munmap, &checked(range)?).map(drop) }
    }

    fn protect(&self, range: Range<usize>, prot: i32) -> Result<()> {
        let [address, length] = checked(range)?;
        // SAFETY: the range has been checked.
        unsafe { self.syscall(libc::SYS_mprotect, &[address, length, prot as usize]).map(drop) }
    }

    fn remap(&self, from: Range<usize>, to: Range<usize>) -> Result<()> {
        let ([old, old_size], [new, new_size]) = (checked(from)?, checked(to)?);
        let flags = if old == new { 0 } else { libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED };
        // SAFETY: both ranges have been checked.
        unsafe {
            self.syscall(libc::SYS_mremap, &[old, old_size, new_size, flags as usize, new])
                .map(drop)
        }
    }

    fn advise(&self, range: Range<usize>, advice: i32) -> Result<()> {
        let [address, length] = checked(range)?;
        // SAFETY: the range has been checked.
        unsafe { self.syscall(libc::SYS_madvise, &[address, length, advice as usize]).map(drop) }
    }

    fn fork(&self) -> Result<Rc<dyn Space>> {
        Ok(Rc::new(self.copy(0)?))
    }

    fn syscall_entry(&self) -> usize {
        Routine::Entry.address()
    }
}
