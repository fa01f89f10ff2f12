//! The hooks for functions that libc answers from the machine without a system call that could be trapped: it
//! reads the clock or draws entropy through the vDSO, or counts the real processors.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::{ptr, slice};

use twinclock_kernel::PROCESSORS;

use super::dispatch::with_errno;

/// The characters of a temporary name, and the part of a template that they replace.
const ALPHABET: &[u8] = b"abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789";
const BLANK: &[u8] = b"XXXXXX";

/// How many names are tried before the call fails with `EEXIST`.
const ATTEMPTS: u32 = 10_000;

type Template = *mut c_char;

hooks! {
    fn get_nprocs() -> c_int = |thread, real| thread.map_or_else(real, |_| PROCESSORS as _);
    fn get_nprocs_conf() -> c_int = |thread, real| thread.map_or_else(real, |_| PROCESSORS as _);

    fn arc4random() -> u32 = |thread, real| thread.map_or_else(real, |_| draw());
    fn arc4random_buf(to: *mut c_void, size: usize) -> () =
        |thread, real| thread.map_or_else(real, |_| fill(to, size));
    fn arc4random_uniform(bound: u32) -> u32 = |thread, real| thread.map_or_else(real, |_| draw_below(bound));

    fn mkstemp(name: Template) -> c_int = |thread, real| thread.map_or_else(|| on_machine(real), |_| create(name, 0, 0));
    fn mkstemp64(name: Template) -> c_int = |thread, real| thread.map_or_else(|| on_machine(real), |_| create(name, 0, 0));
    fn mkostemp(name: Template, flags: c_int) -> c_int =
        |thread, real| thread.map_or_else(|| on_machine(real), |_| create(name, 0, flags));
    fn mkostemp64(name: Template, flags: c_int) -> c_int =
        |thread, real| thread.map_or_else(|| on_machine(real), |_| create(name, 0, flags));
    fn mkstemps(name: Template, suffix: c_int) -> c_int =
        |thread, real| thread.map_or_else(|| on_machine(real), |_| create(name, suffix, 0));
    fn mkstemps64(name: Template, suffix: c_int) -> c_int =
        |thread, real| thread.map_or_else(|| on_machine(real), |_| create(name, suffix, 0));
    fn mkostemps(name: Template, suffix: c_int, flags: c_int) -> c_int =
        |thread, real| thread.map_or_else(|| on_machine(real), |_| create(name, suffix, flags));
    fn mkostemps64(name: Template, suffix: c_int, flags: c_int) -> c_int =
        |thread, real| thread.map_or_else(|| on_machine(real), |_| create(name, suffix, flags));
    fn mkdtemp(name: Template) -> Template = |thread, real| match thread {
        Some(_) if try_names(name, 0, || libc::mkdir(name, 0o700)) < 0 => ptr::null_mut(),
        Some(_) => name,
        None => on_machine(real),
    };
}

/// Has libc create a real temporary file or folder.
fn on_machine<R>(create: impl FnOnce() -> R) -> R {
    crate::functions::sys::real_effects::note_change();
    create()
}

/// Fills a buffer from the host's entropy.
///
/// # Safety
///
/// The buffer must be writable.
unsafe fn fill(to: *mut c_void, size: usize) {
    let mut filled = 0;
    while filled < size {
        // SAFETY: the caller has vouched for the buffer.
        let count = unsafe { libc::getrandom(to.byte_add(filled), size - filled, 0) };
        // These functions cannot report an error, and libc's abort too.
        filled += usize::try_from(count).unwrap_or_else(|_| std::process::abort());
    }
}

fn draw() -> u32 {
    let mut value = 0;
    // SAFETY: the buffer is that integer.
    unsafe { fill((&raw mut value).cast(), size_of::<u32>()) };
    value
}

/// Cuts each draw into fields that are just wide enough, and returns the first field that is below `bound`. A seed
/// so gives the same numbers as with glibc 2.36, whose draws are system calls.
fn draw_below(bound: u32) -> u32 {
    if bound <= 1 {
        return 0;
    }
    let width = u32::BITS - (bound - 1).leading_zeros();
    let fields = |value: u32| {
        (0..u32::BITS / width)
            .map(move |at| (value >> (at * width)) & (u32::MAX >> (u32::BITS - width)))
    };
    loop {
        if let Some(found) = fields(draw()).find(|&field| field < bound) {
            return found;
        }
    }
}

/// `mkostemps`
///
/// # Safety
///
/// `name` must be a writable C string.
unsafe fn create(name: Template, suffix: c_int, flags: c_int) -> c_int {
    let flags = flags & !libc::O_ACCMODE | libc::O_RDWR | libc::O_CREAT | libc::O_EXCL;
    // SAFETY: the caller has vouched for the name.
    unsafe { try_names(name, suffix, || libc::open(name, flags, 0o600)) }
}

/// Fills in the blank that comes before the last `suffix` bytes of `name`, until `create` does not fail with
/// `EEXIST`. Returns the last result of `create`.
///
/// # Safety
///
/// `name` must be a writable C string.
unsafe fn try_names(name: Template, suffix: c_int, create: impl Fn() -> c_int) -> c_int {
    // SAFETY: the caller has vouched for the name.
    let text = unsafe { CStr::from_ptr(name) }.to_bytes();
    let end = usize::try_from(suffix).ok().and_then(|suffix| text.len().checked_sub(suffix));
    let Some(end) = end.filter(|&end| text[..end].ends_with(BLANK)) else {
        return with_errno(-(libc::EINVAL as isize)) as _;
    };
    for _ in 0..ATTEMPTS {
        // SAFETY: the blank is within the name.
        let blank =
            unsafe { slice::from_raw_parts_mut(name.add(end - BLANK.len()).cast(), BLANK.len()) };
        blank.fill_with(|| ALPHABET[draw() as usize % ALPHABET.len()]);
        match create() {
            -1 if std::io::Error::last_os_error().raw_os_error() == Some(libc::EEXIST) => {}
            result => return result,
        }
    }
    -1
}
