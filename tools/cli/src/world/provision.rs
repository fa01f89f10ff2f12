//! A host's disk: what is on it at first, how it behaves, and saving it at the end.

use std::collections::BTreeSet;
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use sim::fs::{Disk, Permissions};

use super::member::Member;

/// Gives the host its mounts, its working folder and its files.
pub async fn add_files(member: &Member) -> io::Result<()> {
    let (plan, disk, outputs) = (member.plan, member.host.disk(), member.shared.outputs);
    let add = async move {
        plan.mounts.iter().try_for_each(|it| sim::process::mount(&it.real, &it.target))?;
        sim::fs::create_dir_all(&plan.folder).await?;
        for file in &plan.files {
            copy(&disk, &file.real, &file.target, &outputs.folder).await?;
        }
        Ok(())
    };
    member.host.spawn(add).await?
}

/// Copies a real file or folder to the current host. Of its permissions, a copy keeps only whether it is executable.
///
/// The command's `output` folder is left out of a folder that holds it. Otherwise, saving a failure would change the
/// files of the run that is to repeat it.
async fn copy(disk: &Disk, real: &Path, target: &Path, output: &Path) -> io::Result<()> {
    let unreadable =
        |error: io::Error| io::Error::other(format!("could not read {}: {error}", real.display()));
    let metadata = real.symlink_metadata().map_err(unreadable)?;
    if metadata.is_symlink() {
        let _ = sim::fs::remove_file(target).await;
        sim::fs::symlink(real.read_link().map_err(unreadable)?, target).await?;
    } else if metadata.is_dir() {
        sim::fs::create_dir_all(target).await?;
        let names = real.read_dir().and_then(|all| all.map(|it| Ok(it?.file_name())).collect());
        // The real order of a folder differs between machines.
        let names: BTreeSet<_> = names.map_err(unreadable)?;
        for name in names.iter().filter(|it| real.join(it) != output) {
            Box::pin(copy(disk, &real.join(name), &target.join(name), output)).await?;
        }
    } else {
        disk.copy_in(real, target)?;
        if metadata.permissions().mode() & 0o100 != 0 {
            sim::fs::set_permissions(target, Permissions::from_mode(0o755)).await?;
        }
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
