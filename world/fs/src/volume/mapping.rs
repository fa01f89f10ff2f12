//! The calls for files that programs map into their memory.

use std::ops::Range;
use std::rc::Rc;

use super::{OpenFile, Volume};
use crate::drive::{Cost, Drive, Mirror, Seals};
use crate::errno::{Errno, Result};
use crate::options::Options;
use crate::tree::Scope;

impl Volume {
    /// `memfd_create`. The file is open for reading and writing, and is shown as `label`.
    pub fn create_sealable(self, label: &[u8], Seals(seals): Seals) -> OpenFile {
        self.with(|drive| {
            drive.set_time();
            let node = drive.tree.add_nameless(label);
            drive.tree[node].seals = seals;
            OpenFile::new(
                self,
                drive,
                node,
                Options { may_read: true, may_write: true, ..Options::default() },
            )
        })
    }
}

impl OpenFile {
    /// `msync`. It is `fdatasync`, but of the stores through mappings it covers only those to `bytes`.
    pub async fn sync_mapped(&self, bytes: Range<u64>) -> Result<()> {
        let fold = |drive: &mut Drive| drive.fold_open(self.handle, &bytes);
        self.volume
            .run_from(Cost::Sync, fold, |drive, began| drive.sync(self.handle, &Scope::Data, began))
            .await
    }

    /// Returns the copy of a regular file that programs map. If it has none yet, `make` provides an empty one. The
    /// disk keeps the two in step until the file is last closed. This takes no simulated time.
    pub fn mirror<E: From<Errno>>(
        &self,
        make: impl FnOnce() -> std::result::Result<Rc<dyn Mirror>, E>,
    ) -> std::result::Result<Rc<dyn Mirror>, E> {
        self.volume.with(|drive| drive.mirror(self.handle, make))
    }

    /// Tells the disk that programs may change these bytes of the file's [mirror](Self::mirror) from now on.
    pub fn allow_stores(&self, bytes: Range<u64>) -> Result<()> {
        self.volume.with(|drive| drive.allow_stores(self.handle, bytes))
    }

    /// Returns the file's seals.
    pub fn seals(&self) -> Result<Seals> {
        self.volume.with(|drive| Ok(Seals(*drive.seals(self.handle)?)))
    }

    /// Replaces the file's seals.
    pub fn set_seals(&self, Seals(seals): Seals) -> Result<()> {
        self.volume.with(|drive| drive.seals(self.handle).map(|it| *it = seals))
    }
}
