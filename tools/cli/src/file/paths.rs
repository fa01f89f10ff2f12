//! The real files that a host gets: its `files` and its `mounts`.

use std::path::{Component, Path, PathBuf};

use super::item::Item;
use super::mistake::{Result, nearest};
use super::words::Variables;

/// A real file or folder, and where a host sees it.
pub struct Placed {
    pub real: PathBuf,
    pub target: PathBuf,
}

/// What the paths of one host are relative to.
pub struct Folders<'a> {
    /// The real folder of the cluster file.
    pub real: &'a Path,
    /// The host's working folder.
    pub working: &'a Path,
    pub variables: &'a Variables,
}

/// Returns `path` if a host's files can be there.
pub fn on_host(item: &Item<'_>, path: PathBuf) -> Result<PathBuf> {
    let is_special = ["/dev", "/proc", "/sys"].iter().any(|it| path.starts_with(it));
    if !path.is_absolute() || is_special || path.components().any(|it| it == Component::ParentDir) {
        let hint = "give an absolute path that has no `..`, and is outside /dev, /proc and /sys";
        return Err(item
            .mistake(format!("a host cannot have files at {}", path.display()))
            .hint(hint));
    }
    Ok(path)
}

impl Folders<'_> {
    /// Reads an item of `files`.
    pub fn file(&self, item: &Item<'_>) -> Result<Placed> {
        let source = PathBuf::from(self.variables.expand(item)?);
        let real = self.find(item, &source)?;
        Ok(Placed { target: self.in_working_folder(&source, &real), real })
    }

    /// Reads an item of `mounts`.
    pub fn mount(&self, item: &Item<'_>) -> Result<Placed> {
        let text = self.variables.expand(item)?;
        let (source, target) =
            text.split_once(':').map_or((&*text, None), |(source, target)| (source, Some(target)));
        let (source, real) = (Path::new(source), self.find(item, source.as_ref())?);
        let target = match target {
            Some(target) => self.working.join(target),
            None if source.is_absolute() => source.into(),
            None => self.in_working_folder(source, &real),
        };
        Ok(Placed { real, target: on_host(item, target)? })
    }

    fn in_working_folder(&self, source: &Path, real: &Path) -> PathBuf {
        if source.components().all(|it| matches!(it, Component::Normal(_) | Component::CurDir)) {
            return self.working.join(source).components().collect();
        }
        self.working.join(source.file_name().or(real.file_name()).unwrap_or_default())
    }

    /// Returns the absolute path of a real file or folder.
    fn find(&self, item: &Item<'_>, source: &Path) -> Result<PathBuf> {
        if source.as_os_str().is_empty() {
            return Err(item.mistake("this path is empty"));
        }
        let path = self.real.join(source);
        let real = path.canonicalize().map_err(|error| {
            let folder = Path::new(".").join(path.parent().unwrap_or(&path));
            let siblings = folder.read_dir().into_iter().flatten().flatten();
            let siblings =
                Vec::from_iter(siblings.filter_map(|it| it.file_name().into_string().ok()));
            let name = path.file_name().unwrap_or_default().to_string_lossy();
            let hint = match nearest(&name, &Vec::from_iter(siblings.iter().map(String::as_str))) {
                Some(meant) => format!("did you mean `{meant}`?"),
                None if source.is_relative() => {
                    "a relative path starts at the folder of the cluster file".into()
                }
                None => String::new(),
            };
            item.mistake(format!("cannot find {}: {error}", path.display())).hint(hint)
        })?;
        if !real.is_file() && !real.is_dir() {
            return Err(
                item.mistake(format!("{} is neither a regular file nor a folder", path.display()))
            );
        }
        Ok(real)
    }
}
