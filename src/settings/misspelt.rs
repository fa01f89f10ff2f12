//! Noticing a variable that was meant to be one of the settings.

use std::sync::Once;

const NAMES: [&str; 14] = [
    "SIM_CHECK",
    "SIM_CLOCK",
    "SIM_HARD_LIMIT",
    "SIM_LENIENT",
    "SIM_OVERWRITE",
    "SIM_PCAP",
    "SIM_PROGRESS",
    "SIM_QUEUE",
    "SIM_RECORD",
    "SIM_REPLAY",
    "SIM_SEED",
    "SIM_SEEDS",
    "SIM_SPEED",
    "SIM_TRACE",
];

/// It is only a note, and only for a near miss, since other programs use this prefix too.
pub(super) fn note_once() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        for name in std::env::vars_os().filter_map(|(name, _)| name.into_string().ok()) {
            let upper = name.to_uppercase();
            if upper.starts_with("SIM") && !NAMES.contains(&&name[..]) {
                let nearest = NAMES.map(|known| (distance(&upper, known), known)).into_iter().min();
                if let "SIM_SHUFFLE" | "SIM_TIME_LIMIT" | "SIM_WORKERS" = &upper[..] {
                    eprintln!(
                        "note: {name} is not a setting, and has no effect; set that in the code"
                    );
                } else if let Some((..=2, known)) = nearest {
                    eprintln!(
                        "note: {name} is not a setting, and has no effect; did you mean {known}?"
                    );
                }
            }
        }
    });
}

/// How many bytes must be added, removed or changed to turn one into the other.
fn distance(one: &str, other: &str) -> usize {
    let mut row: Vec<_> = (0..=other.len()).collect();
    for (done, byte) in one.bytes().enumerate() {
        let mut diagonal = std::mem::replace(&mut row[0], done + 1);
        for (index, wanted) in other.bytes().enumerate() {
            let best =
                (diagonal + usize::from(byte != wanted)).min(row[index].min(row[index + 1]) + 1);
            diagonal = std::mem::replace(&mut row[index + 1], best);
        }
    }
    row[other.len()]
}
