//! The command line. The comments on its items are the text of `--help`.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Parser, ValueEnum, ValueHint};

use crate::duration;
use crate::shard::Shard;

/// The exit status for a wrong call or file. A run that fails gives 1.
pub const MISUSE: u8 = 2;

const STATUSES: &str =
    "The exit status is 0 if all runs passed, 1 if one failed, and 2 for a wrong call or file.";

/// Attacks a cluster of real programs with simulated faults, and shrinks each failure to a case that repeats.
#[derive(Debug, Parser)]
#[command(name = "twinclock", version, after_help = STATUSES)]
pub enum Subcommand {
    /// Write a cluster file that works, to start from
    Init {
        /// Where to write it
        #[arg(default_value = "cluster.toml")]
        file: PathBuf,
    },
    /// Run a cluster file for many seeds, or repeat one run
    #[command(after_help = format!("An option overrides a SIM_ variable, and that overrides the file.\n{STATUSES}"))]
    Run(Box<Run>),
    /// Repeat one run up to a simulated time, and show one of its processes in gdb
    #[command(after_help = "The exit status is gdb's, or 2 if gdb could not be started.")]
    Debug(Box<Debug>),
    /// Run cargo's tests in an instrumented build, where threads are preempted and coverage guides sweeps
    #[command(after_help = STATUSES)]
    Test {
        /// Arguments for `cargo test`
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        arguments: Vec<std::ffi::OsString>,
    },
    /// Print the C file to link into a program that clang instruments
    Hooks,
    /// Join the JSON reports of a sweep's shards, by cause of failure
    #[command(after_help = STATUSES)]
    Merge(Merge),
    /// Print the script that completes this command's options in a shell
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

#[derive(Debug, Default, Args)]
pub struct Run {
    /// The cluster file
    #[arg(default_value = "cluster.toml")]
    pub file: PathBuf,
    /// Replace a value of the file's `env`
    #[arg(long, value_name = "NAME=VALUE", value_parser = assignment)]
    pub set: Vec<(String, String)>,
    /// Check the file, print what each host would run, and run nothing
    #[arg(long)]
    pub dry_run: bool,

    /// Run this many seeds
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u64).range(1..), help_heading = "Which runs")]
    pub seeds: Option<u64>,
    /// Run seeds for this much wall time, such as 10min, and go on after failures
    #[arg(long, value_name = "TIME", value_parser = duration::above_zero, help_heading = "Which runs")]
    pub budget: Option<Duration>,
    /// Run only this seed, and show its output. With --seeds, --budget or --guided, start from this seed
    #[arg(long, help_heading = "Which runs")]
    pub seed: Option<u64>,
    /// Repeat the run of a saved case, and show its output
    #[arg(long, value_name = "FILE", conflicts_with_all = ["seed", "seeds", "budget", "shard"], help_heading = "Which runs")]
    pub case: Option<PathBuf>,
    /// Build new runs from those that reach new code, log lines, system calls or assertions
    #[arg(long, conflicts_with_all = ["case", "live"], help_heading = "Which runs")]
    pub guided: bool,
    /// Go on after the first failure, and group the failures by cause
    #[arg(long, help_heading = "Which runs")]
    pub keep_going: bool,
    /// Run the Kth of N shares of the seeds. Under mpirun or Slurm, this is set for you
    #[arg(long, value_name = "K/N", help_heading = "Which runs")]
    pub shard: Option<Shard>,
    /// The wall time that shrinking one failure may take, or `off` [default: 60s]
    #[arg(long, value_name = "TIME", value_parser = shrinking, help_heading = "Which runs")]
    pub shrink: Option<String>,

    #[command(flatten, next_help_heading = "Output")]
    pub reports: Reports,
    /// The folder for cases, pages and kept files [default: twinclock-out]
    #[arg(long, value_name = "FOLDER", value_hint = ValueHint::DirPath)]
    pub out: Option<PathBuf>,
    /// Keep these from the run that fails first, or from the only run
    #[arg(long, value_name = "WHAT", value_delimiter = ',')]
    pub keep: Vec<Kept>,

    /// Run the servers on the real clock, with their `expose` ports open, while faults go on
    #[arg(long, help_heading = "Live", conflicts_with_all = ["seeds", "budget", "case", "shard", "keep_going", "shrink", "json", "junit"])]
    pub live: bool,
    /// End a live run after this time [default: at Ctrl-C]
    #[arg(long = "for", value_name = "TIME", value_parser = duration::above_zero, requires = "live", help_heading = "Live")]
    pub length: Option<Duration>,
}

#[derive(Debug, Args)]
pub struct Debug {
    /// The cluster file
    #[arg(default_value = "cluster.toml")]
    pub file: PathBuf,
    /// Replace a value of the file's `env`
    #[arg(long, value_name = "NAME=VALUE", value_parser = assignment)]
    pub set: Vec<(String, String)>,
    /// Repeat the run of this seed
    #[arg(long)]
    pub seed: Option<u64>,
    /// Repeat the run of a saved case
    #[arg(long, value_name = "FILE", conflicts_with = "seed")]
    pub case: Option<PathBuf>,
    /// The simulated time at which to stop, such as 1.5s
    #[arg(long, value_name = "TIME", value_parser = duration::parse)]
    pub at: Duration,
    /// The host whose process to show [default: one whose process fails then, or else any]
    #[arg(long)]
    pub host: Option<String>,
    /// The name or the id of the process [default: the oldest that does more than wait for a child]
    #[arg(long, value_name = "NAME")]
    pub process: Option<String>,
    /// The folder for the core file [default: twinclock-out]
    #[arg(long, value_name = "FOLDER", value_hint = ValueHint::DirPath)]
    pub out: Option<PathBuf>,
    /// The debugger, such as rust-gdb [default: gdb]
    #[arg(long, value_name = "PROGRAM")]
    pub gdb: Option<PathBuf>,
    /// Further arguments for gdb, as in: -- -batch -ex 'print count'
    #[arg(last = true)]
    pub gdb_arguments: Vec<String>,
}

#[derive(Debug, Args)]
pub struct Merge {
    /// The JSON report of each shard
    #[arg(required = true, value_name = "REPORT")]
    pub shards: Vec<PathBuf>,
    /// Join the reports even if some shards are missing
    #[arg(long)]
    pub partial: bool,
    #[command(flatten)]
    pub reports: Reports,
}

#[derive(Clone, Debug, Default, Args)]
pub struct Reports {
    /// Also write the report as JSON
    #[arg(long, value_name = "FILE")]
    pub json: Option<PathBuf>,
    /// Also write the report as JUnit's XML
    #[arg(long, value_name = "FILE")]
    pub junit: Option<PathBuf>,
}

/// Something of one run that can be saved.
#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Kept {
    /// What each host has printed
    Logs,
    /// Each host's files at the end
    Disks,
    /// All packets, for Wireshark
    Capture,
}

fn assignment(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.split_once('=').ok_or("give a name and a value, as in FSYNC=off")?;
    Ok((name.into(), value.into()))
}

fn shrinking(text: &str) -> Result<String, String> {
    if text != "off" {
        duration::above_zero(text)?;
    }
    Ok(text.into())
}
