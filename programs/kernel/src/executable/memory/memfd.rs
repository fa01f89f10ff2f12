//! `memfd_create`, and seals. Such a file has no name, and is in its host's file system in memory.

use std::ffi::c_char;

use libc::{EINVAL, EPERM, F_SEAL_WRITE, MFD_ALLOW_SEALING, MFD_CLOEXEC};
use twinclock_fs::seam::{Kind, Seals, Volume};

use super::files::mirror;
use crate::caller::Caller;
use crate::disk::file::DiskFile;
use crate::failure::{INVALID, Result, require};
use crate::file::File;
use crate::memory::Ptr;

const LONGEST_NAME: usize = 249;

/// The seals of Linux 6.1.
const ALL_SEALS: i32 = 0x1f;

pub fn memfd_create(caller: &Caller<'_>, name: Ptr<c_char>, flags: u32) -> Result<i32> {
    // This also refuses `MFD_HUGETLB`, as a kernel without huge pages does.
    require(flags & !(MFD_CLOEXEC | MFD_ALLOW_SEALING) == 0, EINVAL)?;
    let name = caller.memory.read_string(name)?;
    require(name.count_bytes() <= LONGEST_NAME, EINVAL)?;
    let seals = Seals(if flags & MFD_ALLOW_SEALING == 0 { Seals::SEAL } else { 0 });
    let open = Volume::in_memory().create_sealable(&[b"/memfd:", name.as_bytes()].concat(), seals);
    caller.add_file(
        DiskFile::wrap(open, libc::O_RDWR),
        if flags & MFD_CLOEXEC == 0 { 0 } else { libc::O_CLOEXEC },
    )
}

/// `F_GET_SEALS` and `F_ADD_SEALS`
pub fn control_seals(file: &File, cmd: i32, added: i32) -> Result<usize> {
    let is_adding = cmd == libc::F_ADD_SEALS;
    require(file.object().access() & libc::O_PATH == 0, libc::EBADF)?;
    require(!is_adding || file.object().access() & libc::O_ACCMODE != libc::O_RDONLY, EPERM)?;
    let file = DiskFile::of(file).filter(|it| it.open.volume().is_in_memory()).ok_or(INVALID)?;
    require(file.kind()? == Kind::File, EINVAL)?;
    let Seals(old) = file.open.seals()?;
    if !is_adding {
        return Ok(old.into());
    }
    require(added & !ALL_SEALS == 0, EINVAL)?;
    require(old & Seals::SEAL == 0, EPERM)?;
    if added & F_SEAL_WRITE != 0 && i32::from(old) & F_SEAL_WRITE == 0 {
        require(mirror(&file.open)?.writers.get() == 0, libc::EBUSY)?;
    }
    file.open.set_seals(Seals(old | added as u8))?;
    Ok(0)
}
