//! Loading an ELF file, and building its first stack.
//!
//! The program is loaded into a new address space. So a failure leaves the caller of `execve` as it was, even one
//! for which Linux would kill it.

mod error;
mod image;
mod stack;

use std::rc::Rc;

pub use error::LoadError;
use image::{Image, PROGRAM_HEADER_SIZE};
pub use stack::Start;

use super::memory::layout::{HEAP_GAP, PAGE, PROGRAM_BASE, STACK_AREA, is_usable};
use super::memory::{Backing, Mappings, Region};
use super::{files, shortage, vdso};
use crate::file::File;
use crate::platform::{Context, Platform};
use crate::process::Process;

/// The features that every x86-64 processor reports in `edx` for leaf 1 of `cpuid`.
const HARDWARE_CAPABILITIES: usize = 0x078b_fbff;

/// The size of a signal's frame, as Linux reports it on a processor with AVX-512.
const SIGNAL_FRAME_SIZE: usize = 3632;

/// Loads a program and its interpreter into a new address space. Returns that, and the first thread's registers.
pub async fn load(
    platform: &dyn Platform,
    process: &Rc<Process>,
    program: Rc<File>,
    start: &Start,
) -> Result<(Rc<Mappings>, Box<Context>), LoadError> {
    start.check_size()?;
    let program = Image::read(process, &program)?;
    let interpreter = match &program.interpreter {
        Some(path) => Some(read_interpreter(process, path).await?),
        None => None,
    };
    let space = platform.new_space().map_err(|error| {
        shortage::of_processes();
        LoadError::new(libc::ENOMEM, format!("no address space could be made for it: {error}"))
    })?;
    let mappings = Mappings::new(space);

    let bias = map(&mappings, &program, PROGRAM_BASE)?;
    mappings.start_heap(program.extent().end.wrapping_add(bias) + HEAP_GAP);
    let entry = program.entry.wrapping_add(bias);
    let (base, first_instruction) = match &interpreter {
        Some(image) => {
            let room = mappings.choose(0, image.extent().len() + image.alignment - PAGE, false)?;
            let base = map(&mappings, image, room.start.next_multiple_of(image.alignment))?;
            (base, image.entry.wrapping_add(base))
        }
        None => (0, entry),
    };

    let [user, effective_user, group, effective_group] = start.ids.map(|id| id as usize);
    let auxv = [
        (libc::AT_SYSINFO_EHDR, vdso::map(&mappings)?),
        (libc::AT_MINSIGSTKSZ, SIGNAL_FRAME_SIZE),
        (libc::AT_HWCAP, HARDWARE_CAPABILITIES),
        (libc::AT_PAGESZ, PAGE),
        (libc::AT_CLKTCK, 100),
        (libc::AT_PHDR, program.headers.0.wrapping_add(bias)),
        (libc::AT_PHENT, PROGRAM_HEADER_SIZE),
        (libc::AT_PHNUM, program.headers.1),
        (libc::AT_BASE, base),
        (libc::AT_FLAGS, 0),
        (libc::AT_ENTRY, entry),
        (libc::AT_UID, user),
        (libc::AT_EUID, effective_user),
        (libc::AT_GID, group),
        (libc::AT_EGID, effective_group),
        (libc::AT_SECURE, usize::from(user != effective_user || group != effective_group)),
        (libc::AT_HWCAP2, 0),
    ];
    let mut random = [0; 16];
    process.kernel.fill_random(&mut random)?;
    let [bytes, vector] = start.lay_out(&auxv, random);
    mappings.auxiliary_vector.get_or_init(|| vector);

    let may_execute = if program.has_executable_stack { libc::PROT_EXEC } else { 0 };
    let (top, prot) = (STACK_AREA.end, libc::PROT_READ | libc::PROT_WRITE | may_execute);
    let stack = Region::new(top - start.stack_size()..top, prot, Backing::Stack);
    mappings.map(Region { grows_down: true, ..stack }, None)?;
    mappings.space().copy_out(top - bytes.len(), &bytes)?;
    Ok((mappings, Context::new(first_instruction, top - bytes.len())))
}

async fn read_interpreter(process: &Rc<Process>, path: &[u8]) -> Result<Image, LoadError> {
    let explain = |errno, error: LoadError| {
        let path = String::from_utf8_lossy(path);
        LoadError::new(errno, format!("its interpreter {path} cannot be loaded: {}", error.reason))
    };
    let file = files::open(process, path, libc::O_RDONLY).await.map_err(LoadError::from);
    let file = file.map_err(|error| explain(error.errno, error))?;
    Image::read(process, &file).map_err(|error| explain(libc::ELIBBAD, error))
}

/// Maps an image at its own addresses, or from `base` if it is position-independent. Returns its bias.
fn map(mappings: &Mappings, image: &Image, base: usize) -> Result<usize, LoadError> {
    let extent = image.extent();
    let start = if image.is_position_independent { base } else { extent.start };
    let range = start..start + extent.len();
    if !is_usable(&range) || range.end > STACK_AREA.start {
        let reason = format!("it needs the addresses {range:#x?}, which a program cannot have");
        return Err(LoadError::new(libc::ENOMEM, reason));
    }
    Ok(image.map(mappings, start)?)
}
