//! The odds of the failure, as a curve under the lanes and as a table.

use twinclock_executor::time::Instant;

use super::Run;
use crate::odds::Odds;

/// Returns how far across the page a moment is, and what share of its branches have failed, in percent.
fn point(odds: &Odds, end: Instant) -> (f64, f64) {
    let across = odds.time().as_nanos() as f64 / end.as_nanos().max(1) as f64;
    (100.0 * across, 100.0 * odds.failures() as f64 / odds.branches() as f64)
}

/// Returns the line that crosses a lane where the failure became certain, or nothing.
pub fn mark(run: &Run<'_>) -> String {
    let Some(odds) = run.outlook.certain() else { return String::new() };
    format!(
        "<i class=\"certain\" style=\"left:{:.2}%\" title=\"{}\"></i>",
        point(odds, run.record.end).0,
        run.outlook.verdict()
    )
}

/// Returns the row of the overview that has the curve, or nothing if there is no estimate.
pub fn curve(run: &Run<'_>) -> String {
    let (mut line, mut dots) = (String::new(), String::new());
    for odds in &run.outlook.samples {
        let (x, y) = point(odds, run.record.end);
        line += &format!("{x:.2},{:.1} ", 100.0 - y);
        dots += &format!(
            "<i class=\"odds\" style=\"left:{x:.2}%;bottom:{y:.1}%\" title=\"{} of {} from {}\"></i>",
            odds.failures(),
            odds.branches(),
            odds.moment()
        );
    }
    if dots.is_empty() {
        return dots;
    }
    format!(
        "<span class=\"scale\"><span>all</span><b>branches that fail</b><span>none</span></span>\
         <div class=\"track curve\">{}<svg viewBox=\"0 0 100 100\" preserveAspectRatio=\"none\">\
         <polyline points=\"{line}\"/></svg>{dots}</div>\n",
        mark(run)
    )
}

/// Returns the counts of every moment that was tried, or nothing if there is no estimate.
pub fn table(run: &Run<'_>) -> String {
    let rows = run.outlook.samples.iter().map(|it| {
        format!("<tr><td>{}</td><td>{} of {}</td></tr>", it.moment(), it.failures(), it.branches())
    });
    let rows = String::from_iter(rows);
    if rows.is_empty() {
        return rows;
    }
    format!(
        "<details class=\"counts\"><summary>The counts behind the curve</summary><p class=\"note\">A branch \
         repeats the run up to a moment, and then has faults, draws and an order of its own. Only the dots were \
         measured. If all branches of a moment fail, a rare way out may still exist.</p>\
         <table><tr><th>Branches from</th><th>Fail in the same way</th></tr>{rows}</table></details>"
    )
}
