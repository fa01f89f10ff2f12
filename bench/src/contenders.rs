//! Builds each contender's program, and runs it.

use std::process::Command;
use std::sync::OnceLock;

use crate::measure::figures;

const PEERS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/peers");
const BUILT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/target/peers");

/// A program that does the workloads of the `workloads` crate.
pub struct Contender {
    pub name: &'static str,
    /// Gives the start of its command line, or why there is none.
    build: fn() -> Result<Vec<String>, String>,
    built: OnceLock<Option<Vec<String>>>,
}

pub static TOKIO: Contender = Contender::new("tokio", || this_program("tokio"));
pub static BACH: Contender = Contender::new("bach", || cargo("bach", ""));
pub static NEXOSIM: Contender = Contender::new("NeXosim", || cargo("nexosim", ""));
pub static MADSIM: Contender = Contender::new("madsim", || cargo("madsim", "--cfg madsim"));
pub static ODEM: Contender = Contender::new("odem-rs", || cargo("odem", ""));
pub static NS3: Contender = Contender::new("ns-3", ns3);
pub static SIMPY: Contender = Contender::new("SimPy", simpy);
pub static OURS: Contender = Contender::new("twinclock", || this_program("wheel"));
pub static HEAP: Contender = Contender::new("heap", || this_program("heap"));
pub static CALENDAR: Contender = Contender::new("calendar", || this_program("calendar"));
pub static LIST: Contender = Contender::new("list", || this_program("list"));

impl Contender {
    const fn new(name: &'static str, build: fn() -> Result<Vec<String>, String>) -> Self {
        Self { name, build, built: OnceLock::new() }
    }

    /// Builds it, if that has not been tried, and gives `None` if it is missing.
    pub fn command(&self) -> Option<&[String]> {
        let missing = |why: &String| eprintln!("{} is missing: {why}", self.name);
        self.built.get_or_init(|| (self.build)().inspect_err(missing).ok()).as_deref()
    }

    /// The numbers that it prints for a workload, or `None` if it is missing.
    pub fn run(&self, workload: &str, sizes: &[u64]) -> Option<Vec<f64>> {
        let (program, arguments) = self.command()?.split_first()?;
        let mut command = Command::new(program);
        command.args(arguments).arg(workload).args(sizes.iter().map(u64::to_string));
        Some(
            figures(&mut command)
                .unwrap_or_else(|why| panic!("{} failed at {workload}: {why}", self.name)),
        )
    }
}

fn this_program(variant: &str) -> Result<Vec<String>, String> {
    let path = std::env::current_exe().map_err(|error| error.to_string())?;
    Ok(vec![path.display().to_string(), format!("--child={variant}")])
}

fn succeed(command: &mut Command, advice: &str) -> Result<(), String> {
    let output = command.output().map_err(|error| format!("{advice} ({error})"))?;
    let errors = String::from_utf8_lossy(&output.stderr);
    let cause = errors.lines().find(|line| line.to_lowercase().contains("error"));
    output.status.success().then_some(()).ok_or(format!("{advice} ({})", cause.unwrap_or("failed")))
}

fn cargo(name: &str, flags: &str) -> Result<Vec<String>, String> {
    eprintln!("building {name}");
    // Other flags would rebuild what the peers share, so they get a folder of their own.
    let target = format!("{BUILT}/{}", if flags.is_empty() { "plain" } else { name });
    let mut command = Command::new("cargo");
    command.args(["build", "--release", "--locked", "--bin", name, "--features", name]);
    command.args(["--target-dir", &target]).env("RUSTFLAGS", flags).current_dir(PEERS);
    succeed(&mut command, "Cargo could not build it")?;
    Ok(vec![format!("{target}/release/{name}")])
}

fn ns3() -> Result<Vec<String>, String> {
    std::fs::create_dir_all(BUILT).map_err(|error| error.to_string())?;
    let program = format!("{BUILT}/ns3");
    let mut command = Command::new("g++");
    command.args(["-O3", "-std=c++17", "ns3.cc", "-lns3-core", "-o", &program]).current_dir(PEERS);
    succeed(&mut command, "install g++ and libns3-dev")?;
    Ok(vec![program])
}

fn simpy() -> Result<Vec<String>, String> {
    succeed(
        Command::new("python3").args(["-c", "import simpy"]),
        "install python3, then `pip install simpy`",
    )?;
    Ok(vec!["python3".into(), format!("{PEERS}/simpy_models.py")])
}
