//! The temporary folder that a guest boots from, which is also its kernel's working directory.
//!
//! The kernel's command line cannot quote a path, so it has only names relative to this folder.

use std::ffi::{OsStr, OsString};
use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::{fs, io};

use rustix::fs::{Mode, OFlags};
use tempfile::TempDir;
use twinclock_net::Host;
use twinclock_net::seam::Edge;

use super::image::Image;

/// The guest's `PATH`, in which the command's program is looked up.
const PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";

const MAX_REPORT_SIZE: u64 = 200;

/// A guest's temporary folder, which is removed when this is dropped.
pub(super) struct Folder {
    folder: TempDir,
    /// The canonical path of the image's root folder.
    root: PathBuf,
}

impl Folder {
    /// Creates and fills the folder. The error names what is missing or wrong.
    pub fn new(image: &Image, host: &Host, command: &[OsString]) -> Result<Self, String> {
        let advice = "scripts/guest-kernel builds one";
        if !image.kernel.is_file() {
            return Err(format!("there is no kernel at {}; {advice}", image.kernel.display()));
        }
        let root = image.root.canonicalize().ok().filter(|root| root.is_dir());
        let root = root.ok_or(format!("there is no root folder at {}", image.root.display()))?;
        let places = [image.kernel.with_file_name("busybox"), "/bin/busybox".into()];
        let busybox = places.into_iter().find(|path| path.is_file());
        let busybox =
            busybox.ok_or("there is no busybox beside the kernel: install busybox-static")?;
        let (program, arguments) = command.split_first().ok_or("its command is empty")?;
        if command.iter().any(|word| word.as_bytes().contains(&0)) {
            return Err("its command has a zero byte in it".into());
        }
        let program = find(&root, program).ok_or_else(|| {
            format!("there is no program {program:?} in {}", image.root.display())
        })?;

        let script = init_script(image, host, &root, &program, arguments);
        let fill = || {
            let private = fs::Permissions::from_mode(0o700);
            let folder = tempfile::Builder::new()
                .prefix("twinclock-guest-")
                .permissions(private)
                .tempdir_in(std::env::temp_dir().canonicalize()?)?;
            let path = |name| folder.path().join(name);
            ["dev", "proc", "root", "extras", "extras/shm"]
                .into_iter()
                .try_for_each(|name| fs::create_dir(path(name)))?;
            for (name, number) in [("fd", ""), ("stdin", "0"), ("stdout", "1"), ("stderr", "2")] {
                symlink(format!("/proc/self/fd/{number}"), path("extras").join(name))?;
            }
            fs::copy(&busybox, path("busybox"))?;
            fs::write(path("init"), &script)?;
            fs::write(path("hosts"), hosts(host))?;
            Ok(Self { folder, root })
        };
        fill()
            .map_err(|error: io::Error| format!("its temporary folder could not be made: {error}"))
    }

    /// Returns the folder's path, which is absolute and contains no symbolic links.
    pub fn path(&self) -> &Path {
        self.folder.path()
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    /// Tells `init.sh` the path at which the kernel finds the image's root.
    pub fn link_root(&self, path: &Path) -> io::Result<()> {
        let link = self.path().join("origin");
        let _ = fs::remove_file(&link);
        symlink(path, link)
    }

    /// Returns the start of a file in which `init.sh` has reported how the guest ended.
    pub fn read_report(&self, name: &str) -> Option<String> {
        // The guest could have put a symbolic link or a FIFO at this path.
        let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let file = rustix::fs::open(self.path().join(name), flags, Mode::empty()).ok()?;
        let file = fs::File::from(file);
        let text = io::read_to_string(io::Read::take(file, MAX_REPORT_SIZE)).ok()?;
        Some(text.trim().into())
    }
}

/// Returns the script of the guest's first process: lines that set its variables and its command,
/// followed by `init.sh`.
fn init_script(
    image: &Image,
    host: &Host,
    root: &Path,
    program: &Path,
    arguments: &[OsString],
) -> Vec<u8> {
    // A scratch file system is mounted on `/tmp` only if `/tmp` is empty, because the command may need
    // the files in it.
    let has_scratch = fs::read_dir(root.join("tmp")).is_ok_and(|mut it| it.next().is_none());
    let mut script = format!(
        "name={} ipv4={} ipv6={} mode={} scratch={}\nexport PATH={PATH}\nset --",
        host.name(),
        host.ipv4(),
        host.ipv6(),
        if image.is_writable { "rw" } else { "ro" },
        if has_scratch && !image.is_writable { "yes" } else { "no" },
    )
    .into_bytes();
    for word in std::iter::once(program.as_os_str()).chain(arguments.iter().map(AsRef::as_ref)) {
        // Each word goes in single quotes, within which only a single quote needs escaping.
        let pieces: Vec<_> = word.as_bytes().split(|&byte| byte == b'\'').collect();
        script.extend([b" '", &pieces.join(&br"'\''"[..])[..], b"'"].concat());
    }
    script.extend(concat!("\n", include_str!("init.sh")).bytes());
    script
}

/// Returns a program's full path as the guest sees it. Given a bare name, busybox would run its own
/// applet of that name instead.
fn find(root: &Path, program: &OsStr) -> Option<PathBuf> {
    if program.as_bytes().contains(&b'/') {
        // A symbolic link may resolve differently in the guest than in this process, so the check stops
        // at the first link.
        let (inside, mut walked) = (Path::new("/").join(program), root.to_owned());
        for part in inside.iter().skip(1) {
            walked.push(part);
            match walked.symlink_metadata() {
                Ok(found) if !found.is_symlink() => {}
                found => return found.ok().map(|_| inside.clone()),
            }
        }
        return Some(inside);
    }
    let mut places = PATH.split(':').map(|folder| Path::new(&folder[1..]).join(program));
    let exists = |place: &PathBuf| root.join(place).symlink_metadata().is_ok_and(|it| !it.is_dir());
    places.find(exists).map(|place| Path::new("/").join(place))
}

/// Returns the text of the guest's `/etc/hosts`.
fn hosts(host: &Host) -> String {
    let mut text = String::from("127.0.0.1 localhost\n::1 localhost\n");
    for member in Edge::network_members(host) {
        let _ = writeln!(text, "{} {}", member.ipv4(), member.name());
        if !member.ipv6().is_unspecified() {
            let _ = writeln!(text, "{} {}", member.ipv6(), member.name());
        }
    }
    text
}
