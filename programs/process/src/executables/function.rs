//! Running a function of this executable as a program, for `Command::function`.
//!
//! The kernel loads the executable afresh, with one more entry in its auxiliary vector: the function's distance from
//! [`enter`]. That is a constructor, which libc calls before `main` in every program that links this crate. Without
//! the entry it does nothing. With it, it calls the remaining constructors and the function, and exits.
//!
//! No front end is installed in such a program, so the libc hooks pass every call through.
#![allow(unsafe_code)]

use std::ffi::{CStr, OsStr, c_char, c_int, c_void};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::panic;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::time::Duration;

use twinclock_executor::seam::bridge;
use twinclock_kernel::launch::{Launch, OWN_EXECUTABLE, Report};

/// The key of the entry in the auxiliary vector. Linux's own keys are below 64.
const AT_FUNCTION: u64 = 0x7477_696e;

/// The exit status of a Rust program that a panic has ended.
const PANIC_STATUS: i32 = 101;

type Constructor = unsafe extern "C" fn(c_int, *const *const c_char, *const *const c_char);

#[used]
#[unsafe(link_section = ".init_array")]
static ENTER: Constructor = enter;

unsafe extern "C" {
    /// The linker puts this after the executable's last constructor.
    static __init_array_end: [Constructor; 0];
}

/// Makes a request to start this executable into one that calls `main`. `path` is where the executable was built.
pub fn adapt(launch: &mut Launch, main: fn(), path: &[u8]) -> io::Result<()> {
    let objects = loaded_objects();
    let is_in_executable = |address| objects[0].code.iter().any(|it| it.contains(&address));
    if !is_in_executable(main as usize) || !is_in_executable(ENTER as usize) {
        let problem = "Command::function needs its function, and twinclock, to be in the executable itself \
                       and not in a shared library";
        return Err(io::Error::new(io::ErrorKind::Unsupported, problem));
    }
    launch.auxv.push((AT_FUNCTION, (main as usize).wrapping_sub(ENTER as usize)));
    launch.is_function = true;
    launch.program = path.to_vec();
    if launch.arguments[0] == OWN_EXECUTABLE.as_bytes() {
        launch.arguments[0] = path.to_vec();
    }
    let libraries = objects.iter().map(|it| &it.path).filter(|it| is_outside_system(it));
    launch.libraries.extend(libraries.cloned());
    add_library_path(launch);
    Ok(())
}

fn is_outside_system(library: &Path) -> bool {
    library.is_absolute() && !["/lib", "/lib64", "/usr"].iter().any(|it| library.starts_with(it))
}

/// Passes on the folders of the simulator's `LD_LIBRARY_PATH` in which it has found a library. Cargo sets that
/// variable for every test, so a program that needs none of its folders does not get it.
fn add_library_path(launch: &mut Launch) {
    const PREFIX: &[u8] = b"LD_LIBRARY_PATH=";
    let search = std::env::var_os("LD_LIBRARY_PATH").unwrap_or_default();
    let is_used =
        |folder: &PathBuf| loaded_objects().iter().any(|it| it.path.parent() == Some(folder));
    let used =
        std::env::join_paths(std::env::split_paths(&search).filter(is_used)).unwrap_or_default();
    match launch.environment.iter_mut().find(|it| it.starts_with(PREFIX)) {
        _ if used.is_empty() => {}
        Some(own) => own.extend([b":", used.as_bytes()].concat()),
        None => launch.environment.push([PREFIX, used.as_bytes()].concat()),
    }
}

/// The executable or a shared library, as the simulator has loaded it.
struct Object {
    path: PathBuf,
    code: Vec<std::ops::Range<usize>>,
}

/// Returns the executable, and then each shared library.
fn loaded_objects() -> &'static [Object] {
    unsafe extern "C" fn note(info: *mut libc::dl_phdr_info, _: usize, all: *mut c_void) -> c_int {
        // SAFETY: libc passes a valid description, whose name is a C string and whose headers are an array of the
        // given length. `all` is the vector below, which nothing else uses during the call.
        let (info, name, headers, all) = unsafe {
            let info = &*info;
            let headers = std::slice::from_raw_parts(info.dlpi_phdr, info.dlpi_phnum.into());
            (info, CStr::from_ptr(info.dlpi_name), headers, &mut *all.cast::<Vec<Object>>())
        };
        let code = headers.iter().filter(|it| it.p_type == libc::PT_LOAD).map(|it| {
            let start = info.dlpi_addr.wrapping_add(it.p_vaddr) as usize;
            start..start + it.p_memsz as usize
        });
        all.push(Object { path: OsStr::from_bytes(name.to_bytes()).into(), code: code.collect() });
        0
    }

    static OBJECTS: OnceLock<Vec<Object>> = OnceLock::new();
    OBJECTS.get_or_init(|| {
        let mut all = Vec::new();
        // SAFETY: `note` takes its last argument for a `Vec<Object>`, which this is.
        unsafe { libc::dl_iterate_phdr(Some(note), (&raw mut all).cast()) };
        all
    })
}

/// # Safety
///
/// Only libc may call this, as a constructor.
unsafe extern "C" fn enter(argc: c_int, argv: *const *const c_char, envp: *const *const c_char) {
    // SAFETY: `getauxval` has no preconditions. It sets `errno` for a missing entry, and `main` may expect zero there.
    let distance = unsafe {
        let errno = *libc::__errno_location();
        (libc::getauxval(AT_FUNCTION) as usize, *libc::__errno_location() = errno).0
    };
    if distance == 0 {
        return;
    }
    let after_own = (&raw const ENTER).expose_provenance() + size_of::<Constructor>();
    for place in (after_own..(&raw const __init_array_end).addr()).step_by(size_of::<Constructor>())
    {
        // SAFETY: these are the constructors that libc would call next, with these arguments. It never will, since
        // this function does not return.
        unsafe { std::ptr::with_exposed_provenance::<Constructor>(place).read()(argc, argv, envp) };
    }
    let address = std::ptr::with_exposed_provenance::<()>((ENTER as usize).wrapping_add(distance));
    // SAFETY: only `adapt` makes the entry, from an `fn()` of the same file.
    let main = unsafe { std::mem::transmute::<*const (), fn()>(address) };
    // SAFETY: ignoring a signal has no preconditions. Rust's runtime does this before any `main`.
    unsafe { libc::signal(libc::SIGPIPE, libc::SIG_IGN) };
    bridge::install_remote(|question| report(Report::Question, question));
    let print = panic::take_hook();
    panic::set_hook(Box::new(move |info| {
        let site =
            info.location().map(|it| format!("{}:{}", it.file(), it.line())).unwrap_or_default();
        let message = info.payload_as_str().unwrap_or("(its message is not a string)");
        report(Report::Panic, format!("{site}\0{message}").as_bytes());
        print(info);
    }));
    std::process::exit(panic::catch_unwind(main).map_or(PANIC_STATUS, |()| 0));
}

/// Has the calling thread charged for `work`, if this program is a function that the simulator has started.
pub fn compute(work: Duration) {
    if bridge::is_remote() {
        let nanos = u64::try_from(work.as_nanos()).unwrap_or(u64::MAX);
        report(Report::Compute, &nanos.to_le_bytes());
    }
}

/// Tells the simulator something, and returns its answer.
fn report(kind: Report, bytes: &[u8]) -> bool {
    // SAFETY: the call only reads `bytes`.
    unsafe { libc::syscall(Report::CALL, kind as u64, bytes.as_ptr(), bytes.len()) == 1 }
}
