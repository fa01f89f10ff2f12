//! Finding the ELF file behind a script, loading it, and putting it in a process.
//!
//! [`load`] can fail and changes nothing. [`install`] cannot fail, and is the point of no return.

use std::rc::Rc;

use libc::{AT_FDCWD, ENOEXEC};

use crate::credentials::{Credentials, Ids};
use crate::executable::family::Image;
use crate::executable::files;
use crate::executable::loader::{self, LoadError, Start};
use crate::executable::memory::Mappings;
use crate::executable::process::ExeProcess;
use crate::executable::thread::ExeThread;
use crate::file::File;
use crate::platform::Context;

/// Linux looks for a script's interpreter in this many of its first bytes.
const HEAD_SIZE: usize = 256;

/// The longest chain of scripts in which each is the interpreter of the one before.
const MOST_SCRIPTS: usize = 5;

/// What `execve` is asked to run.
pub struct Request {
    pub file: Rc<File>,
    /// The path by which the file was named, and by which an interpreter will open it.
    pub path: Vec<u8>,
    /// Whether that path leads through a descriptor that is about to be closed.
    pub is_path_lost: bool,
    pub arguments: Vec<Vec<u8>>,
    pub environment: Vec<Vec<u8>>,
    /// More entries for the auxiliary vector.
    pub auxv: Vec<(u64, usize)>,
}

/// A program in an address space of its own, which no process has yet.
pub struct Loaded {
    mappings: Rc<Mappings>,
    context: Box<Context>,
    image: Image,
}

pub async fn load(process: &ExeProcess, request: Request) -> Result<Loaded, LoadError> {
    let Request { mut file, path, is_path_lost, mut arguments, environment, auxv } = request;
    if arguments.is_empty() {
        arguments.push(Vec::new());
    }
    let mut script = path.clone();
    for depth in 0.. {
        let mut head = [0; HEAD_SIZE];
        files::read_at(&file, 0, &mut head).await?;
        let Some(line) = head.strip_prefix(b"#!") else { break };
        let bad_line = || LoadError::new(ENOEXEC, "its #! line names no interpreter".into());
        let (interpreter, argument) = parse_first_line(line).ok_or_else(bad_line)?;
        crate::failure::require(!is_path_lost, libc::ENOENT)?;
        crate::failure::require(depth < MOST_SCRIPTS, libc::ELOOP)?;
        file =
            files::open_program(&process.base, AT_FDCWD, interpreter, 0).await.map_err(|it| {
                let (error, name) = (LoadError::from(it), String::from_utf8_lossy(interpreter));
                LoadError::new(
                    error.errno,
                    format!("its interpreter {name} cannot be run: {}", error.reason),
                )
            })?;
        let first = [Some(interpreter), argument, Some(&script)].into_iter().flatten();
        arguments.splice(..1, first.map(<[u8]>::to_vec));
        script = interpreter.to_vec();
    }
    let Credentials { user, group, .. } = *process.credentials();
    let start = Start {
        path,
        arguments,
        environment,
        ids: [user.real, user.effective, group.real, group.effective],
        stack_limit: process.base.attributes.limit(libc::RLIMIT_STACK).map_or(0, |it| it.rlim_cur),
        auxv,
    };
    let path = files::path_of(&file);
    let (mappings, context) = loader::load(&*process.platform, &process.base, file, &start).await?;
    let name = name_of(&start.path);
    let image = Image {
        name,
        path,
        arguments: start.arguments.into(),
        environment: start.environment.into(),
    };
    Ok(Loaded { mappings, context, image })
}

/// Returns the name that a process gets from the path of its program.
pub fn name_of(path: &[u8]) -> String {
    String::from_utf8_lossy(path.rsplit(|&byte| byte == b'/').next().unwrap_or(path)).into()
}

/// Returns the interpreter and its one optional argument. `head` follows the `#!`, and is padded with nulls.
fn parse_first_line(head: &[u8]) -> Option<(&[u8], Option<&[u8]>)> {
    fn is_blank(byte: &u8) -> bool {
        matches!(byte, b' ' | b'\t')
    }
    fn trim_start(bytes: &[u8]) -> &[u8] {
        &bytes[bytes.iter().take_while(|it| is_blank(it)).count()..]
    }

    let end = head.iter().position(|&byte| byte == b'\n' || byte == 0);
    // A long line is cut. That may shorten the argument, but must not shorten the interpreter's path.
    end.or_else(|| trim_start(head).iter().position(is_blank))?;
    let line = trim_start(&head[..end.unwrap_or(head.len() - 1)]);
    let line = &line[..=line.iter().rposition(|it| !is_blank(it))?];
    Some(match line.iter().position(is_blank) {
        Some(gap) => (&line[..gap], Some(trim_start(&line[gap..]))),
        None => (line, None),
    })
}

/// Makes a process run a loaded program. `thread` must be its main thread, and its only one.
pub fn install(thread: &ExeThread, loaded: Loaded) {
    let process = &thread.process;
    process.mappings.replace(loaded.mappings);
    thread.base.set_name(loaded.image.name.clone());
    process.image.replace(loaded.image);
    thread.context.replace(loaded.context);
    process.signals.exec(&thread.signals);
    process.base.descriptors.close_on_exec();
    process
        .base
        .attributes
        .options
        .borrow_mut()
        .retain(|&option, _| ![libc::PR_SET_DUMPABLE, libc::PR_SET_KEEPCAPS].contains(&option));
    let settle = |ids: Ids| Ids { real: ids.real, ..Ids::all(ids.effective) };
    let old = process.credentials();
    let (user, group) = (settle(old.user), settle(old.group));
    process.base.set_credentials(Credentials { user, group, groups: old.groups.clone() });
    process.family.has_executed.set(true);
    process.family.exit_signal.set(libc::SIGCHLD);
    process.family.left_memory.raise();
}
