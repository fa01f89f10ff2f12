//! A failed run as one HTML page, with no script and nothing to fetch.
//!
//! The page shows a lane for each host in two views: across the page with time to scale, and down the
//! page as a list of entries. Text from users must go through `html_text`.

mod lanes;
mod odds;
mod overview;

use std::path::Path;
use std::sync::Arc;

use twinclock_executor::time::Instant;
use twinclock_host::event_log::{KEPT, Latest, Line, Message};
use twinclock_report::page::{document, html_text};

use crate::case::Fault;
use crate::odds::Outlook;
use crate::record::Record;

/// The name of the root host's lane.
const ROOT: &str = "root host";

/// One operation of a history.
pub struct Operation {
    pub host: Option<Arc<str>>,
    pub called: Instant,
    /// `None` if its outcome is unknown.
    pub ended: Option<Instant>,
    pub text: String,
    pub is_at_fault: bool,
}

/// A history with its specification's type erased.
#[cfg(feature = "history")]
pub trait Operations {
    fn list(&self) -> Vec<Operation>;
}

/// All that a page shows.
pub struct Run<'a> {
    record: &'a Record,
    outlook: &'a Outlook,
    /// The names of the lanes.
    hosts: Vec<&'a str>,
    faults: &'a [(Instant, Fault)],
    messages: &'a Latest<Message>,
    lines: &'a Latest<Line>,
    operations: &'a [Operation],
}

impl<'a> Run<'a> {
    /// Gathers the contents of a page. `faults` has the faults that have begun, each with its start.
    pub fn new(
        record: &'a Record,
        outlook: &'a Outlook,
        faults: &'a [(Instant, Fault)],
        messages: &'a Latest<Message>,
        lines: &'a Latest<Line>,
        operations: &'a [Operation],
    ) -> Self {
        let mut run =
            Self { record, outlook, hosts: Vec::new(), faults, messages, lines, operations };
        run.find_hosts();
        run
    }

    /// Writes the page of a run that has failed with `message`. Returns whether the file could be written.
    pub fn write(&self, path: &Path, seed: u64, message: &str) -> bool {
        let page = html(self, seed, message);
        let written = path
            .parent()
            .map_or(Ok(()), std::fs::create_dir_all)
            .and_then(|()| std::fs::write(path, page));
        written
            .inspect_err(|error| eprintln!("note: could not write {}: {error}", path.display()))
            .is_ok()
    }

    /// Returns the index of a host's lane. An address that belongs to no host has no lane.
    fn lane(&self, host: Option<&str>) -> Option<usize> {
        self.hosts.iter().position(|it| it.eq_ignore_ascii_case(host.unwrap_or(ROOT)))
    }

    fn find_hosts(&mut self) {
        let struck =
            self.faults.iter().flat_map(|(_, fault)| &fault.hosts).map(|it| Some(it.as_str()));
        let messages = self.messages.entries.iter().map(|(_, message)| message);
        let talking = messages
            .flat_map(|it| [Some(&*it.from), it.arrived.map(|_| &*it.to)])
            .flatten()
            .map(Some);
        let printing = self.lines.entries.iter().map(|(_, line)| line.host.as_deref());
        let calling = self.operations.iter().map(|it| it.host.as_deref());
        let is_an_address = |name: &&str| name.parse::<std::net::IpAddr>().is_ok();
        let names =
            struck.chain(talking).chain(printing).chain(calling).map(|it| it.unwrap_or(ROOT));
        self.hosts = Vec::from_iter(std::collections::BTreeSet::from_iter(
            names.filter(|it| !is_an_address(it)),
        ));
    }
}

fn html(run: &Run<'_>, seed: u64, message: &str) -> String {
    let title = run.record.cause.as_ref().map_or("", |cause| &cause.summary);
    let limits = [(run.messages.dropped, "messages"), (run.lines.dropped, "lines")];
    let limits = limits.iter().filter(|(dropped, _)| *dropped > 0);
    let limits = limits.map(|(dropped, what)| {
        format!(" The {dropped} {what} before the last {KEPT} are left out.")
    });
    let body = format!(
        "<p class=\"note\">The run with seed {seed} fails at {end}.</p>\n<pre>{message}</pre>\n\
         <h2>What was done to it</h2>\n<pre>{story}</pre>\n\
         <h2>The run to scale</h2>\n{overview}{counts}\n\
         <h2>Host by host</h2><p class=\"note\">Time runs down. Open a line to see the entries that it stands \
         for.{limits}</p>\n{lanes}\n",
        end = run.record.end,
        message = html_text(message),
        story = html_text(&format!("{}{}", run.record.story(), run.outlook)),
        counts = odds::table(run),
        overview = overview::html(run),
        limits = String::from_iter(limits),
        lanes = lanes::html(run),
    );
    document(title, include_str!("page/style.css"), &body)
}
