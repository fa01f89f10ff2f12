//! Random scripts of calls on paths. Linux runs them in a plain folder. The model has the same files beneath its disk,
//! and must give the same answers, since no script removes or moves one of those.
//!
//! No script can leave its folder: only calls that change nothing get `..`, at most twice, and no link has any.

use std::ffi::CString;
use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;

use libc::*;
use sim::process::mount_everywhere;
use sim::rand::Sequence;

use crate::harness::{same_as_linux, seeds};
use crate::kernel::outcome;

const SCRIPTS: u64 = 15;

/// The names that scripts create and remove.
const NEW: [&str; 3] = ["a", "b", "c"];

/// The names of the files that are there from the start: a folder, a file and a link.
const OLD: [&str; 3] = ["d", "f", "l"];

fn fill(folder: &Path) {
    for (path, target) in [("", "d/d"), ("d", "f"), ("d/d", "a")] {
        let path = folder.join(path);
        fs::create_dir_all(&path).unwrap();
        fs::write(path.join("f"), "old text").unwrap();
        symlink(target, path.join("l")).unwrap();
        for (name, mode) in [("", 0o755), ("..", 0o755), ("../..", 0o755), ("f", 0o644)] {
            fs::set_permissions(path.join(name), PermissionsExt::from_mode(mode)).unwrap();
        }
    }
}

struct Script {
    random: Sequence,
    open: Vec<i32>,
}

impl Script {
    fn pick<T: Copy>(&mut self, from: &[T]) -> T {
        from[self.random.below(from.len() as u64) as usize]
    }

    /// Returns a path whose folders are drawn from `folders`, and whose last name is one of `last`.
    fn path(&mut self, folders: &[&str], last: &[&str]) -> CString {
        let mut names =
            Vec::from_iter((0..self.pick(&[0, 0, 0, 1, 1, 2])).map(|_| self.pick(folders)));
        names.push(self.pick(last));
        CString::new(names.join("/") + self.pick(&["", "", "", "", "", "", "", "/"])).unwrap()
    }

    unsafe fn step(&mut self) -> String {
        let (all, folders) = ([NEW, OLD].concat(), ["a", "b", "d", "d", "l", "f", "."]);
        let (any, new, other) =
            (self.path(&folders, &all), self.path(&folders, &NEW), self.path(&folders, &NEW));
        let seen = self.path(&["a", "d", "l", "..", "."], &[&all[..], &["."]].concat());
        let (fd, cwd) = (self.pick(&self.open.clone()), AT_FDCWD);
        let (at, follow) = (self.pick(&[cwd, cwd, fd]), self.pick(&[0, AT_SYMLINK_NOFOLLOW]));
        let (mut bytes, mut status) = ([0_u8; 64], unsafe { std::mem::zeroed::<stat>() });
        let extras = [
            0,
            0,
            0,
            O_CREAT,
            O_CREAT,
            O_CREAT | O_EXCL,
            O_NOFOLLOW,
            O_DIRECTORY,
            O_PATH,
            O_TMPFILE,
        ];
        let flags = self.pick(&[O_RDONLY, O_WRONLY, O_RDWR]) | self.pick(&extras) | O_NONBLOCK;
        let (how, link) =
            (self.pick(&[0, RENAME_NOREPLACE, RENAME_EXCHANGE]), format!("/proc/self/fd/{fd}\0"));
        let choice = self.random.below(22);
        // A file that is open for reading does not follow its lower file when that is copied, so it is closed soon.
        let mut keep = |fd: i32| {
            let result = outcome(fd).min(0);
            unsafe {
                fstat(fd, &raw mut status);
                read(fd, bytes.as_mut_ptr().cast(), 16);
            }
            match status.st_mode & S_IFMT == S_IFREG && flags & O_ACCMODE == O_RDONLY
                || flags & O_PATH != 0
            {
                _ if fd < 0 => {}
                true if status.st_mode & S_IFMT != S_IFDIR => _ = unsafe { close(fd) },
                _ => self.open.push(fd),
            }
            result
        };
        let (call, result) = unsafe {
            match choice {
                0..4 => ("open any", keep(openat(at, any.as_ptr(), flags, 0o644))),
                4 | 5 => ("mkdir any", outcome(mkdirat(at, any.as_ptr(), 0o755))),
                6 => ("mkfifo any", outcome(mkfifoat(at, any.as_ptr(), 0o644))),
                7 => ("symlink any new", outcome(symlinkat(any.as_ptr(), at, new.as_ptr()))),
                8 => ("link any new", outcome(linkat(at, any.as_ptr(), cwd, new.as_ptr(), 0))),
                9 => (
                    "link fd new",
                    outcome(linkat(cwd, link.as_ptr().cast(), at, new.as_ptr(), AT_SYMLINK_FOLLOW)),
                ),
                10 => ("unlink new", outcome(unlinkat(at, new.as_ptr(), 0))),
                11 => ("rmdir new", outcome(unlinkat(at, new.as_ptr(), AT_REMOVEDIR))),
                12 => (
                    "rename new other",
                    outcome(renameat2(at, new.as_ptr(), cwd, other.as_ptr(), how)),
                ),
                13 | 14 => {
                    ("stat seen", outcome(fstatat(at, seen.as_ptr(), &raw mut status, follow)))
                }
                15 => (
                    "readlink seen",
                    outcome(readlinkat(at, seen.as_ptr(), bytes.as_mut_ptr().cast(), 64)),
                ),
                16 => ("write fd", outcome(write(fd, c"new".as_ptr().cast(), 3))),
                17 => ("read fd", outcome(read(fd, bytes.as_mut_ptr().cast(), 5))),
                18 => ("truncate any", outcome(truncate(any.as_ptr(), 2))),
                19 => {
                    let mut asked = pollfd { fd, events: POLLIN | POLLOUT, revents: 0 };
                    poll(&raw mut asked, 1, 0);
                    ("poll fd", asked.revents.into())
                }
                20 if fd != self.open[0] => {
                    self.open.retain(|&it| it != fd);
                    ("close fd", outcome(close(fd)))
                }
                _ => ("fchdir fd", outcome(fchdir(fd))),
            }
        };
        let size = if status.st_mode & S_IFMT == S_IFDIR {
            (0, 0)
        } else {
            (status.st_size, status.st_nlink)
        };
        let (text, fd) = (
            String::from_utf8_lossy(&bytes).replace('\0', ""),
            self.open.iter().position(|&it| it == fd),
        );
        let arguments = format!("any {any:?} new {new:?} other {other:?} seen {seen:?} fd {fd:?}");
        format!(
            "{call}: {arguments} at_fd {} {flags:o} {how} = {result} {:o} {size:?} {text}",
            at != cwd,
            status.st_mode
        )
    }
}

fn print_tree(path: &Path) {
    let mut entries = Vec::from_iter(fs::read_dir(path).unwrap().map(Result::unwrap));
    entries.sort_by_key(fs::DirEntry::file_name);
    for (path, kind) in entries.iter().map(|it| (it.path(), it.file_type().unwrap())) {
        println!("{path:?} {:?}", kind.is_file().then(|| fs::read(&path).unwrap()));
        kind.is_dir().then(|| print_tree(&path));
    }
}

#[sim::test(isolated)]
async fn random_calls_on_a_merged_folder_get_the_answers_of_a_plain_one() {
    let lower = super::real_folder(&[]).unwrap();
    fill(&lower.path().join("up/top"));
    seeds(SCRIPTS).for_each(|seed| mount_everywhere(&lower, format!("/tmp/work/{seed}")).unwrap());
    same_as_linux(|| {
        let base = std::env::current_dir().unwrap();
        for seed in seeds(SCRIPTS) {
            let top = base.join(format!("{seed}/up/top"));
            if !top.exists() {
                fill(&top);
            }
            std::env::set_current_dir(&top).unwrap();
            let open = vec![unsafe { open(c".".as_ptr(), O_RDONLY) }];
            let mut script = Script { random: Sequence::new(seed, "paths"), open };
            println!(
                "seed {seed}\n{}",
                Vec::from_iter((0..120).map(|_| unsafe { script.step() })).join("\n")
            );
            script.open.into_iter().for_each(|fd| _ = unsafe { close(fd) });
            std::env::set_current_dir(top).unwrap();
            print_tree(".".as_ref());
        }
    })
    .await;
}
