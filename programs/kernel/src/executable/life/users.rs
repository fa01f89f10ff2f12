//! The calls about a process's users and groups. Only an effective user of root may take an id that it lacks.

use libc::{EINVAL, EPERM};

use crate::credentials::{Credentials, Ids};
use crate::executable::caller::ExeCaller;
use crate::failure::{Result, require};
use crate::memory::Ptr;

/// The argument that leaves an id as it is.
const SAME: u32 = u32::MAX;

/// The most supplementary groups of a process: `NGROUPS_MAX`.
const MOST_GROUPS: usize = 65_536;

/// Defines the calls for the user, or those for the group, which follow the same rules.
macro_rules! calls {
    ($ids:ident: $get:ident $gete:ident $getres:ident $set:ident $setre:ident $setres:ident $setfs:ident) => {
        pub fn $get(caller: &ExeCaller<'_>) -> Result<u32> {
            Ok(caller.exe.process.credentials().$ids.real)
        }

        pub fn $gete(caller: &ExeCaller<'_>) -> Result<u32> {
            Ok(caller.exe.process.credentials().$ids.effective)
        }

        pub fn $getres(
            caller: &ExeCaller<'_>,
            r: Ptr<u32>,
            e: Ptr<u32>,
            s: Ptr<u32>,
        ) -> Result<()> {
            let Ids { real, effective, saved, .. } = caller.exe.process.credentials().$ids;
            [(r, real), (e, effective), (s, saved)]
                .into_iter()
                .try_for_each(|(to, id)| caller.memory.write(to, id))
        }

        pub fn $set(caller: &ExeCaller<'_>, id: u32) -> Result<()> {
            change(caller, |it, is_root| set_one(&mut it.$ids, is_root, id))
        }

        pub fn $setre(caller: &ExeCaller<'_>, real: u32, effective: u32) -> Result<()> {
            change(caller, |it, is_root| set_two(&mut it.$ids, is_root, real, effective))
        }

        pub fn $setres(
            caller: &ExeCaller<'_>,
            real: u32,
            effective: u32,
            saved: u32,
        ) -> Result<()> {
            change(caller, |it, is_root| set_three(&mut it.$ids, is_root, [real, effective, saved]))
        }

        /// Returns the old id, whether it has been changed or not.
        pub fn $setfs(caller: &ExeCaller<'_>, id: u32) -> Result<u32> {
            change(caller, |it, is_root| {
                let (old, is_allowed) = (it.$ids.files, id != SAME && (is_root || it.$ids.has(id)));
                it.$ids.files = if is_allowed { id } else { old };
                Ok(old)
            })
        }
    };
}

calls!(user: getuid geteuid getresuid setuid setreuid setresuid setfsuid);
calls!(group: getgid getegid getresgid setgid setregid setresgid setfsgid);

/// Lets `edit` change a copy of the caller's credentials, and keeps the copy if it succeeds. `edit` is also told
/// whether the caller is privileged.
fn change<T>(
    caller: &ExeCaller<'_>,
    edit: impl FnOnce(&mut Credentials, bool) -> Result<T>,
) -> Result<T> {
    let old = caller.exe.process.credentials();
    let mut new = Credentials::clone(&old);
    let result = edit(&mut new, old.is_privileged())?;
    let acting = |it: &Credentials| [it.user, it.group].map(|ids| (ids.effective, ids.files));
    if acting(&new) != acting(&old) {
        caller.process.attributes.options.borrow_mut().remove(&libc::PR_SET_PDEATHSIG);
    }
    caller.process.set_credentials(new);
    Ok(result)
}

fn set_one(ids: &mut Ids, is_root: bool, id: u32) -> Result<()> {
    require(id != SAME, EINVAL)?;
    require(is_root || id == ids.real || id == ids.saved, EPERM)?;
    let all = if is_root { id } else { SAME };
    set_three(ids, true, [all, id, all])
}

fn set_two(ids: &mut Ids, is_root: bool, real: u32, effective: u32) -> Result<()> {
    require(is_root || [SAME, ids.real, ids.effective].contains(&real), EPERM)?;
    let saves = real != SAME || ![SAME, ids.real].contains(&effective);
    set_three(ids, is_root, [real, effective, SAME])?;
    if saves {
        ids.saved = ids.effective;
    }
    Ok(())
}

fn set_three(ids: &mut Ids, is_root: bool, new: [u32; 3]) -> Result<()> {
    require(is_root || new.iter().all(|&id| id == SAME || ids.has(id)), EPERM)?;
    for (place, id) in [&mut ids.real, &mut ids.effective, &mut ids.saved].into_iter().zip(new) {
        *place = if id == SAME { *place } else { id };
    }
    ids.files = ids.effective;
    Ok(())
}

pub fn getgroups(caller: &ExeCaller<'_>, size: i32, list: Ptr<u32>) -> Result<usize> {
    let groups = &caller.exe.process.credentials().groups;
    if size != 0 {
        require(size >= groups.len() as i32, EINVAL)?;
        let bytes = Vec::from_iter(groups.iter().flat_map(|id| id.to_ne_bytes()));
        caller.memory.write_bytes(list, &bytes)?;
    }
    Ok(groups.len())
}

pub fn setgroups(caller: &ExeCaller<'_>, size: u32, list: Ptr<u32>) -> Result<()> {
    change(caller, |it, is_root| {
        require(is_root, EPERM)?;
        require(size as usize <= MOST_GROUPS, EINVAL)?;
        let ids = (0..size as usize).map(|index| caller.memory.read(list.element(index)));
        it.groups = ids.collect::<Result<_>>()?;
        it.groups.sort_unstable();
        require(!it.groups.contains(&SAME), EINVAL)
    })
}
