//! Records in words, for the report of a departure.

use super::format::{Kind, Record};

/// How many bytes of data are shown.
const SHOWN: usize = 60;

pub(super) fn describe(record: &Record) -> String {
    describe_from(record, 0)
}

/// Describes two records, with their data shown from just before it first differs.
pub(super) fn compare(expected: &Record, found: &Record) -> [String; 2] {
    let (one, other) = (parts(expected).1, parts(found).1);
    let same = one.iter().zip(other).take_while(|(one, other)| one == other).count();
    let start = if same < SHOWN || one == other { 0 } else { same - SHOWN / 4 };
    let mut both = [expected, found].map(|record| describe_from(record, start));
    if both[0] == both[1] {
        for (text, record) in both.iter_mut().zip([expected, found]) {
            *text += &format!(", in event {}", record.head.position);
        }
    }
    both
}

/// A request's line, and the data after it.
fn parts(record: &Record) -> (&[u8], &[u8]) {
    let mut parts = record.request.splitn(2, |&byte| byte == b'\n');
    (parts.next().unwrap_or_default(), parts.next().unwrap_or_default())
}

fn describe_from(record: &Record, start: usize) -> String {
    let (time, source, (line, data)) = (record.head.time, record.head.source, parts(record));
    let what = match record.head.kind {
        Kind::Open | Kind::Call => {
            format!("{source}: {}", line[..line.len().min(200)].escape_ascii())
        }
        Kind::Input => format!("input for {source}, after event {}", record.head.position),
        Kind::Mark => format!("the run is at event {}", record.head.position),
        Kind::Return => "the run ends".into(),
        Kind::Settings | Kind::End => "the runtime shuts down".into(),
    };
    let rest = data.get(start..).unwrap_or_default();
    let (shown, more) =
        (rest[..rest.len().min(SHOWN)].escape_ascii(), if rest.len() > SHOWN { "..." } else { "" });
    match start {
        _ if data.is_empty() => format!("at {time}, {what}"),
        0 => format!("at {time}, {what}: \"{shown}\"{more}"),
        _ => format!("at {time}, {what}, from byte {start}: \"{shown}\"{more}"),
    }
}
