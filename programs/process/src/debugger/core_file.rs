//! Writing an ELF core file of x86-64 Linux. The layouts are those of `<elf.h>` and `<sys/procfs.h>`.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use twinclock_kernel::platform::Context;

pub const PAGE: usize = 4096;

/// How many bytes of memory are read at once.
const PIECE: usize = 1 << 20;

const HEADER_SIZE: usize = 64;
const SEGMENT_HEADER_SIZE: usize = 56;

/// Fills a buffer from the process's memory at an address, and returns whether all of it could be read.
pub type Reader = Box<dyn Fn(usize, &mut [u8]) -> bool>;

/// Whole pages of the process's memory, and their `PROT_` bits.
pub struct Segment {
    pub range: Range<usize>,
    pub protection: i32,
}

pub struct Core<'a> {
    pub id: i32,
    pub command_line: &'a [u8],
    pub auxiliary_vector: &'a [u8],
    /// The id and the registers of each thread.
    pub threads: Vec<(i32, &'a Context)>,
    pub segments: &'a [Segment],
}

fn words(words: &[usize]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

/// Returns `size` bytes that are zero, apart from each field at its offset.
fn structure(size: usize, fields: &[(usize, &[u8])]) -> Vec<u8> {
    let mut bytes = vec![0; size];
    for (offset, field) in fields {
        bytes[*offset..][..field.len()].copy_from_slice(field);
    }
    bytes
}

fn note(kind: i32, contents: &[u8]) -> Vec<u8> {
    let header = [5, contents.len() as u32, kind as u32].map(u32::to_le_bytes);
    let fields = [(0, header.as_flattened()), (12, b"CORE"), (20, contents)];
    structure(20 + contents.len().next_multiple_of(4), &fields)
}

/// Returns a thread's `elf_prstatus`.
fn status(id: i32, context: &Context) -> Vec<u8> {
    const CODE_SEGMENT: usize = 0x33;
    const STACK_SEGMENT: usize = 0x2b;
    const NO_CALL: usize = usize::MAX;
    let it = &context.registers;
    #[rustfmt::skip]
    let registers = words(&[
        it.r15, it.r14, it.r13, it.r12, it.rbp, it.rbx, it.r11, it.r10, it.r9, it.r8, it.rax, it.rcx, it.rdx,
        it.rsi, it.rdi, NO_CALL, it.rip, CODE_SEGMENT, it.flags, it.rsp, STACK_SEGMENT, it.fs_base,
    ]);
    let has_floating_point = [1];
    structure(336, &[(32, &id.to_le_bytes()), (112, &registers), (328, &has_floating_point)])
}

fn segment_header(kind: u32, flags: u32, offset: usize, range: &Range<usize>) -> Vec<u8> {
    let alignment = if kind == libc::PT_LOAD { PAGE } else { 4 };
    let rest = words(&[offset, range.start, 0, range.len(), range.len(), alignment]);
    [&kind.to_le_bytes()[..], &flags.to_le_bytes(), &rest].concat()
}

impl Segment {
    fn flags(&self) -> u32 {
        use libc::{PF_R, PF_W, PF_X, PROT_EXEC, PROT_READ, PROT_WRITE};
        let bits = [(PROT_READ, PF_R), (PROT_WRITE, PF_W), (PROT_EXEC, PF_X)];
        bits.iter().filter(|(prot, _)| self.protection & prot != 0).map(|(_, flag)| flag).sum()
    }

    /// Copies the memory to `offset`. Pages of zeros stay holes of the file. So does all that follows a page which
    /// cannot be read, since that is past the end of a mapped file.
    fn copy(&self, file: &File, offset: usize, read: &Reader) -> io::Result<()> {
        let mut buffer = vec![0; PIECE.min(self.range.len())];
        for done in (0..self.range.len()).step_by(PIECE) {
            let (address, piece) =
                (self.range.start + done, &mut buffer[..PIECE.min(self.range.len() - done)]);
            let is_whole = read(address, piece);
            for (place, page) in (0..).step_by(PAGE).zip(piece.chunks_mut(PAGE)) {
                if !is_whole && !read(address + place, page) {
                    return Ok(());
                }
                if *page != [0; PAGE] {
                    file.write_all_at(page, (offset + done + place) as u64)?;
                }
            }
        }
        Ok(())
    }
}

impl Core<'_> {
    fn notes(&self) -> Vec<u8> {
        let command_line = &self.command_line[..self.command_line.len().min(79)];
        let process = structure(136, &[(24, &self.id.to_le_bytes()), (56, command_line)]);
        let mut notes = note(libc::NT_PRPSINFO, &process);
        notes.extend(note(libc::NT_AUXV, self.auxiliary_vector));
        for &(id, context) in &self.threads {
            notes.extend(note(libc::NT_PRSTATUS, &status(id, context)));
            // The format of `xsave` begins with that of `fxsave`.
            notes.extend(note(libc::NT_FPREGSET, &context.vectors[..512]));
        }
        notes
    }

    pub fn write(&self, file: &File, read: &Reader) -> io::Result<()> {
        let too_many = || io::Error::other("it has more mappings than a core file can list");
        let count = u16::try_from(self.segments.len() + 1).ok().filter(|&it| it < u16::MAX);
        let count = count.ok_or_else(too_many)?;
        let fields: [(usize, &[u8]); _] = [
            (0, b"\x7fELF\x02\x01\x01"),
            (16, &libc::ET_CORE.to_le_bytes()),
            (18, &libc::EM_X86_64.to_le_bytes()),
            (20, &libc::EV_CURRENT.to_le_bytes()),
            (32, &HEADER_SIZE.to_le_bytes()),
            (52, &[HEADER_SIZE as u8, 0, SEGMENT_HEADER_SIZE as u8, 0]),
            (56, &count.to_le_bytes()),
        ];
        let (mut head, notes) = (structure(HEADER_SIZE, &fields), self.notes());
        let start_of_notes = HEADER_SIZE + SEGMENT_HEADER_SIZE * usize::from(count);
        head.extend(segment_header(libc::PT_NOTE, 0, start_of_notes, &(0..notes.len())));
        let mut offset = (start_of_notes + notes.len()).next_multiple_of(PAGE);
        for segment in self.segments {
            head.extend(segment_header(libc::PT_LOAD, segment.flags(), offset, &segment.range));
            segment.copy(file, offset, read)?;
            offset += segment.range.len();
        }
        file.write_all_at(&[head, notes].concat(), 0)?;
        file.set_len(offset as u64)
    }
}
