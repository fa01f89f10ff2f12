//! The kernel's access to the real system, and facts about the running executable.

use std::ffi::{CStr, c_void};
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{FromRawFd, OwnedFd, RawFd};
use std::sync::OnceLock;

use twinclock_kernel::{Errno, Machine, Native, NativeArgument, RealKind, Result, Sysno};

use super::memory::OwnMemory;
use super::{faults, gate, inherited, mappings, stack};

/// Converts the value that a system call returned.
fn outcome(reply: isize) -> Result<usize> {
    if (-4095..0).contains(&reply) { Err(Errno(-reply as i32)) } else { Ok(reply as usize) }
}

/// The OS process that the simulator runs in.
pub struct ThisProcess;

impl Machine for ThisProcess {
    fn write(&self, stream: i32, bytes: &[u8]) -> Result<usize> {
        let arguments = [stream as usize, bytes.as_ptr() as usize, bytes.len(), 0, 0, 0];
        // SAFETY: the real kernel only reads those bytes.
        outcome(unsafe { gate::call(libc::SYS_write, arguments) })
    }

    fn entropy(&self, mut buffer: &mut [u8]) -> io::Result<()> {
        while !buffer.is_empty() {
            let arguments = [buffer.as_mut_ptr() as usize, buffer.len(), 0, 0, 0, 0];
            // SAFETY: the real kernel writes no more than the buffer holds.
            match unsafe { gate::call(libc::SYS_getrandom, arguments) } {
                count @ 0.. => buffer = &mut buffer[count as usize..],
                error if error == -(libc::EINTR as isize) => {}
                error => return Err(io::Error::from_raw_os_error(-error as i32)),
            }
        }
        Ok(())
    }

    fn user_and_group(&self) -> (u32, u32) {
        // SAFETY: neither function has preconditions.
        unsafe { (libc::geteuid(), libc::getegid()) }
    }

    fn page_size(&self) -> usize {
        stack::page_size()
    }

    fn allow_descriptors(&self, count: u64) {
        let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
        // SAFETY: each call uses one structure.
        unsafe {
            libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit);
            limit.rlim_cur = limit.rlim_cur.max(count.min(limit.rlim_max));
            libc::setrlimit(libc::RLIMIT_NOFILE, &limit);
        }
    }
}

/// Makes native calls for a thread. A function shares the simulator's memory and real descriptors, so the
/// runtime's thread can make them itself.
pub struct NativeCalls {
    executable: &'static [u8],
}

impl NativeCalls {
    /// A native call can follow any pointer, so this takes the permission to do that.
    pub fn new(_: &OwnMemory, executable: &'static [u8]) -> Self {
        Self { executable }
    }

    /// # Safety
    ///
    /// The call must return a new descriptor.
    unsafe fn create(&self, number: Sysno, arguments: &[NativeArgument<'_>]) -> Result<OwnedFd> {
        // SAFETY: the descriptor is new, so nothing else owns it.
        self.call(number, arguments).map(|fd| unsafe { OwnedFd::from_raw_fd(fd as RawFd) })
    }
}

impl Native for NativeCalls {
    fn call(&self, number: Sysno, arguments: &[NativeArgument<'_>]) -> Result<usize> {
        #[cfg(target_arch = "x86_64")]
        let number = number.id();
        #[cfg(not(target_arch = "x86_64"))]
        let number = match number {
            Sysno::newfstatat => libc::SYS_newfstatat as i32,
            _ => number.name().parse::<syscalls::Sysno>().map_err(|()| Errno(libc::ENOSYS))?.id(),
        };
        let registers = std::array::from_fn(|index| match arguments.get(index) {
            Some(&NativeArgument::Word(word)) => word,
            Some(NativeArgument::Path(path)) => path.as_ptr() as usize,
            None => 0,
        });
        // SAFETY: the paths outlive the call. The kernel asks for it only to carry out the thread's own call,
        // with pointers that the thread has vouched for (see `memory.rs`).
        outcome(unsafe { mappings::call(number.into(), registers) })
    }

    fn open(&self, dirfd: i32, pathname: &CStr, flags: i32, mode: u32) -> Result<OwnedFd> {
        let [dirfd, flags, mode] =
            [dirfd as usize, flags as usize, mode as usize].map(NativeArgument::Word);
        // SAFETY: this call returns a new descriptor.
        unsafe { self.create(Sysno::openat, &[dirfd, NativeArgument::Path(pathname), flags, mode]) }
    }

    fn memory_file(&self, name: &CStr, flags: u32) -> Result<OwnedFd> {
        let flags = NativeArgument::Word((flags | libc::MFD_CLOEXEC) as usize);
        // SAFETY: this call returns a new descriptor.
        unsafe { self.create(Sysno::memfd_create, &[NativeArgument::Path(name), flags]) }
    }

    fn duplicate(&self, fd: i32) -> Result<OwnedFd> {
        let arguments = [fd as usize, libc::F_DUPFD_CLOEXEC as usize, 3].map(NativeArgument::Word);
        // SAFETY: this call returns a new descriptor.
        unsafe { self.create(Sysno::fcntl, &arguments) }
    }

    fn is_inherited(&self, fd: i32) -> bool {
        inherited::is_inherited(fd)
    }

    fn kind(&self, fd: i32) -> RealKind {
        inherited::kind(fd)
    }

    fn catch_fault(&self, signal: i32) {
        faults::catch(signal);
    }

    fn executable(&self) -> &[u8] {
        self.executable
    }
}

/// Returns whether `address` is in a static of the executable or of a library.
pub fn is_static(address: usize) -> bool {
    // SAFETY: the address is only compared, and one structure is written.
    unsafe { libc::dladdr(address as *const c_void, MaybeUninit::uninit().as_mut_ptr()) != 0 }
}

/// The code of libc, and that of the loader.
static LIBC_CODE: OnceLock<[std::ops::Range<usize>; 2]> = OnceLock::new();

/// Prepares for [`is_in_libc`], which can then be called in a signal's handler.
pub(super) fn find_libc() {
    unsafe extern "C" {
        // The loader defines this.
        fn __tls_get_addr();
    }

    let functions = [libc::gnu_get_libc_version as *const (), __tls_get_addr as *const ()];
    LIBC_CODE.get_or_init(|| functions.map(|function| code_around(function as usize)));
}

/// Returns whether an instruction is in libc or in the loader, which is a part of it.
pub(super) fn is_in_libc(instruction: usize) -> bool {
    LIBC_CODE.get().is_some_and(|all| all.iter().any(|code| code.contains(&instruction)))
}

/// Returns the addresses of the loaded segment that contains `address`.
fn code_around(address: usize) -> std::ops::Range<usize> {
    type Search = (usize, std::ops::Range<usize>);

    unsafe extern "C" fn visit(
        object: *mut libc::dl_phdr_info,
        _: usize,
        data: *mut c_void,
    ) -> i32 {
        // SAFETY: the loader describes one object, and `data` is the `search` below.
        let (object, (address, found)) = unsafe { (&*object, &mut *data.cast::<Search>()) };
        // SAFETY: the loader gives the address and the number of the object's headers.
        let headers =
            unsafe { std::slice::from_raw_parts(object.dlpi_phdr, object.dlpi_phnum.into()) };
        for header in headers.iter().filter(|header| header.p_type == libc::PT_LOAD) {
            let start = (object.dlpi_addr + header.p_vaddr) as usize;
            let segment = start..start + header.p_memsz as usize;
            if segment.contains(address) {
                *found = segment;
            }
        }
        0
    }

    let mut search: Search = (address, 0..0);
    // SAFETY: `visit` is called only during this call.
    unsafe { libc::dl_iterate_phdr(Some(visit), (&raw mut search).cast()) };
    search.1
}

/// Lets another thread call `std::process::exit` after the caller has.
///
/// std records the first thread that calls `exit` in a static, as the address of that thread's `errno`, and
/// blocks every later caller forever. The static has no symbol to link to, so it is found by its value. No
/// other static has a reason to hold the `errno` address of a thread that is about to end.
pub(super) fn forget_exiting_thread() {
    // SAFETY: other threads may be writing to some of the statics, so the words are read with volatile loads.
    unsafe {
        let own = libc::__errno_location() as usize;
        for word in zeroed_statics() {
            if word.read_volatile() == own {
                word.write_volatile(0);
            }
        }
    }
}

/// Returns the address of each word of the executable's statics that start as zeros.
pub(super) fn zeroed_statics() -> impl DoubleEndedIterator<Item = *mut usize> {
    // The linker puts those statics between these two symbols.
    unsafe extern "C" {
        static mut __bss_start: u8;
        static mut _end: u8;
    }

    const WORD: usize = size_of::<usize>();
    let words = (&raw mut __bss_start as usize).div_ceil(WORD)..&raw mut _end as usize / WORD;
    // The callers compare every word, padding included.
    super::stack::mark_in_use(words.start * WORD..words.end * WORD);
    words.map(|index| (index * WORD) as *mut usize)
}

/// Returns whether any of the pages from `start` on is in memory. `pages` has a byte of room for each.
#[cfg(target_arch = "x86_64")]
pub fn is_any_resident(start: usize, pages: &mut [u8]) -> bool {
    let arguments = [start, pages.len() * 4096, pages.as_mut_ptr() as usize, 0, 0, 0];
    // SAFETY: the kernel writes one byte for each page.
    let is_known = unsafe { gate::call(libc::SYS_mincore, arguments) } == 0;
    // Comparing slices is fast even in a debug build. The bytes' other bits are zero.
    is_known && pages.chunks(4096).any(|it| *it != [0; 4096][..it.len()])
}
