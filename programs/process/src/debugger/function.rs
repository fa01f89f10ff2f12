//! Collecting a process of a function. Its memory is the simulator's, and only its threads are its own.

use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, symlink};
use std::path::Path;
use std::rc::Rc;

use twinclock_kernel::Thread;

use super::PROGRAM;
use super::core_file::{PAGE, Reader, Segment};
use super::picture::Picture;
use crate::executables::maps;
use crate::functions::front_end::FrontEnd;
use crate::functions::sys::machine::is_any_resident;
use crate::functions::sys::switch::suspended_context;

/// Of a mapping that is larger than this, only the stretches of this size that are in use are saved.
const STRETCH: usize = 16 << 20;

pub fn collect(front_end: &FrontEnd, threads: &[Rc<Thread>], folder: &Path) -> io::Result<Picture> {
    let memory = File::open("/proc/self/mem")?;
    let read: Reader =
        Box::new(move |address, buffer| memory.read_exact_at(buffer, address as u64).is_ok());
    let with_context = |thread: &Rc<Thread>| {
        let place = front_end.pthreads.place_of_context(thread.handle)?;
        Some((thread.clone(), suspended_context(place, &read)?))
    };
    let Some(threads) = threads.iter().map(with_context).collect() else {
        let problem = "its threads are OS threads in this run: leave SIM_LEND_THREADS unset";
        return Err(io::Error::other(problem));
    };
    let (path, own) = (std::ffi::OsStr::from_bytes(&front_end.executable), "/proc/self/exe");
    if fs::read_link(own)? == path {
        symlink(path, folder.join(PROGRAM))?;
    } else {
        // The file has been replaced or removed.
        fs::copy(own, folder.join(PROGRAM))?;
    }
    Ok(Picture {
        threads,
        command_line: front_end.executable.clone(),
        auxiliary_vector: fs::read("/proc/self/auxv")?,
        segments: segments().ok_or_else(|| io::Error::other("/proc/self/maps cannot be read"))?,
        read,
    })
}

fn segments() -> Option<Vec<Segment>> {
    let mut readable = Vec::new();
    maps::for_each(|it| {
        let is_of_kernel = it.name.starts_with(b"[vvar") || it.name == b"[vsyscall]";
        if it.prot & libc::PROT_READ != 0 && !is_of_kernel {
            readable.push((it.range, it.prot));
        }
    })?;
    let segments = readable.into_iter().flat_map(|(range, protection)| {
        parts_in_use(range).into_iter().map(move |range| Segment { range, protection })
    });
    Some(segments.collect())
}

fn parts_in_use(range: Range<usize>) -> Vec<Range<usize>> {
    if range.len() <= STRETCH {
        return vec![range];
    }
    let (mut parts, mut pages) = (Vec::<Range<usize>>::new(), vec![0; STRETCH / PAGE]);
    let stretches = range.clone().step_by(STRETCH).map(|it| it..range.end.min(it + STRETCH));
    for stretch in stretches.filter(|it| is_any_resident(it.start, &mut pages[..it.len() / PAGE])) {
        match parts.last_mut() {
            Some(last) if last.end == stretch.start => last.end = stretch.end,
            _ => parts.push(stretch),
        }
    }
    parts
}
