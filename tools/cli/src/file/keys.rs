//! The keys that each kind of table may have, and the hint for one that it may not.

use super::mistake::{nearest, suggestion};

/// One kind of table.
pub struct Keys {
    /// Where its keys go, as in "it belongs in [chaos]".
    place: &'static str,
    /// The keys, with spaces between them.
    keys: &'static str,
}

pub const TOP: Keys = Keys {
    place: "at the top of the file, above the first table",
    keys: "version seeds budget guided shuffle shared_setup strict time_limit history env mounts fail_on disk hosts chaos network links",
};

pub const HOST: Keys = Keys {
    place: "in a table such as [hosts.server]",
    keys: "count files mounts env folder user after setup start ready ready_within restart restart_delay allow_exits \
           run check fail_on disk call_cost expose",
};

pub const READY: Keys = Keys { place: "in a host's `ready = { ... }`", keys: "port output" };

pub const CHAOS: Keys =
    Keys { place: "in [chaos]", keys: "for hosts only without down_limit mean_gap" };

pub const NETWORK: Keys = Keys {
    place: "in [network]",
    keys: "latency jitter bandwidth queue loss duplication reordering ipv6",
};

pub const LINK: Keys = Keys {
    place: "in [[links]]",
    keys: "between and from to latency jitter bandwidth queue loss duplication reordering",
};

pub const DISK: Keys = Keys {
    place: "in [disk]",
    keys: "crash_model sector_size garbage write_back capacity latency sync_latency jitter throughput read_errors \
           write_errors sync_errors evictions short_reads short_writes bit_flips misdirected_writes",
};

/// Words that other tools use, each with the key that does the same here.
const SYNONYMS: [(&str, &str); 14] = [
    ("cmd", "start"),
    ("command", "start"),
    ("delay", "latency"),
    ("depends_on", "after"),
    ("duration", "for"),
    ("environment", "env"),
    ("faults", "only"),
    ("healthcheck", "ready"),
    ("kinds", "only"),
    ("ports", "expose"),
    ("replicas", "count"),
    ("timeout", "time_limit"),
    ("volumes", "mounts"),
    ("workdir", "folder"),
];

impl Keys {
    pub fn has(&self, key: &str) -> bool {
        self.keys.split(' ').any(|it| it == key)
    }

    /// Returns what to do about a key that this kind of table does not have.
    pub fn hint(&self, key: &str) -> String {
        let valid = Vec::from_iter(self.keys.split(' '));
        let synonym = SYNONYMS.into_iter().find(|&(word, meant)| word == key && self.has(meant));
        let home =
            [TOP, HOST, CHAOS, NETWORK, LINK, DISK, READY].into_iter().find(|it| it.has(key));
        match (synonym, home, nearest(key, &valid)) {
            (Some((_, meant)), ..) => suggestion(meant, &valid),
            (_, Some(home), None) => format!("`{key}` belongs {}", home.place),
            (_, Some(home), Some(meant)) => {
                format!("`{key}` belongs {}; or did you mean `{meant}`?", home.place)
            }
            (_, None, _) => suggestion(key, &valid),
        }
    }
}
