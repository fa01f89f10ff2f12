//! A progress bar for long work. Without the `report` feature, it does nothing.
//!
//! The bar appears only on a terminal, and only once the work has taken a second.

#[cfg(feature = "report")]
use std::time::{Duration, Instant as WallInstant};

#[cfg(feature = "report")]
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};

#[cfg(feature = "report")]
const SHOW_AFTER: Duration = Duration::from_secs(1);

#[cfg(feature = "report")]
const REDRAWS_PER_SECOND: u8 = 10;

/// A progress bar on standard error. It is cleared when it is dropped.
#[derive(Debug)]
pub struct Progress {
    #[cfg(feature = "report")]
    bar: Option<(ProgressBar, WallInstant)>,
    /// The wall time that the whole bar stands for, if it does not stand for a count.
    #[cfg(feature = "report")]
    budget: Option<Duration>,
}

#[cfg(not(feature = "report"))]
impl Progress {
    /// Creates a bar that counts up to `count`. `things` says what is counted, such as "seeds".
    pub fn of(_things: &'static str, _count: u64) -> Self {
        Self {}
    }

    /// Advances the count by one.
    pub fn advance(&self) {}
}

#[cfg(feature = "report")]
impl Progress {
    fn new(length: Option<u64>, template: &str) -> Self {
        let setting = std::env::var("SIM_PROGRESS").unwrap_or_default().trim().to_lowercase();
        let is_wanted = !["0", "off", "false", "no"].contains(&setting.as_str());
        let is_shown = is_wanted && std::io::IsTerminal::is_terminal(&std::io::stderr());
        let style = ProgressStyle::with_template(template).ok().filter(|_| is_shown);
        let bar = |style| {
            ProgressBar::with_draw_target(length, ProgressDrawTarget::hidden()).with_style(style)
        };
        Self { bar: style.map(|style| (bar(style), WallInstant::now())), budget: None }
    }

    fn show(&self, change: impl FnOnce(&ProgressBar)) {
        let Some((bar, began)) = &self.bar else { return };
        if bar.is_hidden() && began.elapsed() > SHOW_AFTER {
            bar.set_draw_target(ProgressDrawTarget::stderr_with_hz(REDRAWS_PER_SECOND));
        }
        change(bar);
    }

    /// Creates a bar that counts up to `count`. `things` says what is counted, such as "seeds".
    pub fn of(things: &'static str, count: u64) -> Self {
        Self::new(Some(count), &format!("{{bar:30}} {{pos}}/{{len}} {things}, {{eta}} to go"))
    }

    /// Creates a bar that fills as `budget` of wall time is used, with a count of `things` beside it.
    pub fn within(things: &'static str, budget: Duration) -> Self {
        let mut progress = Self::new(None, &format!("{{msg}} {{pos}} {things}, in {{elapsed}}"));
        progress.budget = Some(budget);
        progress
    }

    /// Advances the count by one.
    pub fn advance(&self) {
        self.show(|bar| {
            bar.inc(1);
            if let Some(budget) = self.budget {
                let full = (30.0 * bar.elapsed().div_duration_f64(budget)).min(30.0) as usize;
                bar.set_message("█".repeat(full) + &"░".repeat(30 - full));
            }
        });
    }

    /// Creates a bar for simulated time, up to `limit` nanoseconds. With no limit, it shows a spinner.
    pub fn of_time(limit: Option<u64>) -> Self {
        let template =
            limit.map_or("{spinner} {msg} in {elapsed}", |_| "{bar:30} {msg}, {eta} to the limit");
        Self::new(limit, template)
    }

    /// Shows that the run has reached `nanos` nanoseconds of simulated time, after this many events.
    pub fn reach(&self, nanos: u64, events: u64) {
        self.show(|bar| {
            let (seconds, millions) = (nanos as f64 / 1e9, events as f64 / 1e6);
            bar.set_position(nanos);
            bar.set_message(format!("{seconds:.1} s simulated, {millions:.1} million events"));
        });
    }
}

#[cfg(feature = "report")]
impl Drop for Progress {
    fn drop(&mut self) {
        self.bar.iter().for_each(|(bar, _)| bar.finish_and_clear());
    }
}
