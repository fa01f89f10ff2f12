//! What a run asks its trial. Each question goes to the part that answers it.

use std::borrow::Cow;
use std::rc::Rc;

use twinclock_executor::seam::preemption::{Planned, Preempter, Switch};
use twinclock_executor::seam::search::{Due, Scheduler, Tie, Watcher, set_scheduler, set_watcher};

use super::Trial;
use super::draws::Drawn;
use super::order::Options;
use crate::case::{Build, Order};
use crate::site_kind::SiteKind;

impl Trial {
    /// Has the runtime ask about the draws and choices that the request needs. Call it again after a change of the
    /// case, at a time before the first branch that is new.
    pub(super) fn watch(self: &Rc<Self>) {
        let course = &self.course;
        if course.needs_moments() || Drawn::is_needed(course) {
            set_watcher(self.clone());
        }
        match course.request.case.order {
            Order::Fixed => {}
            Order::Shuffled if !course.is_listing() && !course.needs_moments() => {}
            _ => set_scheduler(self.clone()),
        }
    }

    /// Counts a hit of a site. Returns whether it fires if it is a `buggify!`, and otherwise `is_true`.
    pub(crate) fn hit(&self, kind: SiteKind, label: Cow<'static, str>, is_true: bool) -> bool {
        self.sites.borrow_mut().hit(&self.course, kind, label, is_true)
    }

    /// Notes a site of another program. It fails if there are too many.
    #[cfg(feature = "history")]
    pub(crate) fn declare(&self, site: &crate::record::Declared) -> Result<(), String> {
        self.sites.borrow_mut().declare(site)
    }

    fn choose(&self, options: Options<'_>, shuffle: &dyn Fn() -> usize) -> usize {
        self.draws.borrow_mut().note_turn(&self.course);
        self.choices.borrow_mut().choose(&self.course, options, shuffle)
    }
}

impl Scheduler for Trial {
    fn next_event(&self, due: &dyn Due) -> usize {
        self.choose(Options::Events(due), &|| due.shuffle())
    }

    fn break_tie(&self, tie: Tie<'_>, shuffle: &dyn Fn() -> usize) -> usize {
        self.choose(Options::Tie(tie), shuffle)
    }
}

impl Watcher for Trial {
    fn before_draw(&self) {
        self.course.count_draw();
    }

    fn revise_draw(&self, generator: usize, bound: Option<u64>, bits: u64) -> u64 {
        self.draws.borrow_mut().follow(&self.course, generator, bound, bits)
    }

    fn after_event(&self) {
        self.course.stamp_trail();
    }
}

impl Preempter for Trial {
    fn admits_rust(&self) -> bool {
        self.request().case.build != Build::Any
    }

    fn next_preemption(&self, thread: i32, passed: u64) -> Option<Planned> {
        self.preemptions.borrow().next(&self.course, thread, passed)
    }

    fn note_switch(&self, switch: Switch<'_>) {
        self.preemptions.borrow_mut().note_switch(&self.course, switch);
    }
}
