//! Reading an ELF file's headers, and mapping its segments.

use std::ops::Range;
use std::rc::Rc;

use elf::abi;
use elf::endian::AnyEndian;
use elf::file::{Class, FileHeader, parse_ident};
use elf::segment::{ProgramHeader, SegmentTable};

use super::error::LoadError;
use crate::executable::memory::files::Mappable;
use crate::executable::memory::layout::{PAGE, USER_END, page_start};
use crate::executable::memory::{Backing, Mappings, Region};
use crate::file::File;
use crate::process::Process;

const HEADER_SIZE: usize = 64;
pub const PROGRAM_HEADER_SIZE: usize = 56;

/// Linux's limit on the size of all program headers.
const MOST_HEADER_BYTES: usize = 1 << 16;

/// The largest alignment of a segment that is honoured.
const MOST_ALIGNMENT: usize = 1 << 30;

/// A part of the file that is mapped. Its numbers have been checked, so that no sum of them overflows.
struct Segment {
    address: usize,
    offset: u64,
    file_size: usize,
    size: usize,
    prot: i32,
}

/// An ELF file whose headers are valid. Its addresses are those of the file, without the bias that loading adds.
pub struct Image {
    file: Mappable,
    segments: Vec<Segment>,
    pub is_position_independent: bool,
    pub alignment: usize,
    pub entry: usize,
    /// The address and the number of the program headers.
    pub headers: (usize, usize),
    pub interpreter: Option<Vec<u8>>,
    pub has_executable_stack: bool,
}

fn damaged(how: &str) -> LoadError {
    LoadError::new(libc::ENOEXEC, format!("it is a damaged ELF file: {how}"))
}

impl Image {
    pub fn read(process: &Process, file: &Rc<File>) -> Result<Self, LoadError> {
        let file = Mappable::of(process, file)?;
        let header = parse_header(&file.read(0, HEADER_SIZE)?)?;
        let table_size = usize::from(header.e_phnum) * PROGRAM_HEADER_SIZE;
        if usize::from(header.e_phentsize) != PROGRAM_HEADER_SIZE || table_size > MOST_HEADER_BYTES
        {
            return Err(damaged("its program headers have an impossible size"));
        }
        let table = file.read(header.e_phoff, table_size)?;
        if table.len() < table_size {
            return Err(damaged("it ends before its program headers do"));
        }
        let mut image = Self {
            file,
            segments: Vec::new(),
            is_position_independent: header.e_type == abi::ET_DYN,
            alignment: PAGE,
            entry: header.e_entry as usize,
            headers: (0, header.e_phnum.into()),
            interpreter: None,
            has_executable_stack: false,
        };
        for it in SegmentTable::new(header.endianness, Class::ELF64, &table) {
            match it.p_type {
                abi::PT_LOAD if it.p_memsz > 0 => image.add_segment(&it, header.e_phoff)?,
                abi::PT_INTERP if image.interpreter.is_none() => image.read_interpreter(&it)?,
                abi::PT_GNU_STACK => image.has_executable_stack = it.p_flags & abi::PF_X != 0,
                _ => {}
            }
        }
        if !image.extent().contains(&image.entry) {
            return Err(damaged("its entry point is in none of its segments"));
        }
        Ok(image)
    }

    fn add_segment(&mut self, it: &ProgramHeader, headers_at: u64) -> Result<(), LoadError> {
        if it.p_filesz > it.p_memsz || it.p_vaddr.saturating_add(it.p_memsz) > USER_END as u64 {
            return Err(damaged("a segment has an impossible size"));
        }
        if it.p_filesz > 0 && !it.p_vaddr.wrapping_sub(it.p_offset).is_multiple_of(PAGE as u64) {
            return Err(damaged("a segment is misaligned"));
        }
        if it.p_filesz > 0 && it.p_offset.saturating_add(it.p_filesz) > self.file.length() {
            return Err(damaged("it ends before one of its segments does"));
        }
        if let Some(within) = headers_at.checked_sub(it.p_offset).filter(|&at| at < it.p_filesz) {
            self.headers.0 = (it.p_vaddr + within) as usize;
        }
        if it.p_align.is_power_of_two() {
            self.alignment = self.alignment.max(MOST_ALIGNMENT.min(it.p_align as usize));
        }
        let rights = [
            (abi::PF_R, libc::PROT_READ),
            (abi::PF_W, libc::PROT_WRITE),
            (abi::PF_X, libc::PROT_EXEC),
        ];
        self.segments.push(Segment {
            address: it.p_vaddr as usize,
            offset: it.p_offset,
            file_size: it.p_filesz as usize,
            size: it.p_memsz as usize,
            prot: rights
                .iter()
                .filter(|(flag, _)| it.p_flags & flag != 0)
                .map(|(_, prot)| prot)
                .sum(),
        });
        Ok(())
    }

    fn read_interpreter(&mut self, it: &ProgramHeader) -> Result<(), LoadError> {
        let size = it.p_filesz as usize;
        let mut path = self.file.read(it.p_offset, size.min(libc::PATH_MAX as usize))?;
        if size < 2 || path.len() < size || path.last() != Some(&0) {
            return Err(damaged("its interpreter's name is not a path"));
        }
        path.truncate(path.iter().take_while(|&&byte| byte != 0).count());
        self.interpreter = Some(path);
        Ok(())
    }

    /// Returns the pages from the first segment to the last.
    pub fn extent(&self) -> Range<usize> {
        let start = self.segments.iter().map(|it| it.address).min().unwrap_or(0);
        let end = self.segments.iter().map(|it| it.address + it.size).max().unwrap_or(0);
        page_start(start)..end.next_multiple_of(PAGE)
    }

    /// Maps the segments so that the extent begins at `start`. Returns the bias, which is to be added with wrapping.
    pub fn map(&self, mappings: &Mappings, start: usize) -> crate::failure::Result<usize> {
        let bias = start.wrapping_sub(self.extent().start);
        for &Segment { address, offset, file_size, size, prot } in &self.segments {
            let address = address.wrapping_add(bias);
            let (file_end, mut next) = (address + file_size, page_start(address));
            if file_size > 0 {
                let range = next..file_end.next_multiple_of(PAGE);
                let offset = page_start(offset as usize) as u64;
                next = range.end;
                self.file.map(
                    mappings,
                    Region { offset, ..Region::new(range, prot, Backing::Anonymous) },
                )?;
                if size > file_size && file_end < next && prot & libc::PROT_WRITE != 0 {
                    mappings.space().copy_out(file_end, &[0; PAGE][..next - file_end])?;
                }
            }
            let zeros = next..(address + size).next_multiple_of(PAGE);
            if !zeros.is_empty() {
                mappings.map(
                    Region::new(
                        zeros,
                        prot | libc::PROT_READ | libc::PROT_WRITE,
                        Backing::Anonymous,
                    ),
                    None,
                )?;
            }
        }
        Ok(bias)
    }
}

fn parse_header(bytes: &[u8]) -> Result<FileHeader<AnyEndian>, LoadError> {
    let foreign = |reason: String| Err(LoadError::new(libc::ENOEXEC, reason));
    if !bytes.starts_with(&abi::ELFMAGIC) {
        return foreign("it is neither an ELF file nor a script that begins with #!".into());
    }
    let (ident, rest) =
        bytes.split_at_checked(abi::EI_NIDENT).ok_or_else(|| damaged("it ends in its header"))?;
    let header = parse_ident::<AnyEndian>(ident)
        .and_then(|ident| FileHeader::parse_tail(ident, rest))
        .map_err(|_| damaged("its header is invalid or incomplete"))?;
    let architecture = match (header.e_machine, header.class, header.endianness) {
        (abi::EM_X86_64, Class::ELF64, AnyEndian::Little) => match header.e_type {
            abi::ET_EXEC | abi::ET_DYN => return Ok(header),
            _ => return foreign("it is an ELF file, but not an executable one".into()),
        },
        (abi::EM_386 | abi::EM_X86_64, ..) => "32-bit x86".into(),
        (abi::EM_AARCH64, ..) => "aarch64".into(),
        (abi::EM_ARM, ..) => "32-bit ARM".into(),
        (abi::EM_RISCV, ..) => "RISC-V".into(),
        (other, ..) => format!("the architecture with ELF number {other}"),
    };
    foreign(format!("it was built for {architecture}, and only x86-64 programs can run"))
}
