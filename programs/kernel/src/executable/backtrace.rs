//! The backtrace of a thread of an executable, for the report of a fault or of the watchdog.
//!
//! Callers are found with each file's `.eh_frame`, or else by the frame pointer, as in Go. Functions are named from
//! each file's symbols. The files and the stack may hold anything, so every step may fail, and then ends the trace.

use std::collections::BTreeMap;
use std::fmt::Write;

use elf::abi::{PT_LOAD, SHT_DYNSYM, SHT_SYMTAB, STT_FUNC};
use elf::endian::LittleEndian;
use elf::file::{Class, FileHeader, parse_ident};
use elf::section::{SectionHeader, SectionHeaderTable};
use elf::segment::{ProgramHeader, SegmentTable};
use elf::string_table::StringTable;
use elf::symbol::SymbolTable;
use gimli::{
    BaseAddresses, CfaRule, EhFrame, EhFrameHdr, RegisterRule, UnwindContext, UnwindSection, X86_64,
};

use super::memory::{Mappings, Source};
use super::rewrite::original_address;
use crate::memory::{Memory, Ptr};
use crate::platform::Registers;

/// A backtrace shows at most this many frames.
const FRAMES: usize = 40;

/// The size of the largest section that is read.
const LARGEST_SECTION: u64 = 256 << 20;

/// The registers that unwinding needs.
#[derive(Clone, Copy)]
struct Frame {
    rip: usize,
    rsp: usize,
    rbp: usize,
    rbx: usize,
}

/// The parts of an ELF file that a backtrace uses. Any of them may be empty.
#[derive(Default)]
pub struct Object {
    segments: Vec<ProgramHeader>,
    sections: Vec<SectionHeader>,
    section_names: Vec<u8>,
    /// The address and the contents of `.eh_frame`, and of its index.
    unwinding: [(u64, Vec<u8>); 2],
    /// The address, the size and the place in `names` of each function, by address.
    functions: Vec<(u64, u64, u32)>,
    names: Vec<u8>,
}

impl Object {
    pub fn read(source: &dyn Source) -> Option<Self> {
        let read = |offset: u64, size: u64| source.read(offset, size.min(LARGEST_SECTION) as usize);
        let start = read(0, 64)?;
        let header = FileHeader::parse_tail(
            parse_ident::<LittleEndian>(start.get(..16)?).ok()?,
            &start[16..],
        )
        .ok()?;
        let table = read(header.e_phoff, 56 * u64::from(header.e_phnum))?;
        let segments = SegmentTable::new(LittleEndian, Class::ELF64, &table).iter().collect();
        let table = read(header.e_shoff, 64 * u64::from(header.e_shnum))?;
        let sections = Vec::from_iter(SectionHeaderTable::new(LittleEndian, Class::ELF64, &table));
        let contents = |it: Option<&SectionHeader>| {
            it.and_then(|it| read(it.sh_offset, it.sh_size)).unwrap_or_default()
        };
        let section_names = contents(sections.get(usize::from(header.e_shstrndx)));
        let unwinding = [".eh_frame", ".eh_frame_hdr"].map(|name| {
            let section = find_section(&sections, &section_names, name);
            (section.map_or(0, |it| it.sh_addr), contents(section))
        });
        let table = [SHT_SYMTAB, SHT_DYNSYM]
            .iter()
            .find_map(|&kind| sections.iter().find(|it| it.sh_type == kind));
        let symbols = contents(table);
        let symbols = SymbolTable::new(LittleEndian, Class::ELF64, &symbols).into_iter();
        let functions = symbols.filter(|it| it.st_symtype() == STT_FUNC && it.st_size > 0);
        let mut functions =
            Vec::from_iter(functions.map(|it| (it.st_value, it.st_size, it.st_name)));
        functions.sort_unstable();
        let names = contents(table.and_then(|it| sections.get(it.sh_link as usize)));
        Some(Self { segments, sections, section_names, unwinding, functions, names })
    }

    /// Returns the contents of a section of the file that this object was read from.
    pub fn section(&self, source: &dyn Source, name: &str) -> Option<Vec<u8>> {
        let section = find_section(&self.sections, &self.section_names, name)?;
        source.read(section.sh_offset, section.sh_size.min(LARGEST_SECTION) as usize)
    }

    /// Returns the address that the file itself gives to the byte at `offset`, as `addr2line` takes it.
    pub fn address_of(&self, offset: u64) -> Option<u64> {
        let has_it = |it: &&ProgramHeader| {
            it.p_type == PT_LOAD && offset.wrapping_sub(it.p_offset) < it.p_filesz
        };
        self.segments.iter().find(has_it).map(|it| it.p_vaddr.wrapping_add(offset - it.p_offset))
    }

    fn function_at(&self, address: u64) -> Option<String> {
        let below = &self.functions[..self.functions.partition_point(|it| it.0 <= address)];
        let &(.., name) = below.last().filter(|(start, size, _)| address - start < *size)?;
        let name = StringTable::new(&self.names).get(name as usize).ok()?;
        Some(format!("{:#}", rustc_demangle::demangle(name)))
    }

    /// Returns `None` if the file does not describe `address`, and `Some(None)` if the frame has no caller.
    fn caller(&self, memory: &dyn Memory, address: u64, frame: Frame) -> Option<Option<Frame>> {
        let [(start, section), (start_of_index, index)] = &self.unwinding;
        let bases = BaseAddresses::default().set_eh_frame(*start).set_eh_frame_hdr(*start_of_index);
        let (section, mut context) =
            (EhFrame::new(section, gimli::LittleEndian), UnwindContext::new());
        let index = EhFrameHdr::new(index, gimli::LittleEndian).parse(&bases, 8).ok();
        let entry = match index.as_ref().and_then(|it| it.table()) {
            Some(table) => {
                table.fde_for_address(&section, &bases, address, EhFrame::cie_from_offset)
            }
            None => section.fde_for_address(&bases, address, EhFrame::cie_from_offset),
        };
        let row =
            entry.ok()?.unwind_info_for_address(&section, &bases, &mut context, address).ok()?;
        let &CfaRule::RegisterAndOffset { register, offset } = row.cfa() else { return None };
        let base = [(X86_64::RSP, frame.rsp), (X86_64::RBP, frame.rbp), (X86_64::RBX, frame.rbx)];
        let rsp = base.iter().find(|it| it.0 == register)?.1.wrapping_add_signed(offset as isize);
        let saved = |register| match row.register(register)? {
            RegisterRule::Offset(offset) => {
                word_at(memory, rsp.wrapping_add_signed(offset as isize))
            }
            _ => None,
        };
        let (rbp, rbx) =
            (saved(X86_64::RBP).unwrap_or(frame.rbp), saved(X86_64::RBX).unwrap_or(frame.rbx));
        Some(saved(X86_64::RA).map(|rip| Frame { rip, rsp, rbp, rbx }))
    }
}

fn find_section<'a>(
    sections: &'a [SectionHeader],
    names: &[u8],
    name: &str,
) -> Option<&'a SectionHeader> {
    sections.iter().find(|it| StringTable::new(names).get(it.sh_name as usize).ok() == Some(name))
}

fn word_at(memory: &dyn Memory, address: usize) -> Option<usize> {
    memory.read(Ptr::new(address)).ok()
}

fn caller_by_frame_pointer(memory: &dyn Memory, frame: Frame) -> Option<Frame> {
    let rsp = frame.rbp.checked_add(16).filter(|&it| it > frame.rsp)?;
    Some(Frame { rip: word_at(memory, rsp - 8)?, rsp, rbp: word_at(memory, frame.rbp)?, ..frame })
}

/// Returns a line for each frame, such as `   2: main (/usr/bin/app at 0x1139)`.
#[cold]
pub fn describe(mappings: &Mappings, registers: &Registers) -> String {
    let (memory, regions): (&dyn Memory, _) = (&**mappings.space(), mappings.regions());
    let &Registers { rip, rsp, rbp, rbx, .. } = registers;
    let mut frame = Frame { rip: original_address(mappings, rip).unwrap_or(rip), rsp, rbp, rbx };
    let (mut objects, mut text) = (BTreeMap::new(), String::new());
    for depth in 0..FRAMES {
        // A return address is just past its call, and may be in the next function.
        let inside = frame.rip.wrapping_sub(usize::from(depth > 0));
        let region = regions.iter().find(|it| it.range.contains(&inside));
        let place = region.and_then(|region| {
            let (source, path) = (region.source()?, region.name());
            let object = &*objects
                .entry(path.clone())
                .or_insert_with(|| Object::read(&**source).unwrap_or_default());
            Some((object, object.address_of(region.offset_at(inside))?, path))
        });
        let _ = match &place {
            Some((object, address, path)) => {
                let (name, path) = (object.function_at(*address), String::from_utf8_lossy(path));
                write!(
                    text,
                    "\n{depth:4}: {} ({path} at {address:#x})",
                    name.as_deref().unwrap_or("?")
                )
            }
            None => write!(text, "\n{depth:4}: ? ({inside:#x})"),
        };
        let caller =
            match place.and_then(|(object, address, _)| object.caller(memory, address, frame)) {
                Some(caller) => caller,
                // A call through a bad pointer has only pushed its return address.
                None if depth == 0 && region.is_none_or(|it| it.prot & libc::PROT_EXEC == 0) => {
                    word_at(memory, rsp).map(|rip| Frame { rip, rsp: rsp.wrapping_add(8), ..frame })
                }
                None => caller_by_frame_pointer(memory, frame),
            };
        match caller.filter(|it| it.rip != 0) {
            Some(caller) => frame = caller,
            None => break,
        }
    }
    text
}
