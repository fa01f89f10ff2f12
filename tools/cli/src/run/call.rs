//! What the options and the variables ask for together.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use clap::ValueEnum;

use super::environment::{self, get};
use crate::arguments::{Reports, Run};
use crate::report::shell_word;
use crate::shard::Shard;

const USUAL_FOLDER: &str = "twinclock-out";

/// One run, as the command line names it.
pub enum Single {
    Seed(String),
    Case(PathBuf),
}

/// One call of `twinclock run`.
pub struct Call {
    pub arguments: Run,
    pub is_live: bool,
    /// The only run, unless there is a sweep.
    pub single: Option<Single>,
    /// The share of a sweep that `--shard` or a launcher has asked for.
    pub shard: Option<Shard>,
    /// What the names of cases and pages begin with.
    pub name: String,
    /// The folder for those.
    pub out: PathBuf,
}

fn stem(path: &Path) -> String {
    path.file_stem().unwrap_or_default().to_string_lossy().into()
}

impl Call {
    /// Reads the options and the variables, and sets the variables that the simulator is to see.
    pub fn new(arguments: Run) -> Result<Self, String> {
        environment::apply(&arguments);
        let is_live = environment::is_live(&arguments);
        let is_a_sweep = get("SIM_SEEDS").is_some_and(|it| it != "1")
            || get("SIM_BUDGET").is_some()
            || get("SIM_GUIDED").is_some_and(|it| {
                ["1", "on", "true", "yes", "all", "sites"].contains(&it.to_lowercase().as_str())
            });
        let single = match (get("SIM_CASE"), get("SIM_SEED")) {
            (_, seed) if is_live => Some(Single::Seed(seed.unwrap_or_else(|| "0".into()))),
            (Some(case), _) => Some(Single::Case(case.into())),
            (_, seed) => seed.filter(|_| !is_a_sweep).map(Single::Seed),
        };
        let shard = match (arguments.shard, &single) {
            (Some(shard), Some(_)) if shard != Shard::WHOLE => {
                return Err("--shard shares out a sweep, but only one run is asked for: add --seeds or --budget".into());
            }
            (_, Some(_)) => None,
            (Some(shard), None) => Some(shard),
            (None, None) => Shard::from_environment()?,
        };
        let name = match &single {
            Some(Single::Case(case)) => stem(case),
            _ => stem(&arguments.file) + &shard.map(Shard::suffix).unwrap_or_default(),
        };
        let out = arguments
            .out
            .clone()
            .or(get("SIM_FAILURES").map(PathBuf::from))
            .unwrap_or(USUAL_FOLDER.into());
        if out.exists() && !out.is_dir() {
            return Err(format!("{} is not a folder: give another with --out", out.display()));
        }
        environment::set("SIM_FAILURES", &out);
        Ok(Self { arguments, is_live, single, shard, name, out })
    }

    /// Returns the report's files. A shard always has a JSON report. The shards of a launcher all get the same
    /// options, so each adds its number to the names in them.
    pub fn report_files(&self) -> Reports {
        let mut files = self.arguments.reports.clone();
        let Some(shard) = self.shard else { return files };
        for path in files.paths().filter(|_| self.arguments.shard.is_none()) {
            let extension =
                path.extension().map(|it| format!(".{}", it.to_string_lossy())).unwrap_or_default();
            path.set_file_name(stem(path) + &shard.suffix() + &extension);
        }
        files.json.get_or_insert_with(|| self.out.join(format!("{}.json", self.name)));
        files
    }

    /// Returns the folder for what `--keep` saves of a run.
    pub fn folder_of(&self, single: &Single) -> PathBuf {
        self.out.join(match single {
            Single::Seed(seed) => format!("{}.seed-{seed}.files", stem(&self.arguments.file)),
            Single::Case(case) => format!("{}.files", stem(case)),
        })
    }

    /// Returns the folder for `--keep`, if this call's own run can save there. It cannot if shrinking adds others.
    pub fn folder_to_keep_in(&self) -> Option<PathBuf> {
        let is_only_run = self.is_live || get("SIM_SHRINK").is_none_or(|it| it == "off");
        let single =
            self.single.as_ref().filter(|_| is_only_run && !self.arguments.keep.is_empty());
        single.map(|it| self.folder_of(it))
    }

    /// Returns the arguments that repeat one run.
    fn words(&self, single: &Single) -> Vec<OsString> {
        let as_value = |path: &Path| match path.to_string_lossy().starts_with('-') {
            true => Path::new(".").join(path).into_os_string(),
            false => path.into(),
        };
        let mut words = vec!["run".into(), as_value(&self.arguments.file)];
        words.extend(
            self.arguments
                .set
                .iter()
                .flat_map(|(name, value)| ["--set".into(), format!("{name}={value}").into()]),
        );
        words.extend(match single {
            Single::Seed(seed) => ["--seed".into(), seed.into()],
            Single::Case(case) => ["--case".into(), as_value(case)],
        });
        if self.out != Path::new(USUAL_FOLDER) {
            words.extend(["--out".into(), as_value(&self.out)]);
        }
        words
    }

    /// Returns the line that repeats one run in a shell, from the same working folder.
    pub fn command_line(&self, single: &Single) -> String {
        let check = get("SIM_CHECK").map(|value| format!("SIM_CHECK={}", shell_word(value)));
        let words = std::env::args_os().take(1).chain(self.words(single)).map(shell_word);
        Vec::from_iter(check.into_iter().chain(words)).join(" ")
    }

    /// Like [`command_line`](Self::command_line), for the line that shows the run in gdb at `time`.
    pub fn debug_line(&self, single: &Single, time: Duration) -> String {
        let mut words = self.words(single);
        words[0] = "debug".into();
        words.extend(["--at".into(), format!("{time:?}").replace('µ', "u").into()]);
        Vec::from_iter(std::env::args_os().take(1).chain(words).map(shell_word)).join(" ")
    }

    /// Returns the command that repeats one run, and saves what `--keep` asks for.
    pub fn command_to_keep(&self, single: &Single) -> std::io::Result<Command> {
        let mut command = Command::new(std::env::current_exe()?);
        command.args(self.words(single));
        for kept in self.arguments.keep.iter().filter_map(ValueEnum::to_possible_value) {
            command.args(["--keep", kept.get_name()]);
        }
        for name in [environment::TEXT, environment::OUTPUTS, "SIM_SHRINK", "SIM_GUIDED"] {
            command.env_remove(name);
        }
        Ok(command)
    }
}
