//! Showing real files and folders to executables.

use std::io;
use std::path::Path;

/// Shows a real file or folder to the current host's executables, at the absolute path `target`.
///
/// It lies beneath the host's disk, as the machine's system folders do. So a file of the disk hides a real file of
/// the same path, and what a program changes or creates goes to the disk. No real file ever changes. A symbolic link
/// inside `source` leads to what the program sees at its target, and never to another real file.
///
/// A folder mounted at `/`, such as an unpacked container image, takes the place of the machine's system folders.
///
/// The mount applies at once, and outlives the host's crashes. A later one covers it. Tasks and functions do not see
/// it. The real files must not change during the run.
///
/// # Errors
///
/// If `source` is missing, or is not a regular file or a folder. If `target` is relative, has a `..`, or is in
/// `/dev`, `/proc` or `/sys`. If the machine is not x86-64.
///
/// # Panics
///
/// If it is called outside a runtime.
///
/// # Examples
///
/// ```
/// # #[cfg(not(target_arch = "x86_64"))] fn main() {}
/// use sim::process::{Command, mount};
///
/// # #[cfg(target_arch = "x86_64")]
/// #[sim::main(isolated, clock = "virtual")]
/// async fn main() -> std::io::Result<()> {
///     mount(env!("CARGO_MANIFEST_DIR"), "/project")?;
///     let script = "echo changed > /project/Cargo.toml; cat /project/Cargo.toml";
///     let output = Command::new("sh").args(["-c", script]).output().await?;
///     // Only the simulated disk has the change.
///     assert_eq!(output.stdout, b"changed\n");
///     Ok(())
/// }
/// ```
pub fn mount(source: impl AsRef<Path>, target: impl AsRef<Path>) -> io::Result<()> {
    add(false, source.as_ref(), target.as_ref())
}

/// Like [`mount`], for every host of the run, including those that are created later.
///
/// # Examples
///
/// ```
/// # #[cfg(not(target_arch = "x86_64"))] fn main() {}
/// use sim::process::{Command, mount_everywhere};
///
/// # #[cfg(target_arch = "x86_64")]
/// #[sim::main(isolated, clock = "virtual")]
/// async fn main() -> std::io::Result<()> {
///     mount_everywhere(env!("CARGO_MANIFEST_DIR"), "/project")?;
///     let host = sim::net::Network::new().host("builder");
///     let look = async { Command::new("test").args(["-f", "/project/Cargo.toml"]).status().await };
///     assert!(host.spawn(look).await??.success());
///     Ok(())
/// }
/// ```
pub fn mount_everywhere(source: impl AsRef<Path>, target: impl AsRef<Path>) -> io::Result<()> {
    add(true, source.as_ref(), target.as_ref())
}

#[cfg(target_arch = "x86_64")]
fn add(is_everywhere: bool, source: &Path, target: &Path) -> io::Result<()> {
    use twinclock_kernel::executable::files::{self, Hosts};
    files::add(if is_everywhere { Hosts::All } else { Hosts::Current }, source, target)
}

#[cfg(not(target_arch = "x86_64"))]
fn add(_: bool, _: &Path, _: &Path) -> io::Result<()> {
    Err(io::Error::new(
        io::ErrorKind::Unsupported,
        "only executables see mounts, and they run only on x86-64",
    ))
}
