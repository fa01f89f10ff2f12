//! Applying a crash, or a failed sync, to the tree.

use super::contents::{Action, Contents, Origin, PAGE};
use super::{Body, CrashDraws, NodeId, Tree};
use crate::report::{Fate, Operation, Unsynced};

impl Tree {
    /// Undoes some of the unsynced changes, and returns what became of each change. No file may be open.
    ///
    /// `chance` supplies values of [`CrashDraws::chance`]. It is called twice for each file, for the sectors
    /// and for the length, and once for the names. So every change of one kind may survive while every
    /// change of another kind is lost. With `has_journal`, names and lengths follow ext4's rules.
    pub fn crash(
        &mut self,
        mut draws: CrashDraws<'_>,
        has_journal: bool,
        chance: impl Fn(&mut CrashDraws<'_>) -> f64,
    ) -> Vec<Unsynced> {
        if has_journal {
            draws.chance = chance(&mut draws);
            draws.journal_end = Some(self.draw_journal_end(&mut draws));
        }
        let mut report = Vec::new();
        for id in std::mem::take(&mut self.unsynced) {
            let (path, contents) = (self[id].label.clone(), self.nodes[id].contents_mut());
            let sector_chance = chance(&mut draws);
            draws.chance = chance(&mut draws);
            let mut outcome = contents.draw_outcome(&mut draws, sector_chance);
            let tear = draws
                .tears
                .as_mut()
                .and_then(|it| contents.draw_tear(&mut outcome, draws.sector, it));
            let torn = tear.as_ref().map(|it| contents.changes[it.version - 1].origin.stamp.order);
            if !contents.dropped.is_empty() {
                let bytes = (contents.dropped.len() * PAGE) as u64;
                let operation = Operation::Dropped { path, bytes };
                report.push((0, Unsynced::new(self.now.0, operation, Fate::Lost)));
            }
            for (change, fate) in contents.fates(&outcome) {
                let (Origin { stamp, path }, range) = (change.origin.clone(), change.range.clone());
                let operation = match change.action {
                    Action::Write => Operation::Write { path, range },
                    Action::Zero => Operation::Punch { path, range },
                    Action::Resize => Operation::Resize { path, length: change.new_length },
                };
                let fate = if torn == Some(stamp.order) { Fate::Torn } else { fate };
                report.push((stamp.order, Unsynced::new(stamp.time, operation, fate)));
            }
            let mut pages = contents.pages_after(&outcome, draws.random);
            tear.inspect(|tear| tear.apply(&mut pages));
            contents.reset(outcome.length, pages);
            self.recharge(id);
        }
        draws.chance = chance(&mut draws);
        self.crash_names(&mut draws, &mut report);
        report.sort_by_key(|(order, _)| *order);
        report.into_iter().map(|(_, unsynced)| unsynced).collect()
    }

    /// Draws the order of the first change that ext4's journal loses.
    fn draw_journal_end(&self, draws: &mut CrashDraws<'_>) -> u64 {
        let files = self.unsynced.iter().filter_map(|&id| self[id].contents().ok());
        let names = self.name_stamps().map(|stamp| stamp.order);
        let orders = files.flat_map(Contents::journal_orders).chain(names);
        let mut orders: Vec<_> = orders.filter(|&order| order >= self.committed).collect();
        orders.sort_unstable();
        orders.get(draws.prefix(orders.len())).copied().unwrap_or(u64::MAX)
    }

    /// Does what Linux does when it cannot write a file's dirty pages: it marks them clean. Reads still
    /// return their data, no later sync writes them, and they are gone after a crash. The file's length
    /// becomes durable.
    pub fn fail_sync(&mut self, id: NodeId, draws: CrashDraws<'_>) {
        self[id].failed_syncs += 1;
        let Body::File(contents) = &mut self[id].body else { return };
        let mut draws = CrashDraws { chance: 1.0, has_garbage: false, ..draws };
        let outcome = contents.draw_outcome(&mut draws, 0.0);
        let mut pages = contents.pages_after(&outcome, draws.random);
        pages.retain(|index, page| page.as_ref() != contents.pages.get(index));
        (contents.dropped, contents.changes) = (pages, Vec::new());
    }
}
