//! `mmap` and its relatives.
//!
//! Each call checks its arguments in Linux's order, so that a call with several mistakes gets the same error.

use std::ops::Range;
use std::rc::Rc;

use libc::{EFAULT, EINVAL, ENOMEM, MAP_PRIVATE, MAP_SHARED, MAP_SHARED_VALIDATE, PROT_WRITE};

use super::files::{Mappable, Stored, map_shared_zeros};
use super::layout::{PAGE, USER_END, page_start, pages};
use super::mappings::{MOST_COMMITTED, Mappings, NO_MEMORY};
use super::regions::{Backing, Region};
use crate::executable::caller::ExeCaller;
use crate::failure::{Errno, INVALID, Result, require};
use crate::file::File;
use crate::file::device::Device;
use crate::memory::Ptr;
use crate::platform::PROGRAM_ADDRESSES;

const ANY_ACCESS: i32 = libc::PROT_READ | PROT_WRITE | libc::PROT_EXEC;

/// The flags that `MAP_SHARED_VALIDATE` accepts. Bit 26 and those above it choose the size of huge pages.
const KNOWN_FLAGS: i32 = 0x7c07_f973;

/// Returns the new break, or the old one if it cannot be moved there.
pub fn brk(caller: &ExeCaller<'_>, addr: usize) -> Result<usize> {
    Ok(caller
        .mappings
        .set_break(caller.process, addr)
        .map_or(caller.mappings.heap().end, |()| addr))
}

pub fn mmap(
    caller: &ExeCaller<'_>,
    addr: usize,
    length: usize,
    prot: i32,
    flags: i32,
    fd: i32,
    offset: u64,
) -> Result<usize> {
    let (mappings, has) = (caller.mappings, |flag| flags & flag != 0);
    require(offset.is_multiple_of(PAGE as u64), EINVAL)?;
    let file = (!has(libc::MAP_ANONYMOUS)).then(|| caller.file(fd)).transpose()?;
    require(file.as_ref().is_none_or(|it| it.object().access() & libc::O_PATH == 0), libc::EBADF)?;
    // A host has no huge pages.
    require(!has(libc::MAP_HUGETLB), if file.is_some() { EINVAL } else { ENOMEM })?;
    require(length > 0, EINVAL)?;

    let range = place(mappings, addr, length, flags)?;
    let fits = offset.checked_add(range.len() as u64).is_some_and(|end| end <= i64::MAX as u64);
    require(fits || file.is_none(), libc::EOVERFLOW)?;
    let is_shared = match flags & libc::MAP_TYPE {
        MAP_PRIVATE => false,
        MAP_SHARED => true,
        MAP_SHARED_VALIDATE if file.is_some() => {
            require(flags & !KNOWN_FLAGS == 0, libc::EOPNOTSUPP).map(|()| true)?
        }
        _ => return Err(INVALID),
    };
    let is_zero = |file: &Rc<File>| matches!(file.downcast(), Ok(Device::Zero));
    let mut region = Region::new(range, prot & ANY_ACCESS, Backing::Anonymous);
    (region.is_shared, region.is_locked) = (is_shared, has(libc::MAP_LOCKED));
    if let Some(file) = &file {
        let access = file.object().access() & libc::O_ACCMODE;
        region.may_write = !is_shared || access == libc::O_RDWR;
        require(region.may_write || prot & PROT_WRITE == 0, libc::EACCES)?;
        require(matches!(access, libc::O_RDONLY | libc::O_RDWR), libc::EACCES)?;
    }
    let content = match &file {
        Some(file) if !is_zero(file) => Some(Mappable::of(caller.process, file)?),
        _ => None,
    };
    require(!has(libc::MAP_GROWSDOWN) || file.is_none() && !is_shared, EINVAL)?;
    let is_charged = if is_shared { content.is_none() } else { prot & PROT_WRITE != 0 };
    require(!is_charged || has(libc::MAP_NORESERVE) || length <= MOST_COMMITTED, ENOMEM)?;

    region.grows_down = has(libc::MAP_GROWSDOWN);
    mappings.require_within_limits(caller.process, &region)?;

    let start = region.range.start;
    match content {
        Some(content) => content.map(mappings, Region { offset, ..region })?,
        None if is_shared => map_shared_zeros(mappings, region)?,
        None => mappings.map(region, None)?,
    }
    Ok(start)
}

/// Returns the addresses of a new mapping.
fn place(mappings: &Mappings, addr: usize, length: usize, flags: i32) -> Result<Range<usize>> {
    if flags & (libc::MAP_FIXED | libc::MAP_FIXED_NOREPLACE) == 0 {
        return mappings.choose(addr, length, flags & libc::MAP_32BIT != 0);
    }
    let range = pages(addr, length).filter(|range| range.end <= USER_END).ok_or(NO_MEMORY)?;
    require(addr.is_multiple_of(PAGE), EINVAL)?;
    require(addr >= PROGRAM_ADDRESSES.start, libc::EPERM)?;
    let may_replace = flags & libc::MAP_FIXED_NOREPLACE == 0;
    require(may_replace || mappings.record().is_free(&range), libc::EEXIST).map(|()| range)
}

pub fn munmap(caller: &ExeCaller<'_>, addr: usize, length: usize) -> Result<()> {
    require(addr.is_multiple_of(PAGE) && length > 0, EINVAL)?;
    caller.mappings.unmap(pages(addr, length).filter(|it| it.end <= USER_END).ok_or(INVALID)?)
}

pub fn mprotect(caller: &ExeCaller<'_>, addr: usize, len: usize, prot: i32) -> Result<()> {
    const PROT_SEM: i32 = 8;
    const GROWS: i32 = libc::PROT_GROWSDOWN | libc::PROT_GROWSUP;
    require(prot & GROWS != GROWS && addr.is_multiple_of(PAGE), EINVAL)?;
    if len == 0 {
        return Ok(());
    }
    let mut range = pages(addr, len).ok_or(NO_MEMORY)?;
    require(prot & !(ANY_ACCESS | PROT_SEM | GROWS) == 0, EINVAL)?;
    if prot & GROWS != 0 {
        let record = caller.mappings.record();
        let first = record.overlapping(&range).next().ok_or(NO_MEMORY)?;
        require(prot & libc::PROT_GROWSDOWN != 0 && first.grows_down, EINVAL)?;
        range.start = first.range.start;
    }
    if prot & PROT_WRITE != 0 {
        for part in caller.mappings.parts(&range) {
            caller.mappings.require_within_limits(caller.process, &Region { prot, ..part })?;
        }
    }
    caller.mappings.protect(range, prot & ANY_ACCESS)
}

pub fn mremap(
    caller: &ExeCaller<'_>,
    old_address: usize,
    old_size: usize,
    new_size: usize,
    flags: i32,
    new_address: usize,
) -> Result<usize> {
    let mappings = caller.mappings;
    let [may_move, is_fixed, keeps_old] =
        [libc::MREMAP_MAYMOVE, libc::MREMAP_FIXED, libc::MREMAP_DONTUNMAP]
            .map(|it| flags & it != 0);
    require(flags & !7 == 0 && (may_move || !is_fixed && !keeps_old), EINVAL)?;
    require(old_address.is_multiple_of(PAGE) && (!keeps_old || old_size == new_size), EINVAL)?;
    let [old_size, new_size] = [old_size, new_size].map(|it| page_start(it.wrapping_add(PAGE - 1)));
    require(new_size > 0, EINVAL)?;
    let region = mappings.record().at(old_address).cloned().ok_or(Errno(EFAULT))?;

    let is_forced = is_fixed || keeps_old;
    if is_forced {
        let to = pages(new_address, new_size).filter(|it| it.end <= USER_END).ok_or(INVALID)?;
        let is_apart = old_address.saturating_add(old_size) <= to.start || to.end <= old_address;
        require(new_address.is_multiple_of(PAGE) && is_apart, EINVAL)?;
    }
    if new_size < old_size {
        munmap(caller, old_address.saturating_add(new_size), old_size - new_size)?;
    }
    if new_size <= old_size && !is_forced {
        return Ok(old_address);
    }

    let old_size = old_size.min(new_size);
    require(old_size > 0 || region.is_shared, EINVAL)?;
    require(!keeps_old || region.source().is_none(), EINVAL)?;
    require(old_size <= region.range.end - old_address, EFAULT)?;
    let old = old_address..old_address + old_size;
    let from = region.part(&old);
    require(from.offset.checked_add(new_size as u64).is_some(), EINVAL)?;
    let is_charged = !from.is_shared && from.prot & PROT_WRITE != 0;
    require(!is_charged || new_size - old_size <= MOST_COMMITTED, ENOMEM)?;
    let in_place = pages(old_address, new_size).filter(|range| {
        super::layout::is_usable(range) && mappings.record().is_free(&(old.end..range.end))
    });
    let to = match in_place {
        _ if is_fixed => place(mappings, new_address, new_size, libc::MAP_FIXED)?,
        _ if keeps_old => mappings.choose(new_address, new_size, false)?,
        Some(range) => range,
        None if may_move => mappings.choose(0, new_size, false)?,
        None => return Err(NO_MEMORY),
    };
    let added = if keeps_old { to.clone() } else { to.start + old_size..to.end };
    mappings.require_within_limits(caller.process, &Region { range: added, ..from.clone() })?;
    mappings.remap(from.clone(), to.clone())?;
    if keeps_old {
        mappings.map(from, None)?;
    }
    Ok(to.start)
}

pub fn madvise(caller: &ExeCaller<'_>, addr: usize, length: usize, advice: i32) -> Result<()> {
    use libc::{MADV_DOFORK, MADV_DONTFORK, MADV_DONTNEED, MADV_KEEPONFORK, MADV_WIPEONFORK};

    let mappings = caller.mappings;
    require(matches!(advice, 0..=4 | 8..=24) && addr.is_multiple_of(PAGE), EINVAL)?;
    let range = pages(addr, length).ok_or(INVALID)?;
    for part in mappings.parts(&range) {
        let (is_anonymous, pages) = (part.source().is_none(), part.range.clone());
        match advice {
            MADV_DONTNEED | libc::MADV_DONTNEED_LOCKED => {
                require(!part.is_locked || advice != MADV_DONTNEED, EINVAL)?;
                // The pages of a shared mapping keep their contents.
                if !part.is_shared {
                    mappings.space().advise(pages, MADV_DONTNEED)?;
                }
            }
            // Linux frees such pages when memory runs short. Here it never does, so they keep their contents.
            libc::MADV_FREE => require(is_anonymous && !part.is_locked, EINVAL)?,
            libc::MADV_COLD | libc::MADV_PAGEOUT => require(!part.is_locked, EINVAL)?,
            libc::MADV_REMOVE => {
                require(!is_anonymous && !part.is_locked, EINVAL)?;
                require(part.is_shared && part.may_write, libc::EACCES)?;
                part.source().map_or(Ok(()), |source| source.allow_writes(part.offsets()))?;
                mappings.space().advise(pages, advice)?;
            }
            MADV_DONTFORK | MADV_DOFORK => {
                mappings.require_room()?;
                mappings.amend(&pages, |it| it.is_left_at_fork = advice == MADV_DONTFORK);
            }
            MADV_WIPEONFORK | MADV_KEEPONFORK => {
                require(is_anonymous || advice == MADV_KEEPONFORK, EINVAL)?;
                mappings.require_room()?;
                mappings.amend(&pages, |it| it.is_wiped_at_fork = advice == MADV_WIPEONFORK);
            }
            libc::MADV_POPULATE_READ => require(part.prot & libc::PROT_READ != 0, EINVAL)?,
            libc::MADV_POPULATE_WRITE => require(part.prot & PROT_WRITE != 0, EINVAL)?,
            // The other advice is only about speed, or about core dumps.
            _ => {}
        }
    }
    require_mapped(mappings, &range)
}

fn require_mapped(mappings: &Mappings, range: &Range<usize>) -> Result<()> {
    require(mappings.record().gaps(range).is_empty(), ENOMEM)
}

/// Only `MS_SYNC` does anything: mappings always agree with their files, and Linux starts no write for `MS_ASYNC`.
pub async fn msync(caller: &ExeCaller<'_>, addr: usize, length: usize, flags: i32) -> Result<()> {
    const WHEN: i32 = libc::MS_SYNC | libc::MS_ASYNC;
    require(flags & !(WHEN | libc::MS_INVALIDATE) == 0 && flags & WHEN != WHEN, EINVAL)?;
    require(addr.is_multiple_of(PAGE), EINVAL)?;
    let range = pages(addr, length).ok_or(NO_MEMORY)?;
    let all_mapped = require_mapped(caller.mappings, &range);
    for part in caller.mappings.parts(&range) {
        require(!part.is_locked || flags & libc::MS_INVALIDATE == 0, libc::EBUSY)?;
        let syncs = flags & libc::MS_SYNC != 0 && part.is_shared && part.may_write;
        if let Some(stored) = part.source_as::<Stored>().filter(|_| syncs) {
            stored.open.sync_mapped(part.offsets()).await?;
        }
    }
    all_mapped
}

/// Reports each mapped page as resident. Which pages really are depends on the machine.
pub fn mincore(caller: &ExeCaller<'_>, addr: usize, length: usize, vec: Ptr<u8>) -> Result<()> {
    require(addr.is_multiple_of(PAGE), EINVAL)?;
    let range = pages(addr, length).ok_or(NO_MEMORY)?;
    require_mapped(caller.mappings, &range)?;
    let count = range.len() / PAGE;
    (0..count).step_by(PAGE).try_for_each(|done| {
        caller.memory.write_bytes(vec.element(done), &[1; PAGE][..PAGE.min(count - done)])
    })
}

pub fn mlock(caller: &ExeCaller<'_>, addr: usize, len: usize) -> Result<()> {
    set_locked(caller.mappings, addr, len, true)
}

pub fn mlock2(caller: &ExeCaller<'_>, addr: usize, len: usize, flags: u32) -> Result<()> {
    require(flags & !libc::MLOCK_ONFAULT == 0, EINVAL)?;
    mlock(caller, addr, len)
}

pub fn munlock(caller: &ExeCaller<'_>, addr: usize, len: usize) -> Result<()> {
    set_locked(caller.mappings, addr, len, false)
}

/// A host has no swap, so a lock only changes which advice the pages accept.
fn set_locked(mappings: &Mappings, addr: usize, len: usize, is_locked: bool) -> Result<()> {
    let range = page_start(addr)..pages(addr, len).ok_or(INVALID)?.end;
    let first_gap = mappings.record().gaps(&range).first().map(|gap| gap.start);
    mappings.require_room()?;
    mappings.amend(&(range.start..first_gap.unwrap_or(range.end)), |it| it.is_locked = is_locked);
    require(first_gap.is_none(), ENOMEM)
}

pub fn mlockall(caller: &ExeCaller<'_>, flags: i32) -> Result<()> {
    let when = flags & !libc::MCL_ONFAULT;
    require(when != 0 && when & !(libc::MCL_CURRENT | libc::MCL_FUTURE) == 0, EINVAL)?;
    caller.mappings.amend(&PROGRAM_ADDRESSES, |it| it.is_locked = when & libc::MCL_CURRENT != 0);
    Ok(())
}

pub fn munlockall(caller: &ExeCaller<'_>) -> Result<()> {
    caller.mappings.amend(&PROGRAM_ADDRESSES, |it| it.is_locked = false);
    Ok(())
}

/// Only one thread runs at a time, so all of them always see memory in one order.
pub fn membarrier(_: &ExeCaller<'_>, cmd: i32, flags: u32) -> Result<i32> {
    /// The global, the expedited and the core-synchronising commands, and those that register for them.
    const COMMANDS: i32 = 0x7f;
    require(flags == 0 && cmd & !COMMANDS == 0 && cmd.count_ones() <= 1, EINVAL)?;
    Ok(if cmd == 0 { COMMANDS } else { 0 })
}
