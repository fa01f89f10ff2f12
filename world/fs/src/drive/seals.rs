//! Seals, which forbid some changes to a file of `memfd_create` for good.

use super::{Drive, Handle};
use crate::errno::{Errno, Result, require};
use crate::tree::NodeId;

/// A set of Linux's `F_SEAL_` flags.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Seals(pub u8);

impl Seals {
    /// Forbids adding seals. Every other file has only this one.
    pub const SEAL: u8 = 1;
    const SHRINK: u8 = 2;
    const GROW: u8 = 4;
    /// `F_SEAL_WRITE` and `F_SEAL_FUTURE_WRITE`, which differ only for mappings that already exist.
    const WRITE: u8 = 8 | 16;

    /// Returns whether the contents may not be written, nor be mapped for writing.
    pub fn forbid_writes(self) -> bool {
        self.0 & Self::WRITE != 0
    }
}

impl Drive {
    pub fn seals(&mut self, handle: Handle) -> Result<&mut u8> {
        let node = self.usable(handle)?.node;
        Ok(&mut self.tree[node].seals)
    }

    /// Fails with `EPERM` if a seal forbids a change. `new_length` is given the file's length.
    #[inline]
    pub fn check_seals(
        &self,
        node: NodeId,
        writes: bool,
        new_length: impl FnOnce(u64) -> u64,
    ) -> Result<()> {
        let seals = self.tree[node].seals;
        if seals <= Seals::SEAL {
            return Ok(());
        }
        let old = self.tree[node].status().length;
        let new = new_length(old);
        let needed = [(writes, Seals::WRITE), (new < old, Seals::SHRINK), (new > old, Seals::GROW)];
        require(
            needed.iter().all(|&(applies, seal)| !applies || seals & seal == 0),
            Errno::NotPermitted,
        )
    }
}
