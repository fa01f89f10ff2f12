//! A guest's processes: the kernel, and one of the machine's for each of the guest's.
//!
//! The kernel traces the others, and that is all that keeps their system calls from reaching this
//! machine. So it must never die before them: they are all killed at once, as a group. A kernel
//! that powers off or panics ends them itself.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::net::UnixListener;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::rc::Rc;

use rustix::process::{
    Pid, PidfdFlags, Resource, Rlimit, Signal, kill_process_group, pidfd_open, prlimit,
};

use super::Image;
use super::affinity::Affinity;

/// The sockets in a guest's folder.
pub(super) const CLOCK: &str = "clock";
pub(super) const DEVICE: &str = "device";

/// Virtio's number for a network card.
const NETWORK_CARD: u8 = 1;

/// The *reaper* is a shell in the guest's process group. It blocks on a pipe from this process, and
/// if this process is killed, it removes the folder (`$0`) and kills the group. It ignores `TERM`,
/// which a kernel that panics sends to its group.
const REAPER_SCRIPT: &str = r#"trap '' TERM; read _; rm -rf -- "$0"; kill -KILL 0"#;

/// Dropping it ends them all.
pub(super) struct Process {
    kernel: Child,
    /// See [`REAPER_SCRIPT`].
    reaper: Option<Child>,
    /// Readable once the kernel has exited.
    pub exited: OwnedFd,
    pub affinity: Rc<Affinity>,
    status: Option<io::Result<ExitStatus>>,
}

/// Listens in `folder`, whose path may be too long for a socket's address.
pub(super) fn listen(folder: &Path, name: &str) -> io::Result<UnixListener> {
    let folder = File::open(folder)?;
    UnixListener::bind(format!("/proc/self/fd/{}/{name}", folder.as_raw_fd()))
}

impl Process {
    pub fn start(image: &Image, folder: &Path, log: &File) -> io::Result<Self> {
        let mut command = Command::new(image.kernel.canonicalize()?);
        command.arg(format!("mem={}K", image.memory >> 10));
        command.args([
            format!("time-travel=ext:{CLOCK}"),
            format!("virtio_uml.device={DEVICE}:{NETWORK_CARD}"),
        ]);
        command.args(["root=/dev/root", "rootfstype=hostfs", "rootflags=/proc/self/cwd", "rw"]);
        command.args(["uml_dir=.", "umid=kernel", "con=null", "con0=null,fd:2"]);
        command.args(["init=/busybox", "--", "sh", "/init"]);
        command.current_dir(folder).env_clear().env("HOME", folder).process_group(0);
        command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log.try_clone()?);
        let mut kernel = command.spawn()?;
        let pid = Pid::from_child(&kernel);
        let exited =
            pidfd_open(pid, PidfdFlags::empty()).inspect_err(|_| drop(kill(&mut kernel)))?;
        let mut process =
            Self { kernel, reaper: None, exited, affinity: Affinity::of_runtime(), status: None };
        // A kernel that panics aborts, and its core dump would be as large as the guest's memory.
        let _ = prlimit(Some(pid), Resource::Core, Rlimit { current: Some(0), maximum: Some(0) });
        process.affinity.pin_process(pid);
        let mut command = Command::new("/bin/sh");
        command.args(["-c", REAPER_SCRIPT]).arg(folder).process_group(pid.as_raw_pid());
        command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
        process.reaper = Some(command.spawn()?);
        Ok(process)
    }

    /// Ends what is left of them, and describes how the kernel ended.
    pub fn end(&mut self) -> String {
        let ending = match self.status.get_or_insert_with(|| kill(&mut self.kernel)) {
            Ok(status) => status.to_string(),
            Err(error) => error.to_string(),
        };
        if let Some(mut reaper) = self.reaper.take() {
            let _ = reaper.wait();
        }
        ending
    }
}

/// Kills the kernel's whole group. The kernel must not have been waited for, since only that keeps
/// the group's number from being reused.
fn kill(kernel: &mut Child) -> io::Result<ExitStatus> {
    let _ = kill_process_group(Pid::from_child(kernel), Signal::KILL);
    kernel.wait()
}

impl Drop for Process {
    fn drop(&mut self) {
        self.end();
    }
}
