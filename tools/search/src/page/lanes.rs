//! The lanes down the page, with an entry on each row.
//!
//! Faults and the operations at fault are always shown. If more than a few entries lie between two of
//! those, they are folded away.

use twinclock_executor::time::Instant;
use twinclock_host::event_log::{KEPT, Message};
use twinclock_report::page::html_text;

use super::Run;
use crate::plural::counted;

/// This many entries stay unfolded on either side of an entry that is always shown.
const CONTEXT: usize = 3;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Fault,
    Message,
    Line,
    Operation,
    Wrong,
}

struct Entry {
    time: Instant,
    /// The entry's place among the entries of the same instant.
    rank: u64,
    kind: Kind,
    html: String,
}

/// Returns a row whose text spans these lanes, or all lanes if `lanes` is `None`.
fn row(time: Instant, class: &str, lanes: Option<(usize, usize)>, text: &str) -> String {
    let columns =
        lanes.map_or("2/-1".into(), |(first, last)| format!("{}/{}", first + 2, last + 3));
    let span = lanes.map_or(1, |(first, last)| last - first + 1);
    format!(
        "<div class=\"row\"><time>{time}</time><p class=\"{class}\" style=\"grid-column:{columns};--span:{span}\">{}</p></div>\n",
        html_text(text)
    )
}

fn message_row(run: &Run<'_>, message: &Message) -> String {
    let Message { sent, arrived, from, to, text, .. } = message;
    let source = run.lane(Some(from)).unwrap_or(0);
    let target = run.lane(Some(to)).unwrap_or(source);
    let way = ["left", "own", "right"][(target.cmp(&source) as isize + 1) as usize];
    let (class, fate) = match arrived {
        Some(arrived) => (format!("message {way}"), format!("in {:?}", *arrived - *sent)),
        None => (format!("message {way} missing"), "lost, or still under way at the end".into()),
    };
    row(
        *sent,
        &class,
        Some((source.min(target), source.max(target))),
        &format!("to {to}, {fate}: {text}"),
    )
}

fn entries(run: &Run<'_>) -> Vec<Entry> {
    let own = |host: Option<&str>| run.lane(host).map(|lane| (lane, lane));
    let mut entries = Vec::new();
    let mut add = |time, rank, kind, html| entries.push(Entry { time, rank, kind, html });
    if let Some(odds) = run.outlook.certain() {
        let (failures, branches) = (odds.failures(), odds.branches());
        let text = format!("{}: {failures} of {branches} branches fail", run.outlook.verdict());
        // The row comes after all entries of its instant, or before them all.
        let (time, rank) = match odds.instant_before() {
            Some(time) => (time, u64::MAX - 1),
            None => (odds.time(), 0),
        };
        add(time, rank, Kind::Fault, row(time, "no-return", None, &text));
    }
    let timeline = &run.record.timeline;
    for (time, text) in &timeline[timeline.len().saturating_sub(KEPT)..] {
        let fault =
            run.faults.iter().find(|(began, fault)| began == time && fault.describe() == *text);
        let lane =
            fault.filter(|(_, it)| it.hosts.len() == 1).and_then(|(_, it)| own(Some(&it.hosts[0])));
        add(*time, 0, Kind::Fault, row(*time, "fault", lane, text));
    }
    for (rank, message) in &run.messages.entries {
        add(message.sent, rank + 2, Kind::Message, message_row(run, message));
    }
    for (rank, line) in &run.lines.entries {
        add(
            line.time,
            rank + 2,
            Kind::Line,
            row(line.time, "printed", own(line.host.as_deref()), &line.text),
        );
    }
    for (index, it) in run.operations.iter().enumerate() {
        let (kind, class) = if it.is_at_fault {
            (Kind::Wrong, "operation fatal")
        } else {
            (Kind::Operation, "operation")
        };
        let text = it.ended.map_or(it.text.clone(), |ended| format!("{}, at {ended}", it.text));
        if it.is_at_fault || index + KEPT >= run.operations.len() {
            add(it.called, 1, kind, row(it.called, class, own(it.host.as_deref()), &text));
        }
    }
    let (end, cause) = (run.record.end, run.record.cause.as_ref().map_or("", |it| &it.summary));
    add(
        end,
        u64::MAX,
        Kind::Wrong,
        row(end, "operation fatal", None, &format!("the run fails: {cause}")),
    );
    entries.sort_by_key(|entry| (entry.time, entry.rank));
    entries
}

fn rows(entries: &[Entry]) -> String {
    entries.iter().map(|entry| entry.html.as_str()).collect()
}

fn folded(entries: &[Entry]) -> String {
    if entries.len() <= 3 * CONTEXT {
        return rows(entries);
    }
    let (before, rest) = entries.split_at(CONTEXT);
    let (hidden, after) = rest.split_at(rest.len() - CONTEXT);
    let kinds = [(Kind::Message, "message"), (Kind::Line, "line"), (Kind::Operation, "operation")];
    let counts =
        kinds.map(|(kind, noun)| (hidden.iter().filter(|it| it.kind == kind).count(), noun));
    let counts = counts.into_iter().filter(|it| it.0 > 0).map(|(count, noun)| counted(count, noun));
    let summary = Vec::from_iter(counts).join(", ");
    format!(
        "{}<details><summary>{summary}</summary>\n{}</details>\n{}",
        rows(before),
        rows(hidden),
        rows(after)
    )
}

pub fn html(run: &Run<'_>) -> String {
    let names = run.hosts.iter().map(|host| format!("<b>{}</b>", html_text(host)));
    let mut html = format!(
        "<div class=\"scroll\"><div class=\"lanes\" style=\"--lanes:{}\"><div class=\"row names\"><time></time>{}</div>\n",
        run.hosts.len().max(1),
        String::from_iter(names)
    );
    for stretch in
        entries(run).split_inclusive(|entry| matches!(entry.kind, Kind::Fault | Kind::Wrong))
    {
        let (between, last) = stretch.split_at(stretch.len() - 1);
        html += &(folded(between) + &rows(last));
    }
    html + "</div></div>"
}
