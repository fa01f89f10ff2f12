//! The lanes across the page, with time to scale.

use std::collections::BTreeSet;

use twinclock_executor::time::Instant;
use twinclock_report::page::html_text;

use super::{Run, odds};
use crate::case::Target;

/// Marks of one kind that are closer together than this fraction of a lane are drawn once.
const RESOLUTION: f64 = 1e-3;

const LEGEND: [(&str, &str); 7] = [
    ("host", "fault of the host"),
    ("link", "fault of its links"),
    ("sent", "message"),
    ("lost", "message that had not arrived by the end"),
    ("line", "log line"),
    ("call", "operation"),
    ("wrong", "operation at fault"),
];

struct Lanes {
    end: Instant,
    marks: Vec<String>,
    drawn: BTreeSet<(usize, &'static str, u64)>,
}

impl Lanes {
    fn share(&self, time: Instant) -> f64 {
        time.min(self.end).as_nanos() as f64 / self.end.as_nanos().max(1) as f64
    }

    fn bar(
        &mut self,
        lane: Option<usize>,
        class: &str,
        (from, to): (Instant, Instant),
        title: &str,
    ) {
        let (left, width) = (100.0 * self.share(from), 100.0 * (self.share(to) - self.share(from)));
        let Some(lane) = lane else { return };
        self.marks[lane] += &format!(
            "<i class=\"{class}\" style=\"left:{left:.2}%;width:{width:.2}%\" title=\"{from}: {}\"></i>",
            html_text(title)
        );
    }

    fn tick(&mut self, lane: Option<usize>, class: &'static str, time: Instant) {
        let share = self.share(time);
        if let Some(lane) =
            lane.filter(|&it| self.drawn.insert((it, class, (share / RESOLUTION) as u64)))
        {
            self.marks[lane] +=
                &format!("<i class=\"{class}\" style=\"left:{:.1}%\"></i>", 100.0 * share);
        }
    }
}

pub fn html(run: &Run<'_>) -> String {
    let end = run.record.end;
    let mut lanes =
        Lanes { end, marks: vec![String::new(); run.hosts.len()], drawn: BTreeSet::new() };
    for (began, fault) in run.faults {
        let class = if matches!(fault.target, Target::Hosts(_)) { "host" } else { "link" };
        for host in &fault.hosts {
            lanes.bar(
                run.lane(Some(host)),
                class,
                (*began, *began + fault.length),
                &fault.describe(),
            );
        }
    }
    for (_, message) in &run.messages.entries {
        let class = if message.arrived.is_some() { "sent" } else { "lost" };
        lanes.tick(run.lane(Some(&message.from)), class, message.sent);
    }
    for (_, line) in &run.lines.entries {
        lanes.tick(run.lane(line.host.as_deref()), "line", line.time);
    }
    for operation in run.operations {
        let (lane, called) = (run.lane(operation.host.as_deref()), operation.called);
        match operation.is_at_fault {
            true => lanes.bar(
                lane,
                "wrong",
                (called, operation.ended.unwrap_or(called)),
                &operation.text,
            ),
            false => lanes.tick(lane, "call", called),
        }
    }
    let certain = odds::mark(run);
    let rows = run.hosts.iter().zip(&lanes.marks);
    let rows = rows.map(|(host, marks)| {
        format!("<b>{}</b><div class=\"track\">{marks}{certain}</div>\n", html_text(host))
    });
    let axis = (0..=4).map(|quarter| {
        format!("<span>{:.3?}</span>", (end - Instant::ZERO) / 4 * quarter)
            .replace(".000", "")
            .replace(">0ns", ">0s")
    });
    let last = run.outlook.certain().map(|_| ("certain", "where the failure looks certain"));
    let legend = LEGEND
        .into_iter()
        .chain(last)
        .map(|(class, text)| format!("<span><i class=\"{class}\"></i>{text}</span>"));
    format!(
        "<div class=\"overview\">{}<b></b><div class=\"axis\">{}</div></div><p class=\"legend\">{}</p>",
        String::from_iter(rows) + &odds::curve(run),
        String::from_iter(axis),
        String::from_iter(legend)
    )
}
