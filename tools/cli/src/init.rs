//! `twinclock init`.

use std::fs::File;
use std::io::{ErrorKind, Write};
use std::path::Path;
use std::process::ExitCode;

use crate::report::{print, shell_word};

/// Writes a first cluster file. It never replaces a file.
pub fn init(path: &Path) -> Result<ExitCode, String> {
    let name = path.display();
    let written =
        File::create_new(path).and_then(|mut it| it.write_all(include_bytes!("init.toml")));
    written.map_err(|error| match error.kind() {
        ErrorKind::AlreadyExists => {
            format!("{name} exists already: give another name, or remove it")
        }
        _ => format!("could not write {name}: {error}"),
    })?;
    print(&format!("wrote {name}; run it with:\n  twinclock run {}\n", shell_word(path)));
    Ok(ExitCode::SUCCESS)
}
