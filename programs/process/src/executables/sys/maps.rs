//! Reading the simulator's own list of mappings, without allocating and without libc.

use std::ops::Range;

use crate::functions::sys::gate;

/// A line of `/proc/self/maps`.
pub struct Mapping<'a> {
    pub range: Range<usize>,
    pub prot: i32,
    pub is_private: bool,
    /// The start of its file's path, or a word in brackets, or nothing.
    pub name: &'a [u8],
}

impl<'a> Mapping<'a> {
    fn parse(line: &'a [u8]) -> Option<Self> {
        let mut fields = line.splitn(6, |&byte| byte == b' ');
        let (start, end) = str::from_utf8(fields.next()?).ok()?.split_once('-')?;
        let range = usize::from_str_radix(start, 16).ok()?..usize::from_str_radix(end, 16).ok()?;
        let &[read, write, execute, kind] = fields.next()? else { return None };
        let bit = |letter: u8, bit: i32| if letter == b'-' { 0 } else { bit };
        let prot = bit(read, libc::PROT_READ)
            | bit(write, libc::PROT_WRITE)
            | bit(execute, libc::PROT_EXEC);
        let name = fields.nth(3).unwrap_or_default().trim_ascii();
        Some(Self { range, prot, is_private: kind == b'p', name })
    }
}

/// A real file that is open for reading.
pub struct RawFile(pub usize);

impl RawFile {
    pub fn open(path: &std::ffi::CStr) -> Option<Self> {
        let flags = (libc::O_RDONLY | libc::O_CLOEXEC) as usize;
        let arguments = [libc::AT_FDCWD as usize, path.as_ptr() as usize, flags, 0, 0, 0];
        // SAFETY: the kernel reads one C string.
        usize::try_from(unsafe { gate::call(libc::SYS_openat, arguments) }).ok().map(Self)
    }

    /// Makes a call that fills a buffer, such as `pread64`. Returns the filled part.
    pub fn fill<'a>(
        &self,
        number: libc::c_long,
        buffer: &'a mut [u8],
        offset: usize,
    ) -> Option<&'a [u8]> {
        assert!(matches!(number, libc::SYS_read | libc::SYS_pread64 | libc::SYS_getdents64));
        let arguments = [self.0, buffer.as_mut_ptr() as usize, buffer.len(), offset, 0, 0];
        // SAFETY: each of those calls writes no more than the buffer holds.
        buffer.get(..usize::try_from(unsafe { gate::call(number, arguments) }).ok()?)
    }
}

impl Drop for RawFile {
    fn drop(&mut self) {
        // SAFETY: nothing else knows of the descriptor.
        unsafe { gate::call(libc::SYS_close, [self.0, 0, 0, 0, 0, 0]) };
    }
}

/// Calls `visit` for each mapping, from the lowest up. Returns `None` if the list could not be read.
pub fn for_each(mut visit: impl FnMut(Mapping<'_>)) -> Option<()> {
    let file = RawFile::open(c"/proc/self/maps")?;
    let (mut buffer, mut line, mut length) = ([0; 4096], [0; 128], 0);
    while let text @ [_, ..] = file.fill(libc::SYS_read, &mut buffer, 0)? {
        for &byte in text {
            if byte == b'\n' {
                visit(Mapping::parse(&line[..std::mem::take(&mut length)])?);
            } else if length < line.len() {
                line[length] = byte;
                length += 1;
            }
        }
    }
    Some(())
}
