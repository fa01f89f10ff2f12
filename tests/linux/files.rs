//! Calls of libc on files give the same results and errors in a process as on the kernel.

mod cases;
mod contents;
mod names;
#[allow(dead_code, reason = "the tests of disks use the rest")]
#[path = "../common/files.rs"]
mod shared;

use std::fs::File;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::mem::zeroed;
use std::os::fd::AsRawFd;
use std::path::PathBuf;

use libc::*;

use crate::outcome;
use crate::script::{Script, agrees_on_random_scripts};

/// A descriptor that is never open.
const CLOSED: c_int = 1 << 22;

/// A flag that no call knows.
const UNKNOWN: c_int = 1 << 29;

/// What a random script works on.
struct Folder {
    path: PathBuf,
    top: c_int,
    /// The descriptors that the script has opened.
    files: Vec<c_int>,
    /// Whether the script leaves out what `docs/process-calls.md` lists as different on a live root host.
    is_live: bool,
}

impl Folder {
    /// Returns an open descriptor, or rarely a closed one, with a name that is the same in both runs.
    fn any_file(&self, script: &mut Script) -> (c_int, String) {
        if self.files.is_empty() || script.below(40) == 0 {
            return (CLOSED, "closed".into());
        }
        // The newest files are the likeliest, so that calls often meet.
        let among = script.pick(&[3, 3, usize::MAX]).min(self.files.len());
        let index = self.files.len() - 1 - script.below(among);
        (self.files[index], format!("file {index}"))
    }
}

/// Makes the real kernel check this thread's permissions, as a simulated disk does.
fn drop_privileges() {
    unsafe { setfsuid(65_534) };
}

/// Calls `work` with a new folder as the working directory, and with the usual umask.
fn in_new_folder(work: impl FnOnce(PathBuf)) {
    unsafe { umask(0o022) };
    let folder = tempfile::tempdir().unwrap();
    std::env::set_current_dir(&folder).unwrap();
    work(std::env::current_dir().unwrap());
    std::env::set_current_dir("/").unwrap();
    shared::let_owner_in(folder.path());
    folder.close().unwrap();
}

/// Describes the result of a call that has filled `buffer`.
fn digest(count: isize, buffer: &[u8]) -> String {
    let (count, mut hasher) = (outcome(count), DefaultHasher::new());
    buffer[..count.max(0) as usize].hash(&mut hasher);
    format!("{count} {:x}", hasher.finish())
}

fn status(file: c_int) -> stat {
    let mut it = unsafe { zeroed() };
    unsafe { fstat(file, &mut it) };
    it
}

fn is_directory(file: c_int) -> bool {
    status(file).st_mode & S_IFMT == S_IFDIR
}

fn describe(stat: impl FnOnce(&mut stat) -> c_int) -> String {
    let mut it = unsafe { zeroed() };
    let result = outcome(stat(&mut it));
    // A directory's size and count of links depend on the file system.
    let size = (it.st_mode & S_IFMT != S_IFDIR).then_some((it.st_size, it.st_nlink));
    format!("{result} {:o} {size:?}", it.st_mode)
}

/// Writes down the text of one call with the values of the listed variables, and its result.
macro_rules! said {
    ($($variable:ident),* => $call:expr) => {{
        let result = $call;
        let values: &[(&str, &dyn std::fmt::Debug)] = &[$((stringify!($variable), &$variable)),*];
        format!("{} with {values:?} -> {result}", stringify!($call))
    }};
}
use said;

fn random_calls(script: &mut Script, is_live: bool) {
    script.compare_numbers();
    in_new_folder(|path| {
        let top = File::open(&path).unwrap();
        let mut folder = Folder { path, top: top.as_raw_fd(), files: Vec::new(), is_live };
        for _ in 0..250 {
            let line = match folder.files.is_empty() || script.below(2) == 0 {
                true => unsafe { names::random_call(script, &mut folder) },
                false => unsafe { contents::random_call(script, &mut folder) },
            };
            script.note(line);
        }
        folder.files.into_iter().for_each(|file| assert_eq!(unsafe { close(file) }, 0));
    });
}

#[sim::test(isolated)]
async fn random_calls_on_a_simulated_disk_agree_with_the_kernel() {
    drop_privileges();
    agrees_on_random_scripts(60, |script| random_calls(script, false)).await;
}

#[cfg(feature = "io")]
#[sim::test(isolated, clock = "real")]
async fn random_calls_on_the_real_files_of_a_live_root_host_agree_with_the_kernel() {
    drop_privileges();
    crate::script::agrees_as_a_function(5, |script| random_calls(script, true)).await;
}
