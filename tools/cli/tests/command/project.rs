//! A temporary folder in which to call the command.

use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

pub const TWINCLOCK: &str = env!("CARGO_BIN_EXE_twinclock");

/// A cluster whose run fails for one of two causes, or passes, as its first random byte says.
pub const LOTTERY: &str = r#"
version = 1
seeds = 12
[hosts.player]
run = '''sh -c 'case $(od -An -N1 -tu1 /dev/urandom) in *[01]) echo low; exit 1;; *[234]) echo high; exit 1;; esac' '''
"#;

pub struct Project(TempDir);

/// What a call has printed, on both streams, and its exit status.
pub struct Outcome {
    pub status: i32,
    pub text: String,
}

pub fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/command/fixtures").join(name)
}

impl Project {
    pub fn empty() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// Returns a project with this text in its `cluster.toml`.
    pub fn new(cluster: &str) -> Self {
        let project = Self::empty();
        project.write("cluster.toml", cluster);
        project
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        std::fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        std::fs::write(self.path(name), contents).unwrap();
    }

    #[track_caller]
    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap_or_else(|error| panic!("{name}: {error}"))
    }

    #[track_caller]
    pub fn json(&self, name: &str) -> Value {
        serde_json::from_str(&self.read(name)).unwrap()
    }

    /// Returns a shell that runs `line` in the project, with `twinclock` in its `PATH` and no other variable.
    pub fn shell(&self, line: &str) -> Command {
        let folder = Path::new(TWINCLOCK).parent().unwrap().display();
        let mut command = Command::new("sh");
        command.args(["-c", line]).current_dir(self.0.path()).env_clear();
        command.env("PATH", format!("{folder}:{}", std::env::var("PATH").unwrap()));
        command
    }

    pub fn run(&self, line: &str) -> Outcome {
        let output = self.shell(line).output().unwrap();
        let text = String::from_utf8_lossy(&[output.stderr, output.stdout].concat()).into();
        Outcome { status: output.status.code().unwrap(), text }
    }
}

impl Outcome {
    /// Asserts the exit status, and that each of `parts` has been printed.
    #[track_caller]
    pub fn expect(self, status: i32, parts: &[&str]) -> Self {
        assert_eq!(self.status, status, "it printed:\n{}", self.text);
        for part in parts {
            assert!(self.text.contains(part), "{part:?} is not in:\n{}", self.text);
        }
        self
    }

    /// Returns the first command that is said to repeat a run.
    #[track_caller]
    pub fn repeat_command(&self) -> &str {
        self.text.split_once("repeat it with:\n").expect(&self.text).1.lines().next().unwrap()
    }
}

/// Runs one seed of a file that has these lines after its version.
pub fn run_once(lines: &str) -> Outcome {
    Project::new(&format!("version = 1\n{lines}")).run("twinclock run --seed 0")
}
