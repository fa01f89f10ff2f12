//! Where the case and the page of a failure are saved.

use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use twinclock_executor::seam::runtime::HAS_OS;

use crate::subject::Subject;

/// `twinclock` in cargo's target folder, which is recognised by its `CACHEDIR.TAG`. If the executable is
/// not under one, the temporary folder is used instead.
static FOLDER: LazyLock<PathBuf> = LazyLock::new(|| {
    let program = std::env::current_exe().unwrap_or_default();
    let target = program.ancestors().find(|folder| folder.join("CACHEDIR.TAG").exists());
    let temporary = || if HAS_OS { std::env::temp_dir() } else { PathBuf::new() };
    target.map_or_else(temporary, Path::to_owned).join("twinclock")
});

impl Subject {
    /// Returns the path of a file about a sweep's cause of failure. `index` counts the causes from 0.
    pub fn path(&self, index: usize, extension: &str) -> PathBuf {
        // Linux marks the path of an executable that has been replaced or removed.
        let program = || {
            Some(
                std::env::current_exe()
                    .ok()?
                    .file_stem()?
                    .to_string_lossy()
                    .replace(" (deleted)", ""),
            )
        };
        let test = || self.full_name.map(|path| path.replace("::", "-").replace("r#", ""));
        let name = self.plan.name.clone().or_else(test).or_else(program).unwrap_or_default();
        let number = if index == 0 { String::new() } else { format!(".{}", index + 1) };
        let folder = self.plan.folder.as_ref().unwrap_or_else(|| &FOLDER);
        folder.join(format!("{name}{number}.{extension}"))
    }

    /// Returns the folder in which a process is saved for gdb.
    #[cfg(all(feature = "process", target_arch = "x86_64"))]
    pub fn debug_folder(&self) -> PathBuf {
        let folder = self.path(0, "gdb");
        std::path::absolute(&folder).unwrap_or(folder)
    }

    /// Returns the path of the page about a sweep's cause of failure, if pages are compiled in.
    pub fn page_path(&self, index: usize) -> Option<PathBuf> {
        cfg!(feature = "report").then(|| self.path(index, "html"))
    }

    /// Returns the path of the page about a run that is not part of a sweep. A seed's page has its own
    /// name, so that it does not replace the page of the case that the seed was shrunk to.
    pub fn page_path_alone(&self) -> Option<PathBuf> {
        let extension = if self.plan.case.is_some() { "html" } else { "seed.html" };
        cfg!(feature = "report").then(|| self.path(0, extension))
    }
}
