//! The place in the source at which a thread was preempted, from the debug information of its files.
//!
//! Only addresses are noted during the run. The files are read afterwards, and only if the run has failed.

use std::cell::{OnceCell, RefCell};
use std::collections::BTreeMap;
use std::fs::File;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::rc::Rc;

use addr2line::Context;
use gimli::{Dwarf, EndianRcSlice, LittleEndian, SectionId};
use twinclock_executor::seam::preemption::Place;
use twinclock_executor::seam::runtime::extension;

use super::backtrace::Object;
use super::memory::files::read_real;
use super::memory::{Identity, Mappings, Source};

/// The folders in which cargo keeps the source of dependencies. One more name follows each.
const REGISTRIES: [&str; 2] = ["/registry/src/", "/git/checkouts/"];

/// Where in its file a call is.
#[derive(Clone, Copy)]
enum Position {
    Offset(u64),
    Address(u64),
}

/// The files that a run's places have needed, by name.
#[derive(Default)]
struct Files(RefCell<BTreeMap<Vec<u8>, Option<Rc<OpenFile>>>>);

/// A file that is kept open until the end of the run, and is read when it is first needed.
struct OpenFile {
    descriptor: OwnedFd,
    debug: OnceCell<Option<DebugFile>>,
}

impl Files {
    fn open(name: Vec<u8>, open: impl FnOnce() -> Option<OwnedFd>) -> Option<Rc<OpenFile>> {
        let open = || Some(Rc::new(OpenFile { descriptor: open()?, debug: OnceCell::new() }));
        extension("a process", Rc::<Self>::default)
            .0
            .borrow_mut()
            .entry(name)
            .or_insert_with(open)
            .clone()
    }
}

impl Source for OpenFile {
    fn name(&self) -> Vec<u8> {
        Vec::new()
    }

    fn read(&self, offset: u64, length: usize) -> Option<Vec<u8>> {
        read_real(self.descriptor.as_fd(), offset, length)
    }

    fn identity(&self) -> Identity {
        Identity::unused()
    }
}

struct DebugFile {
    object: Object,
    context: Context<EndianRcSlice<LittleEndian>>,
}

/// A call in the source.
struct Line {
    path: String,
    number: u32,
}

impl DebugFile {
    fn read(source: &dyn Source) -> Option<Self> {
        let object = Object::read(source)?;
        let section = |id: SectionId| {
            // Variables are not looked up, and their locations are the largest sections.
            let is_needed = ![SectionId::DebugLoc, SectionId::DebugLocLists].contains(&id);
            let bytes = is_needed.then(|| object.section(source, id.name())).flatten();
            Ok::<_, ()>(EndianRcSlice::new(bytes.unwrap_or_default().into(), LittleEndian))
        };
        let context = Context::from_dwarf(Dwarf::load(section).ok()?).ok()?;
        Some(Self { object, context })
    }

    /// Returns the lines that an instruction belongs to, the innermost of any inlined calls first.
    fn lines_at(&self, position: Position) -> Option<Vec<Line>> {
        let address = match position {
            Position::Offset(offset) => self.object.address_of(offset)?,
            Position::Address(address) => address,
        };
        let mut frames = self.context.find_frames(address).skip_all_loads().ok()?;
        let places = std::iter::from_fn(|| frames.next().ok()?).filter_map(|frame| frame.location);
        Some(
            places
                .filter_map(|it| Some(Line { path: it.file?.into(), number: it.line? }))
                .collect(),
        )
    }
}

impl Line {
    fn is_in_standard_library(&self) -> bool {
        ["/rustc/", "/rust/deps/", "/usr/"].iter().any(|it| self.path.starts_with(it))
            && !self.path.starts_with("/usr/local/cargo/")
            && !self.path.starts_with("/usr/src/")
            || self.path.contains("/lib/rustlib/src/")
    }

    /// Returns the path from the package's folder on, if the line is in a dependency.
    fn in_dependency(&self) -> Option<&str> {
        Some(REGISTRIES.iter().find_map(|it| self.path.split_once(it))?.1.split_once('/')?.1)
    }

    fn describe(&self) -> String {
        let (path, folder) = (Path::new(&self.path), std::env::current_dir().unwrap_or_default());
        let path =
            self.in_dependency().map_or(path.strip_prefix(folder).unwrap_or(path), Path::new);
        format!("{}:{}", path.display(), self.number)
    }
}

/// Names the innermost line outside the standard library, and if that is in a dependency, the user's own line too.
fn place(calls: Vec<(Rc<OpenFile>, Position)>) -> Place {
    Box::new(move || {
        let lines = calls.iter().filter_map(|(file, position)| {
            file.debug.get_or_init(|| DebugFile::read(&**file)).as_ref()?.lines_at(*position)
        });
        let mut lines = lines.flatten().filter(|line| !line.is_in_standard_library());
        let Some(first) = lines.next() else { return String::new() };
        let own = first.in_dependency().and_then(|_| lines.find(|it| it.in_dependency().is_none()));
        let caller = own.map(|own| format!(", called from {}", own.describe()));
        format!(" at {}{}", first.describe(), caller.unwrap_or_default())
    })
}

/// Returns the place of a thread of an executable, given its return addresses.
pub fn in_executable(mappings: &Mappings, callers: &[usize]) -> Place {
    let call = |&after: &usize| {
        let inside = after.checked_sub(1)?;
        let region = mappings.parts(&(inside..after)).pop()?;
        let file = Files::open(region.name(), || region.source()?.duplicate())?;
        Some((file, Position::Offset(region.offset_at(inside))))
    };
    place(callers.iter().filter_map(call).collect())
}

/// Returns the place of a thread of a function, given its return addresses and where the executable is loaded.
pub fn in_simulator(callers: &[usize], base: usize) -> Place {
    let file = Files::open(Vec::new(), || Some(File::open("/proc/self/exe").ok()?.into()));
    let call = |after: &usize| {
        Some((file.clone()?, Position::Address(after.checked_sub(base + 1)? as u64)))
    };
    place(callers.iter().filter_map(call).collect())
}
