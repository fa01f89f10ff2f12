//! The target folder of an instrumented build, and the library of hooks in it.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::process::Command;

use super::{HOOKS, TARGET, wrapper};

/// The name by which rustc finds the hooks.
pub const LIBRARY: &str = "twinclock_hooks";

/// Makes `folder` ready for a build, and returns the folder that has the library.
pub fn prepare(folder: &Path) -> Result<PathBuf, String> {
    let hooks = folder.join("hooks");
    let problem = |error: io::Error| format!("could not prepare {}: {error}", folder.display());
    fs::create_dir_all(&hooks).map_err(problem)?;
    // Cargo marks only a folder that it has made itself, and failures are saved under the mark.
    fs::write(folder.join("CACHEDIR.TAG"), "Signature: 8a477f597d28d172789f06886806bc55\n")
        .map_err(problem)?;
    let lock = File::create(hooks.join("lock")).map_err(problem)?;
    lock.lock().map_err(problem)?;
    let (path, recipe) = (hooks.join("recipe"), format!("{}\n{HOOKS}", wrapper::describe_flags()));
    if fs::read_to_string(&path).ok().as_ref() != Some(&recipe) {
        remove_crates(&folder.join(TARGET)).map_err(problem)?;
        fs::write(hooks.join("hooks.c"), HOOKS).map_err(problem)?;
        let options = ["-O2", "-fPIC", "-DTWINCLOCK_RUST", "-c", "hooks.c"];
        run(Command::new("cc").args(options).current_dir(&hooks))?;
        run(Command::new("ar")
            .args(["crs", &format!("lib{LIBRARY}.a"), "hooks.o"])
            .current_dir(&hooks))?;
        fs::write(&path, recipe).map_err(problem)?;
    }
    Ok(hooks)
}

/// Removes what another version of the command has built, since cargo would take it to be fresh. Saved cases stay.
fn remove_crates(folder: &Path) -> io::Result<()> {
    for entry in fs::read_dir(folder).into_iter().flatten() {
        let path = entry?.path();
        if path.join(".fingerprint").exists() {
            fs::remove_dir_all(path)?;
        }
    }
    Ok(())
}

fn run(command: &mut Command) -> Result<(), String> {
    let problem = match command.status() {
        Ok(status) if status.success() => return Ok(()),
        Ok(status) => status.to_string(),
        Err(error) => error.to_string(),
    };
    let program = command.get_program().display();
    Err(format!(
        "an instrumented build needs the C tools `cc` and `ar`, and `{program}` has failed: {problem}"
    ))
}
