//! What `buggify!`, `always!`, `sometimes!` and `reachable!` expand to.

use twinclock_executor::ErrorKind;
use twinclock_executor::seam::bridge;
use twinclock_executor::seam::errors::{MakeKind, fail};

use crate::site_kind::SiteKind;
use crate::trial::Trial;

/// The outcomes of a hit: its condition was false or it has none, it was true, and it was a false `always!`.
const MISSED: u8 = 0;
const HELD: u8 = 1;
const BROKEN: u8 = 2;

/// One use of such a macro. Sites with the same kind and label count as one.
#[derive(Clone, Copy, Debug)]
pub struct Site {
    pub(crate) kind: SiteKind,
    pub(crate) label: &'static str,
    pub(crate) file: &'static str,
    pub(crate) line: u32,
    /// Returns the name of a type that is declared in the site's static, and so includes the site's function.
    inner_type: fn() -> &'static str,
}

/// All sites of the program. The linker gathers them, so no code runs before `main`.
#[cfg(not(target_family = "wasm"))]
#[linkme::distributed_slice]
pub static SITES: [Site];

/// WebAssembly's linker cannot gather sites, so a site is known only once it has been reached.
#[cfg(target_family = "wasm")]
pub static SITES: [Site; 0] = [];

impl Site {
    /// Creates a site at this place in the source.
    pub const fn new(
        kind: SiteKind,
        label: &'static str,
        file: &'static str,
        line: u32,
        inner_type: fn() -> &'static str,
    ) -> Self {
        Self { kind, label, file, line, inner_type }
    }

    /// Returns the path of the function that the site is in. A closure counts as a part of its function.
    pub(crate) fn function(&self) -> String {
        let path = (self.inner_type)().split("::__SITE").next().unwrap_or_default();
        path.replace("::{{closure}}", "")
    }

    /// Returns all sites of the program.
    pub(crate) fn all() -> impl Iterator<Item = &'static Self> {
        SITES.iter()
    }

    /// Whether it may be worth evaluating a condition. This is all that a site costs in production.
    #[inline(always)]
    pub fn is_watched() -> bool {
        bridge::may_be_simulated()
    }

    /// Counts a hit of `buggify!`, and returns whether it fires.
    #[cold]
    pub fn fires(&'static self) -> bool {
        self.report(MISSED, "")
    }

    /// Counts a hit of `always!`, `sometimes!` or `reachable!`.
    #[cold]
    pub fn saw(&'static self, is_true: bool) {
        self.report(if is_true { HELD } else { MISSED }, "");
    }

    /// Fails the run, since this `always!` is false.
    #[cold]
    pub fn broken(&'static self, detail: Option<String>) {
        self.report(BROKEN, &detail.map(|it| format!("\n  {it}")).unwrap_or_default());
    }

    /// Tells the caller's run about a hit, and returns whether the site fires. A program that `Command::function` has
    /// started is a copy of the simulator's executable, so it can name the site by its index.
    fn report(&'static self, outcome: u8, detail: &str) -> bool {
        let question = || {
            let index = SITES.element_offset(self).unwrap_or(usize::MAX);
            [&index.to_le_bytes()[..], &[outcome], detail.as_bytes()].concat()
        };
        bridge::in_runtime(|| self.count(outcome, detail))
            .unwrap_or_else(|| bridge::ask_remote(question))
    }

    /// Counts the hit that such a program has reported, and returns whether the site fires.
    pub fn answer(question: &[u8]) -> bool {
        let Some((index, [outcome, detail @ ..])) = question.split_first_chunk() else {
            return false;
        };
        let site = SITES.get(usize::from_le_bytes(*index));
        site.is_some_and(|site| site.count(*outcome, &String::from_utf8_lossy(detail)))
    }

    fn count(&self, outcome: u8, detail: &str) -> bool {
        let Self { kind, label, file, line, .. } = *self;
        let fires =
            Trial::find().is_some_and(|trial| trial.hit(kind, label.into(), outcome == HELD));
        if outcome == BROKEN {
            fail(ErrorKind::property(format!(
                "always! {label:?} is false ({file}:{line}){detail}"
            )));
        }
        fires
    }
}
