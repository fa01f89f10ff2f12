//! Drawing the outcome of a crash for one file: which of its unsynced changes have reached the disk.
//!
//! - `length.rs` draws the file's length. The truncations up to that point have freed their pages, and
//!   the later truncations have not.
//! - Each sector is as it was at the last sync, or as it was after any one of the later writes to it.
//! - A truncation that ends inside a page also writes zeros to the rest of that page, like any write.
//! - What is written to a page that a truncation has freed goes to a new block, which is lost if the
//!   truncation is.
//!
//! A *version* is a count of a file's unsynced changes: 0 is the file at its last sync.

use std::collections::BTreeMap;
use std::ops::Range;

use twinclock_executor::rand::Generator;

use super::contents::{Action, Change, Contents, PAGE, Page, Undo, bytes_of, part, zero};
use crate::report::Fate;

/// The source of one crash's random draws, and the settings that govern them.
pub struct CrashDraws<'a> {
    pub random: &'a mut Generator,
    /// The chance that a length, a sector or a name keeps its newest change. With zero, no change
    /// survives.
    pub chance: f64,
    /// Under ext4's rules, the order of the first change that its journal has lost.
    pub journal_end: Option<u64>,
    pub has_garbage: bool,
    pub sector: usize,
    /// If a sector of each file is torn: the stream that decides how. It is not `random`, so that the tears stay the
    /// same when the number of unsynced writes changes.
    pub tears: Option<Generator>,
}

/// The chance that a sector with unsynced writes becomes garbage, if garbage is enabled.
const GARBAGE_CHANCE: f64 = 0.125;

impl CrashDraws<'_> {
    /// Draws how many of `count` successive changes survive, counted from the oldest.
    pub(super) fn prefix(&mut self, count: usize) -> usize {
        if count == 0 || self.chance == 0.0 {
            return 0;
        }
        if self.is_kept() { count } else { self.random.below(count as u64) as usize }
    }

    pub(super) fn is_kept(&mut self) -> bool {
        self.chance == 1.0 || (self.chance > 0.0 && self.random.fraction() < self.chance)
    }

    fn is_garbled(&mut self) -> bool {
        let is_certain = self.chance == 0.0 || self.chance == 1.0;
        self.has_garbage && !is_certain && self.random.fraction() < GARBAGE_CHANCE
    }
}

#[derive(Clone, Copy, Default)]
struct Sector {
    version: usize,
    /// If the sector is garbled: the version after which all writes to it are garbage.
    garbled_after: Option<usize>,
}

impl Sector {
    /// Returns whether the write that produces `version` has left garbage in this sector.
    fn garbles(self, version: usize) -> bool {
        self.garbled_after.is_some_and(|certain| version > certain)
    }
}

/// Which versions of a file's length and sectors have reached the disk.
pub(super) struct Outcome {
    /// The version that the length comes from.
    length_version: usize,
    pub length: u64,
    sector_size: usize,
    /// Whether a truncation's zeros reach the disk before the truncation does, as they do in ext4.
    orders_zeros: bool,
    /// The sectors that were written, keyed by sector number.
    sectors: BTreeMap<u64, Sector>,
}

impl Change {
    pub(super) fn is_truncation(&self) -> bool {
        self.new_length < self.old_length
    }

    /// Returns whether this truncation writes zeros to a piece, within a file of `length` bytes.
    fn zeroes(&self, piece: &Piece<'_>, length: u64) -> bool {
        piece.undo.is_partial() && piece.within.start < part(piece.undo.page, &(0..length)).end
    }

    fn pieces(&self, size: usize) -> impl Iterator<Item = Piece<'_>> {
        self.undo.iter().flat_map(move |undo| {
            let Range { start, end } = undo.within;
            (start / size..end.div_ceil(size)).map(move |index| Piece {
                undo,
                sector: undo.page * (PAGE / size) as u64 + index as u64,
                within: start.max(index * size)..end.min((index + 1) * size),
            })
        })
    }

    /// Returns the bytes of a piece that this change itself wrote, as offsets within the page. The range
    /// is empty where the change only made a dropped page dirty.
    fn own_part(&self, piece: &Piece<'_>) -> Range<usize> {
        let own = part(piece.undo.page, &self.range);
        own.start.max(piece.within.start)..own.end.min(piece.within.end)
    }
}

/// The part of an [`Undo`] that lies in one sector.
struct Piece<'a> {
    undo: &'a Undo,
    sector: u64,
    within: Range<usize>,
}

impl Contents {
    /// Returns each change, with the version that it produces.
    pub(super) fn versions(&self) -> impl DoubleEndedIterator<Item = (usize, &Change)> {
        self.changes.iter().enumerate().map(|(index, change)| (index + 1, change))
    }

    fn writes(&self) -> impl Iterator<Item = (usize, &Change)> {
        self.versions().filter(|(_, change)| change.action != Action::Resize)
    }

    /// Draws which length survives, using `draws.chance`, and which version of each sector, using
    /// `sector_chance`.
    pub(super) fn draw_outcome(&self, draws: &mut CrashDraws<'_>, sector_chance: f64) -> Outcome {
        let (length_version, length) = self.draw_length(draws);
        let mut choices = BTreeMap::<u64, Vec<usize>>::new();
        let mut first_freed = u64::MAX;
        for (version, change) in self.versions() {
            if change.is_truncation() && version > length_version {
                first_freed = first_freed.min(change.new_length.div_ceil(PAGE as u64));
            }
            let counts = |it: &Piece<'_>| {
                it.undo.page < first_freed && (!change.is_truncation() || change.zeroes(it, length))
            };
            for piece in change.pieces(draws.sector).filter(counts) {
                let versions = choices.entry(piece.sector).or_insert_with(|| vec![0]);
                if change.is_synced {
                    versions.clear();
                }
                versions.push(version);
            }
        }
        draws.chance = sector_chance;
        let draw = |(sector, versions): (u64, Vec<usize>)| {
            let garbled_after = (versions.len() > 1 && draws.is_garbled()).then(|| versions[0]);
            (sector, Sector { version: versions[draws.prefix(versions.len() - 1)], garbled_after })
        };
        let sectors = choices.into_iter().map(draw).collect();
        let orders_zeros = draws.journal_end.is_some();
        Outcome { length_version, length, sector_size: draws.sector, orders_zeros, sectors }
    }

    /// Returns, for each version, the shortest length that any later surviving truncation set.
    fn cuts(&self, outcome: &Outcome) -> Vec<u64> {
        let mut cuts = vec![u64::MAX; self.changes.len() + 1];
        for (version, change) in self.versions().rev() {
            let is_cut = change.is_truncation() && version <= outcome.length_version;
            cuts[version - 1] =
                cuts[version].min(if is_cut { change.new_length } else { u64::MAX });
        }
        cuts
    }

    /// Returns what the disk holds in each page that may differ from the cache.
    pub(super) fn pages_after(
        &self,
        outcome: &Outcome,
        random: &mut Generator,
    ) -> BTreeMap<u64, Option<Page>> {
        let (size, mut pages) = (outcome.sector_size, self.dropped.clone());
        for (version, change) in self.versions().rev() {
            for Piece { undo, sector, within } in change.pieces(size) {
                let cached = || self.pages.get(&undo.page).cloned();
                let page = pages.entry(undo.page).or_insert_with(cached);
                match &undo.old {
                    _ if outcome.sector(sector).version >= version => {}
                    Some(old) => bytes_of(page)[within.clone()].copy_from_slice(&old[within]),
                    None => zero(page, within),
                }
            }
        }
        let mut cuts = self.cuts(outcome);
        if !outcome.orders_zeros {
            let whole_pages = |cut: u64| cut.div_ceil(PAGE as u64).saturating_mul(PAGE as u64);
            cuts.iter_mut().for_each(|cut| *cut = whole_pages(*cut));
        }
        for (&index, page) in &mut pages {
            for start in (0..PAGE).step_by(size) {
                let sector = outcome.sector((index * PAGE as u64 + start as u64) / size as u64);
                let cut = part(index, &(cuts[sector.version]..u64::MAX)).start;
                zero(page, cut.clamp(start, start + size)..start + size);
            }
        }
        for (version, change) in self.writes() {
            for piece in change.pieces(size).filter(|it| outcome.sector(it.sector).garbles(version))
            {
                let bytes = bytes_of(pages.entry(piece.undo.page).or_default());
                change.own_part(&piece).for_each(|at| bytes[at] = random.below(256) as u8);
            }
        }
        for (&index, page) in &mut pages {
            zero(page, part(index, &(outcome.length..u64::MAX)));
            page.take_if(|page| **page == [0; PAGE] && !self.pages.contains_key(&index));
        }
        pages
    }

    /// Returns each change that was not synced, with what has become of it.
    pub(super) fn fates(&self, outcome: &Outcome) -> impl Iterator<Item = (&Change, Fate)> {
        let cuts = self.cuts(outcome);
        self.versions().filter(|(_, it)| !it.is_synced).map(move |(version, change)| {
            let (mut whole, mut begun, mut all, mut is_garbled) = (0, 0, 0, false);
            for piece in change.pieces(outcome.sector_size) {
                let (own, sector) = (change.own_part(&piece), outcome.sector(piece.sector));
                // Bytes that a later truncation has removed do not count as lost.
                let end = if cuts[version] <= outcome.length { u64::MAX } else { outcome.length };
                let within_length = part(piece.undo.page, &(0..end)).end;
                if !own.is_empty() {
                    let is_written = sector.version >= version;
                    whole += u64::from(is_written && own.end <= within_length);
                    begun += u64::from(is_written && own.start < within_length);
                    all += 1;
                    is_garbled |= sector.garbles(version) && own.start < within_length;
                }
            }
            let zeroed = |length| {
                let pieces = change.pieces(outcome.sector_size);
                let visible = pieces.filter(move |it| change.zeroes(it, length));
                visible.map(|it| outcome.sector(it.sector).version)
            };
            let fate = match change.action {
                Action::Resize if version <= outcome.length_version => {
                    let is_stale =
                        zeroed(outcome.length.min(change.old_length)).any(|it| it < version);
                    if is_stale && !outcome.orders_zeros { Fate::Torn } else { Fate::Kept }
                }
                Action::Resize if zeroed(change.old_length).any(|it| it == version) => Fate::Torn,
                Action::Resize => Fate::Lost,
                _ if is_garbled => Fate::Garbled,
                _ if whole == all => Fate::Kept,
                _ if begun == 0 => Fate::Lost,
                _ => Fate::Torn,
            };
            (change, fate)
        })
    }
}

impl Outcome {
    pub(super) fn set_version(&mut self, sector: u64, version: usize) {
        self.sectors.insert(sector, Sector { version, garbled_after: None });
    }

    fn sector(&self, number: u64) -> Sector {
        self.sectors.get(&number).copied().unwrap_or_default()
    }
}
