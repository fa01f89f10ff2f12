//! Noticing a variable that was meant to be one of the settings.

use std::sync::Once;

const NAMES: &[&str] = &[
    "SIM_BUDGET",
    "SIM_CASE",
    "SIM_CHECK",
    "SIM_CHECKPOINTS",
    "SIM_CLOCK",
    "SIM_DEBUG_AT",
    "SIM_DEBUG_HOST",
    "SIM_DEBUG_PROCESS",
    "SIM_FAILURES",
    "SIM_GDB",
    "SIM_GDB_ARGS",
    "SIM_GUIDED",
    "SIM_HARD_LIMIT",
    "SIM_LEND_THREADS",
    "SIM_LENIENT",
    "SIM_OVERWRITE",
    "SIM_PCAP",
    "SIM_PROGRESS",
    "SIM_QUEUE",
    "SIM_RECORD",
    "SIM_REPLAY",
    "SIM_SEED",
    "SIM_SEEDS",
    "SIM_SHRINK",
    "SIM_SPEED",
    "SIM_STAMP",
    "SIM_STRACE",
    "SIM_TRACE",
    "SIM_TRAP_SYSCALLS",
    "SIM_TRAVEL",
];

/// Names that one might expect to be settings, but that only the code can set.
const CODE_ONLY: [&str; 7] = [
    "SIM_BUGGIFY",
    "SIM_EXHAUSTIVE",
    "SIM_ISOLATED",
    "SIM_PCT",
    "SIM_SHUFFLE",
    "SIM_TIME_LIMIT",
    "SIM_WORKERS",
];

/// A name within this many edits of a setting's name is taken for a misspelling of it.
const MAX_DISTANCE: usize = 2;

static ONCE: Once = Once::new();

/// Turns the notes off in an isolated child, whose parent has printed them.
#[cfg(feature = "process")]
pub(crate) fn skip_notes() {
    ONCE.call_once(|| ());
}

/// Prints a note for each likely misspelling. That is not an error, since other programs use this prefix too.
pub(crate) fn note_once() {
    if !twinclock_executor::seam::runtime::HAS_OS {
        return;
    }
    ONCE.call_once(|| {
        for name in std::env::vars_os().filter_map(|(name, _)| name.into_string().ok()) {
            if let Some(advice) = advice_for(&name) {
                eprintln!("note: {name} is not a setting, and has no effect; {advice}");
            }
        }
    });
}

fn advice_for(name: &str) -> Option<String> {
    let upper = name.to_uppercase();
    if !upper.starts_with("SIM") || NAMES.contains(&name) {
        return None;
    }
    if CODE_ONLY.contains(&upper.as_str()) {
        return Some("set that in the code".into());
    }
    let (distance, nearest) =
        NAMES.iter().map(|&known| (edit_distance(&upper, known), known)).min()?;
    (distance <= MAX_DISTANCE).then(|| format!("did you mean {nearest}?"))
}

/// Returns the Levenshtein distance: how many bytes must be added, removed or changed to turn one text
/// into the other.
fn edit_distance(one: &str, other: &str) -> usize {
    // `row[n]` is the distance from the part of `one` that is done to the first `n` bytes of
    // `other`.
    let mut row: Vec<_> = (0..=other.len()).collect();
    for (done, byte) in one.bytes().enumerate() {
        let mut diagonal = row[0];
        row[0] = done + 1;
        for (index, wanted) in other.bytes().enumerate() {
            let by_changing = diagonal + usize::from(byte != wanted);
            let by_adding = row[index] + 1;
            let by_removing = row[index + 1] + 1;
            diagonal = row[index + 1];
            row[index + 1] = by_changing.min(by_adding).min(by_removing);
        }
    }
    row[other.len()]
}
