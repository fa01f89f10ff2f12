//! Where the executable and its shared libraries are loaded.

use std::ffi::{CStr, c_void};
use std::ops::Range;

use super::super::stub::PAGE;

/// The starts of the names of libraries that are never unloaded.
const PERMANENT: [&[u8]; 5] = [b"ld-linux", b"libc.so", b"libm.so", b"libgcc_s.so", b"libstd-"];

/// The pages of each loaded object, and whether it stays for good.
pub struct Objects(Vec<(Range<usize>, bool)>);

impl Objects {
    pub fn list() -> Self {
        unsafe extern "C" fn visit(
            object: *mut libc::dl_phdr_info,
            _: usize,
            list: *mut c_void,
        ) -> i32 {
            // SAFETY: the loader describes one object, and `list` is the one below.
            let (base, path, headers, Objects(list)) = unsafe {
                let object = &*object;
                let headers =
                    std::slice::from_raw_parts(object.dlpi_phdr, object.dlpi_phnum.into());
                (
                    object.dlpi_addr,
                    CStr::from_ptr(object.dlpi_name).to_bytes(),
                    headers,
                    &mut *list.cast(),
                )
            };
            let segments = headers.iter().filter(|header| header.p_type == libc::PT_LOAD);
            let start = segments
                .clone()
                .map(|it| base.wrapping_add(it.p_vaddr) as usize)
                .min()
                .unwrap_or(0);
            let end = segments
                .map(|it| base.wrapping_add(it.p_vaddr + it.p_memsz) as usize)
                .max()
                .unwrap_or(0);
            let name = path.rsplit(|&byte| byte == b'/').next().unwrap_or_default();
            // The executable comes first.
            let is_permanent = list.is_empty() || PERMANENT.iter().any(|it| name.starts_with(it));
            list.push((start - start % PAGE..end.next_multiple_of(PAGE), is_permanent));
            0
        }

        let mut objects = Self(Vec::new());
        // SAFETY: `visit` is called only during this call.
        unsafe { libc::dl_iterate_phdr(Some(visit), (&raw mut objects).cast()) };
        objects
    }

    fn at(&self, address: usize) -> Option<&(Range<usize>, bool)> {
        self.0.iter().find(|(pages, _)| pages.contains(&address))
    }

    /// Returns whether `address` is in an object that is never unloaded.
    pub fn is_permanent(&self, address: usize) -> bool {
        self.at(address).is_some_and(|&(_, is_permanent)| is_permanent)
    }

    /// Returns the end of the object at `address`, if that may be unloaded.
    pub fn end_of_removable(&self, address: usize) -> Option<usize> {
        self.at(address).filter(|(_, is_permanent)| !is_permanent).map(|(pages, _)| pages.end)
    }
}
