//! System V shared memory.

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};

use libc::{EINVAL, PROT_EXEC, PROT_READ, PROT_WRITE};
use twinclock_fs::seam::Mirror;

use super::table::{Header, IPC_64, Object, READ, Table, WRITE, seconds};
use crate::executable::caller::ExeCaller;
use crate::executable::memory::layout::{PAGE, is_usable, page_start, pages};
use crate::executable::memory::{Backing, Identity, MemoryFile, Region, Source};
use crate::failure::{INVALID, Result, require};
use crate::host::MEMORY;
use crate::memory::{Ptr, encode};

/// The bit of a segment's mode which says that it goes away at its last detachment.
const SHM_DEST: u32 = 0o1000;

struct Segment {
    header: Header,
    table: Weak<Table<Self>>,
    size: usize,
    file: MemoryFile,
    attachments: RefCell<Vec<Weak<Attachment>>>,
    creator: i32,
    latest_user: Cell<i32>,
    attached: Cell<i64>,
    detached: Cell<i64>,
}

impl Object for Segment {
    fn header(&self) -> &Header {
        &self.header
    }

    fn size(&self) -> usize {
        self.size
    }
}

impl Segment {
    /// As in Linux, this counts regions. So `fork` adds to it, and the end of a process subtracts from it.
    fn attachment_count(&self) -> usize {
        self.attachments.borrow().iter().map(Weak::strong_count).sum()
    }

    fn free_if_due(&self) {
        self.attachments.borrow_mut().retain(|it| it.strong_count() > 0);
        if self.header.mode.get() & SHM_DEST != 0 && self.attachment_count() == 0 {
            self.table.upgrade().inspect(|table| table.remove(self.header.id));
        }
    }
}

/// The source of the regions that one `shmat` has led to.
struct Attachment(Rc<Segment>);

impl Source for Attachment {
    fn name(&self) -> Vec<u8> {
        format!("/SYSV{:08x} (deleted)", self.0.header.key.get()).into()
    }

    fn inode(&self) -> u64 {
        self.0.header.id as u64
    }

    fn identity(&self) -> Identity {
        self.0.file.identity
    }
}

impl Drop for Attachment {
    fn drop(&mut self) {
        self.0.free_if_due();
    }
}

pub fn shmget(caller: &ExeCaller<'_>, key: i32, size: usize, shmflg: i32) -> Result<i32> {
    let table = Table::of(caller);
    table.find_or_create(caller, key, size, shmflg, |header| {
        require(size <= isize::MAX as usize, EINVAL)?;
        let fits = size as u64 <= MEMORY || shmflg & libc::SHM_NORESERVE != 0;
        require(fits && shmflg & libc::SHM_HUGETLB == 0, libc::ENOMEM)?;
        let (file, table, creator) = (MemoryFile::new()?, Rc::downgrade(&table), caller.process.id);
        file.resize(size as u64);
        let (attachments, latest_user, attached, detached) = Default::default();
        Ok(Segment {
            header,
            table,
            size,
            file,
            attachments,
            creator,
            latest_user,
            attached,
            detached,
        })
    })
}

pub fn shmat(caller: &ExeCaller<'_>, shmid: i32, shmaddr: usize, shmflg: i32) -> Result<usize> {
    let (mappings, has) = (caller.mappings, |flag| shmflg & flag != 0);
    require(shmaddr.is_multiple_of(PAGE) || has(libc::SHM_RND), EINVAL)?;
    require(page_start(shmaddr) != 0 || !has(libc::SHM_REMAP), EINVAL)?;
    let (segment, may_write) = (Table::<Segment>::of(caller).get(shmid)?, !has(libc::SHM_RDONLY));
    let may_execute = has(libc::SHM_EXEC);
    segment.header.allow(caller, READ | (WRITE * u32::from(may_write)) | u32::from(may_execute))?;
    let range = match shmaddr {
        0 => mappings.choose(0, segment.size, false)?,
        _ => pages(page_start(shmaddr), segment.size).filter(is_usable).ok_or(INVALID)?,
    };
    require(has(libc::SHM_REMAP) || mappings.parts(&range).is_empty(), EINVAL)?;

    let prot =
        PROT_READ | (PROT_WRITE * i32::from(may_write)) | (PROT_EXEC * i32::from(may_execute));
    let attachment = Rc::new(Attachment(segment.clone()));
    segment.attachments.borrow_mut().push(Rc::downgrade(&attachment));
    let region = Region {
        is_shared: true,
        may_write,
        ..Region::new(range.clone(), prot, Backing::Source(attachment))
    };
    mappings.require_within_limits(caller.process, &region)?;
    mappings.map(region, Some(segment.file.descriptor()))?;
    segment.latest_user.set(caller.process.id);
    segment.attached.set(seconds());
    Ok(range.start)
}

/// Unmaps what is left of the segment whose start is, or was, at `shmaddr`.
pub fn shmdt(caller: &ExeCaller<'_>, shmaddr: usize) -> Result<()> {
    let mut parts = caller.mappings.parts(&(shmaddr..usize::MAX));
    parts.retain(|it| {
        it.source_as::<Attachment>().is_some() && it.offset == (it.range.start - shmaddr) as u64
    });
    let first = parts.first().and_then(Region::source_as::<Attachment>);
    let segment = first.filter(|_| shmaddr.is_multiple_of(PAGE)).ok_or(INVALID)?.0.clone();
    parts.retain(|it| it.source().is_some_and(|source| source.identity() == segment.file.identity));
    segment.latest_user.set(caller.process.id);
    segment.detached.set(seconds());
    parts.into_iter().try_for_each(|part| caller.mappings.unmap(part.range))
}

pub fn shmctl(caller: &ExeCaller<'_>, shmid: i32, op: i32, buf: Ptr<u8>) -> Result<()> {
    let segment = Table::<Segment>::of(caller).get(shmid)?;
    let header = &segment.header;
    match op & !IPC_64 {
        libc::IPC_STAT => {
            let mut status = encode!(libc::shmid_ds {
                shm_segsz: segment.size,
                shm_atime: segment.attached.get(),
                shm_dtime: segment.detached.get(),
                shm_ctime: header.changed.get(),
                shm_cpid: segment.creator,
                shm_lpid: segment.latest_user.get(),
                shm_nattch: segment.attachment_count() as u64,
            });
            header.report(caller, &mut status, buf)
        }
        libc::IPC_SET => header.set(caller, buf),
        libc::IPC_RMID => {
            header.require_owner(caller)?;
            header.key.set(libc::IPC_PRIVATE);
            header.mode.update(|mode| mode | SHM_DEST);
            segment.free_if_due();
            Ok(())
        }
        // A host has no swap.
        libc::SHM_LOCK | libc::SHM_UNLOCK => header.require_owner(caller),
        _ => Err(INVALID),
    }
}
