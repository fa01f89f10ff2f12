//! Tearing the sector that a device was writing when its power failed.
//!
//! A device writes a sector from one end to the other. So a torn sector has a write's bytes on one side of some
//! point, and the bytes from before that write on the other side. A crash tears at most one sector of each file.

use std::collections::BTreeMap;

use twinclock_executor::rand::Generator;

use super::contents::{Action, Contents, PAGE, Page, bytes_of};
use super::outcome::Outcome;

/// Even persistent memory writes this many aligned bytes at once.
const WORD: usize = 8;

/// A sector that holds a part of one write.
pub(super) struct Tear {
    /// The version that the write produces.
    pub version: usize,
    /// The sector's offset in its file.
    offset: u64,
    bytes: Vec<u8>,
}

impl Tear {
    /// Puts the sector into the pages that the crash has left.
    pub fn apply(&self, pages: &mut BTreeMap<u64, Option<Page>>) {
        let page = pages.entry(self.offset / PAGE as u64).or_default();
        let start = self.offset as usize % PAGE;
        bytes_of(page)[start..][..self.bytes.len()].copy_from_slice(&self.bytes);
    }
}

impl Contents {
    /// Draws a sector of `size` bytes to tear, and makes `outcome` agree. Returns `None` if the drawn sector cannot be
    /// torn, because its write has changed less than two words of it.
    pub(super) fn draw_tear(
        &self,
        outcome: &mut Outcome,
        size: usize,
        random: &mut Generator,
    ) -> Option<Tear> {
        let latest =
            self.versions().rev().take_while(|(_, it)| !it.is_synced && !it.is_truncation());
        let writes = Vec::from_iter(latest.filter(|(_, it)| {
            it.action == Action::Write && it.range.start < outcome.length.min(it.range.end)
        }));
        // Half of the tears go to the smallest write, since that is the one that a program takes for atomic.
        let smallest = writes.iter().min_by_key(|(_, it)| it.range.end - it.range.start)?;
        let (version, write) = match random.below(2) {
            0 => *smallest,
            _ => writes[random.below(writes.len() as u64) as usize],
        };
        let length = write.range.end.min(outcome.length) - write.range.start;
        let sector = (write.range.start + random.below(length)) / size as u64;
        let offset = sector * size as u64;

        let [old, new] = [version - 1, version].map(|version| {
            outcome.set_version(sector, version);
            let page = self.pages_after(outcome, random).remove(&(offset / PAGE as u64)).flatten();
            page.map_or_else(|| vec![0; size], |it| it[offset as usize % PAGE..][..size].into())
        });
        let differs = |&at: &usize| old[at..][..WORD] != new[at..][..WORD];
        let cuts = Vec::from_iter((0..size).step_by(WORD).filter(differs).skip(1));
        let cut = *cuts.get(random.below(cuts.len().max(1) as u64) as usize)?;
        let (front, back) = if random.below(2) == 0 { (new, old) } else { (old, new) };
        Some(Tear { version, offset, bytes: [&front[..cut], &back[cut..]].concat() })
    }
}
