//! A host's disk: what is on it at first, how it behaves, and saving it at the end.

use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use sim::fs::Permissions;

use super::member::Member;

/// Gives the host its mounts, its working folder and its files.
pub async fn add_files(member: &Member) -> io::Result<()> {
    let (plan, disk) = (member.plan, member.host.disk());
    let add = async move {
        plan.mounts.iter().try_for_each(|it| sim::process::mount(&it.real, &it.target))?;
        sim::fs::create_dir_all(&plan.folder).await?;
        for file in &plan.files {
            disk.copy_in(&file.real, &file.target)?;
            mark_executables(&file.real, &file.target).await?;
        }
        Ok(())
    };
    member.host.spawn(add).await?
}

/// Makes each copy of an executable file executable. A copy has no other permission from the real file.
async fn mark_executables(real: &Path, target: &Path) -> io::Result<()> {
    let metadata = real.symlink_metadata()?;
    if metadata.is_dir() {
        let mut names =
            real.read_dir()?.map(|it| Ok(it?.file_name())).collect::<io::Result<Vec<_>>>()?;
        // The real order of a folder differs between machines.
        names.sort();
        for name in names {
            Box::pin(mark_executables(&real.join(&name), &target.join(&name))).await?;
        }
    } else if metadata.is_file() && metadata.permissions().mode() & 0o100 != 0 {
        sim::fs::set_permissions(target, Permissions::from_mode(0o755)).await?;
    }
    Ok(())
}

/// Makes the host's set-up durable, and applies the settings of its disk.
pub fn finish_disk(member: &Member) -> io::Result<()> {
    let (plan, disk) = (&member.plan.disk, member.host.disk());
    disk.sync();
    disk.set_conditions(plan.conditions)?;
    disk.set_crash_model(plan.crash_model);
    disk.set_garbage(plan.has_garbage);
    disk.set_write_back(plan.write_back);
    disk.set_capacity(plan.capacity);
    Ok(plan.sector_size.map_or(Ok(()), |size| disk.set_sector_size(size))?)
}

/// Copies the host's disk into the real `folder`.
pub fn save_disk(member: &Member, folder: &Path) {
    let path = folder.join(format!("{}.disk", member.plan.name));
    // Under `SIM_CHECK`, the first of the two runs has saved the same files already.
    if !path.exists()
        && let Err(error) = member.host.disk().copy_out("/", &path)
    {
        eprintln!(
            "note: the disk of {} is not complete in {}: {error}",
            member.plan.name,
            path.display()
        );
    }
}
