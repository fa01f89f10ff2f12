//! A cluster file, as values that have been checked.
//!
//! | File | Its job |
//! |---|---|
//! | `file/mistake.rs` | An error at a place in the file, and finding the word that was meant |
//! | `file/keys.rs`, `file/item.rs` | The keys of each table, and reading one value |
//! | `file/words.rs` | Variables, and splitting a command into words |
//! | `file/names.rs` | The names of the hosts |
//! | `file/host.rs`, `file/paths.rs`, `file/chaos.rs`, `file/conditions.rs` | The tables |

mod chaos;
mod conditions;
mod host;
mod item;
mod keys;
mod mistake;
mod names;
mod paths;
mod words;

use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::time::Duration;

use sim::search::JsonHistory;
use toml::Spanned;
use toml::de::DeValue;

pub use self::chaos::{ChaosPlan, name_of_fault};
pub use self::conditions::NetworkPlan;
use self::host::Surroundings;
pub use self::host::{ASSERTIONS, HostPlan, Ready, Restart};
use self::item::{Item, Table};
use self::mistake::{Mistake, Result, look_alike, suggestion};
use self::names::Names;
pub use self::words::Program;

/// The version of the format that this release writes. It reads that and all earlier ones.
const VERSION: u64 = 1;

/// The most bytes in a file. The text reaches each run in a variable, which Linux limits to 128 KiB.
const LONGEST: u64 = 100_000;

/// By default, a run may go on for this long besides its chaos.
const TIME_BESIDES_CHAOS: Duration = Duration::from_secs(600);

/// The device of the only history. Those of several histories have it as the start of their paths.
pub const HISTORY: &str = "/dev/history";

/// All that a cluster file says.
pub struct Cluster {
    path: PathBuf,
    text: String,
    pub seeds: Option<u64>,
    pub budget: Option<Duration>,
    pub is_guided: bool,
    pub is_shuffled: bool,
    pub shares_setup: bool,
    pub is_strict: bool,
    pub time_limit: Duration,
    pub histories: Vec<HistoryPlan>,
    /// Other parts refer to a host by its index here.
    pub hosts: Vec<HostPlan>,
    pub network: NetworkPlan,
    pub chaos: Option<ChaosPlan>,
}

/// A device to which clients write a history, and the name of its check.
pub struct HistoryPlan {
    pub device: String,
    pub check: &'static str,
}

/// Returns the text of a cluster file, without a byte order mark and with Unix's line endings.
pub fn read(path: &Path) -> std::result::Result<String, String> {
    let (name, mut bytes) = (path.display(), Vec::new());
    let read =
        std::fs::File::open(path).and_then(|it| it.take(LONGEST + 1).read_to_end(&mut bytes));
    read.map_err(|error| match error.kind() {
        io::ErrorKind::NotFound => {
            format!("there is no file {name}; `twinclock init` writes one to start from")
        }
        _ => format!("could not read {name}: {error}"),
    })?;
    if bytes.len() as u64 > LONGEST {
        return Err(format!(
            "{name} has more than {LONGEST} bytes: move long scripts into `files`"
        ));
    }
    let text = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
    let text = text.split('\0').next().unwrap_or_default();
    if text.len() < bytes.len() {
        return Err(format!(
            "{name}:{}: this is not text in UTF-8: save the file in that encoding",
            text.split('\n').count()
        ));
    }
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n"))
}

impl Cluster {
    /// Parses the `text` of the file at `path`. Each of `overrides` replaces a value of `env`.
    pub fn parse(
        path: &Path,
        text: &str,
        overrides: &[(String, String)],
    ) -> std::result::Result<Self, String> {
        let parse = || {
            let root = toml::de::DeTable::parse(text).map_err(|error| {
                let span = error.span().unwrap_or_default();
                let line = text[..text.floor_char_boundary(span.start)].matches('\n').count();
                let hint =
                    text.split('\n').nth(line).and_then(|it| it.chars().find_map(look_alike));
                Mistake::new(span, format!("this is not valid TOML: {}", error.message()))
                    .hint(hint.unwrap_or_default())
            })?;
            let root = Spanned::new(0..0, DeValue::Table(root.into_inner()));
            Self::from_root(&Item::root(&root), path, text, overrides)
        };
        parse().map_err(|mistake| mistake.describe(path, text))
    }

    /// Returns the mistake at `program`'s line, if the `error` of starting it on `host` is the fault of the file.
    pub fn blame(&self, host: &str, program: &Program, error: &io::Error) -> Option<String> {
        let follows_an_item = self.text[..program.span.start].trim_end().ends_with(',');
        let hint = match error.kind() {
            io::ErrorKind::NotFound => {
                "install it, or give it to the host with `files` or `mounts`"
            }
            io::ErrorKind::PermissionDenied => {
                "make it executable with chmod +x, or name its interpreter first"
            }
            _ => return None,
        };
        let of_lists = match follows_an_item && program.words.len() == 1 {
            true => {
                "\neach item of a list is a whole command, so put a program and its arguments in one item"
            }
            false => "",
        };
        let mistake = Mistake::new(program.span.clone(), format!("on {host}, {error}"));
        Some(mistake.hint([hint, of_lists].concat()).describe(&self.path, &self.text))
    }

    /// Whether the `message` of a failed run has come from [`blame`](Self::blame). Only text leaves a run's process.
    pub fn is_blamed_in(&self, message: &str) -> bool {
        let place = message.strip_prefix(&format!("{}:", self.path.display()));
        place.is_some_and(|it| it.starts_with(|it: char| it.is_ascii_digit()))
    }

    fn from_root(
        root: &Item<'_>,
        path: &Path,
        text: &str,
        overrides: &[(String, String)],
    ) -> Result<Self> {
        // A later version may have other keys, so the version is checked first.
        if let Some(version) = root.entries()?.into_iter().find(|it| it.key() == "version")
            && version.integer(1..=u64::MAX)? != VERSION
        {
            return Err(version.mistake(format!(
                "this release reads only version {VERSION}: install a newer twinclock"
            )));
        }
        let top = root.table(&keys::TOP)?;
        top.require("version", "begin the file with `version = 1`")?;
        let entries = top.require("hosts", "add a table such as [hosts.server]")?;
        let names = Names::read(&entries)?;
        let chaos = top.read("chaos", |it| ChaosPlan::read(it, &names))?;
        let chaos_length = chaos.as_ref().map_or(Duration::ZERO, |it| it.length);
        let folder = path.parent().unwrap_or(path);
        let surroundings =
            Surroundings { top: &top, names: &names, folder, overrides, chaos_length };
        let time_limit = top.read("time_limit", |it| match it.time()? {
            limit if limit > chaos_length => Ok(limit),
            _ => Err(it.mistake(format!(
                "`time_limit` must be above the length of the chaos, {chaos_length:?}"
            ))),
        })?;
        let hosts = host::read_all(&surroundings)?;
        check_overrides(&top, &names, overrides)?;
        let histories = top.read("history", histories)?.unwrap_or_default();
        if hosts.iter().all(HostPlan::is_idle) {
            let mistake = entries.mistake("no host runs anything, so every seed would pass");
            return Err(mistake.hint("give a host a `start`, a `run` or a `check`"));
        }
        Ok(Self {
            path: path.into(),
            text: text.into(),
            seeds: top.read("seeds", |it| it.integer(1..=u64::MAX))?,
            budget: top.read("budget", Item::time_above_zero)?,
            is_guided: top.read("guided", Item::boolean)?.unwrap_or(false),
            shares_setup: top.read("shared_setup", Item::boolean)?.unwrap_or(false),
            is_shuffled: top.read("shuffle", Item::boolean)?.unwrap_or(false),
            is_strict: top.read("strict", Item::boolean)?.unwrap_or(false),
            time_limit: time_limit.unwrap_or(chaos_length + TIME_BESIDES_CHAOS),
            histories,
            hosts,
            network: NetworkPlan::read(&top, &names)?,
            chaos,
        })
    }
}

fn histories(item: &Item<'_>) -> Result<Vec<HistoryPlan>> {
    let checks = Vec::from_iter(JsonHistory::CHECKS.iter().map(|&name| (name, name)));
    if !item.is_table() {
        return Ok(vec![HistoryPlan { device: HISTORY.into(), check: item.choice(&checks)? }]);
    }
    let plans = item.entries()?.into_iter().map(|entry| {
        entry.check_name("a history")?;
        Ok(HistoryPlan {
            device: format!("{HISTORY}-{}", entry.key()),
            check: entry.choice(&checks)?,
        })
    });
    plans.collect()
}

/// Refuses a `--set` of a variable that the file does not have, since it would change nothing.
fn check_overrides(
    top: &Table<'_>,
    names: &Names<'_>,
    overrides: &[(String, String)],
) -> Result<()> {
    let mut known = Vec::new();
    for table in [top].into_iter().chain(names.entries.iter().map(|it| &it.table)) {
        known.extend(table.read("env", Item::entries)?.iter().flatten().map(Item::key));
    }
    match overrides.iter().find(|(name, _)| !known.contains(&name.as_str())) {
        Some((name, _)) => {
            let mistake =
                Mistake::new(0..0, format!("--set names `{name}`, which no `env` of the file has"));
            Err(mistake.hint(suggestion(name, &known)))
        }
        None => Ok(()),
    }
}
