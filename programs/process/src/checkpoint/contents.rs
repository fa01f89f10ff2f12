//! Saving the bytes of a run's memory files, and putting them back after a branch.
//!
//! The files stay the same ones, so no mapping of them has to change. One of them may hold the simulator's own heap
//! and statics, so nothing here allocates, or uses a static or a thread-local.

use super::descriptors::Entry;
use super::obstacle::Obstacle;
use crate::functions::sys::gate;
use crate::functions::sys::inherited::status;
use crate::functions::sys::private::Private;

/// The most bytes that one holder saves.
const MOST_SAVED: usize = 1 << 30;

const WORD: usize = size_of::<usize>();

/// For each file, each of its extents as an offset, a length and that many bytes. A length of zero ends the file.
pub struct Contents(Option<Private>);

fn files(entries: &[Entry]) -> impl Iterator<Item = (usize, usize)> {
    entries.iter().filter_map(|it| Some((it.fd, it.memory_length?)))
}

fn seek(fd: usize, offset: usize, whence: i32) -> Option<usize> {
    // SAFETY: the call takes only integers.
    usize::try_from(unsafe { gate::call(libc::SYS_lseek, [fd, offset, whence as usize, 0, 0, 0]) })
        .ok()
}

impl Contents {
    pub fn save(entries: &[Entry]) -> Result<Self, Obstacle> {
        if files(entries).next().is_none() {
            return Ok(Self(None));
        }
        // An extent takes at least a page, so its header adds less than a hundredth.
        let room = |(fd, _)| status(fd as i32).st_blocks as usize * 512 / 100 * 101 + 4096;
        let size: usize = files(entries).map(room).sum();
        if size > MOST_SAVED {
            return Err(Obstacle::TooLarge);
        }
        let mut memory = Private::new(size).ok_or(Obstacle::Resources)?;
        memory.leave_out_of_forks();
        let mut rest = memory.bytes();
        files(entries)
            .try_for_each(|(fd, _)| save_file(fd, &mut rest))
            .ok_or(Obstacle::Resources)?;
        Ok(Self(Some(memory)))
    }

    /// # Safety
    ///
    /// The entries must be those that were saved, and nothing may be using what a branch has left in the files.
    pub unsafe fn restore(&mut self, entries: &[Entry]) -> Option<()> {
        let mut rest = self.0.as_mut().map_or(&[][..], |memory| memory.bytes());
        // SAFETY: the caller has vouched for the files.
        files(entries).try_for_each(|(fd, length)| unsafe { restore_file(fd, length, &mut rest) })
    }
}

fn save_file(fd: usize, to: &mut &mut [u8]) -> Option<()> {
    let mut end = 0;
    while let Some(start) = seek(fd, end, libc::SEEK_DATA) {
        end = seek(fd, start, libc::SEEK_HOLE)?;
        for word in [start, end - start] {
            to.split_off_mut(..WORD)?.copy_from_slice(&word.to_ne_bytes());
        }
        let bytes = to.split_off_mut(..end - start)?;
        let arguments = [fd, bytes.as_mut_ptr() as usize, bytes.len(), start, 0, 0];
        // SAFETY: the kernel writes no more than `bytes` holds.
        (unsafe { gate::call(libc::SYS_pread64, arguments) } == bytes.len() as isize)
            .then_some(())?;
    }
    to.split_off_mut(..2 * WORD).map(drop)
}

unsafe fn restore_file(fd: usize, length: usize, from: &mut &[u8]) -> Option<()> {
    const PUNCH: usize = (libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE) as usize;
    // SAFETY: the kernel only reads the saved bytes, and the caller has vouched for the file.
    let call = |number, [a, b, c]: [usize; 3]| unsafe { gate::call(number, [fd, a, b, c, 0, 0]) };
    if status(fd as i32).st_size as usize != length {
        (call(libc::SYS_ftruncate, [length, 0, 0]) == 0).then_some(())?;
    }
    let mut end = 0;
    loop {
        let mut word = || Some(usize::from_ne_bytes(from.split_off(..WORD)?.try_into().ok()?));
        let (start, size) = (word()?, word()?);
        let hole_end = if size == 0 { length.next_multiple_of(4096) } else { start };
        if let Some(data) = seek(fd, end, libc::SEEK_DATA).filter(|&data| data < hole_end) {
            (call(libc::SYS_fallocate, [PUNCH, data, hole_end - data]) == 0).then_some(())?;
        }
        if size == 0 {
            return Some(());
        }
        let bytes = from.split_off(..size)?.as_ptr() as usize;
        (call(libc::SYS_pwrite64, [bytes, size, start]) == size as isize).then_some(())?;
        end = start + size;
    }
}
