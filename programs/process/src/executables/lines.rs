//! Receiving the lines that executables write to a device.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use twinclock_executor::Error;

/// Adds a device at `path` to every host of the run, and calls `receive` with each line that an executable writes to it.
///
/// `receive` gets the line without its newline. It is called during the `write` that ends the line, on the writer's
/// host, so a crash loses no line and the simulated time is that of the write. If it returns an error, the run fails.
/// So does a line of more than 16 MiB. A line that has no newline when its file is closed is left out, with a warning.
///
/// The device answers `isatty` as a terminal does, so that C and Python write each line at once. Tasks, and functions
/// under [`run`](crate::run), do not see it.
///
/// # Errors
///
/// If `path` is not `/dev/` and a name, or that name is taken. If the machine is not x86-64.
///
/// # Panics
///
/// If it is called outside a runtime.
///
/// # Examples
///
/// ```
/// # #[cfg(not(target_arch = "x86_64"))] fn main() {}
/// use sim::process::{Command, receive_lines};
///
/// # #[cfg(target_arch = "x86_64")]
/// #[sim::main(isolated, clock = "virtual")]
/// async fn main() -> std::io::Result<()> {
///     receive_lines("/dev/progress", |line| {
///         println!("{} at {}", line.escape_ascii(), sim::time::now());
///         Ok(())
///     })?;
///     Command::new("sh").args(["-c", "sleep 60; echo awake > /dev/progress"]).status().await?;
///     Ok(())
/// }
/// ```
pub fn receive_lines(
    path: impl AsRef<Path>,
    receive: impl Fn(&[u8]) -> Result<(), Error> + 'static,
) -> io::Result<()> {
    let path = path.as_ref();
    let name = path.file_name().filter(|_| path.parent() == Some("/dev".as_ref()));
    let added = name
        .ok_or((io::ErrorKind::InvalidInput, "the path must be /dev/ and a name"))
        .and_then(|name| add(name.as_bytes(), receive));
    added.map_err(|(kind, problem)| {
        io::Error::new(kind, format!("cannot receive lines at {}: {problem}", path.display()))
    })
}

type Refusal = (io::ErrorKind, &'static str);

#[cfg(target_arch = "x86_64")]
fn add(name: &[u8], receive: impl Fn(&[u8]) -> Result<(), Error> + 'static) -> Result<(), Refusal> {
    let is_added = twinclock_kernel::executable::add_line_device(name, std::rc::Rc::new(receive));
    is_added.then_some(()).ok_or((io::ErrorKind::AlreadyExists, "that name is taken"))
}

#[cfg(not(target_arch = "x86_64"))]
fn add(_: &[u8], _: impl Fn(&[u8]) -> Result<(), Error>) -> Result<(), Refusal> {
    Err((io::ErrorKind::Unsupported, "only executables see devices, and they run only on x86-64"))
}
