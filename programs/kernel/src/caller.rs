//! What the function for a system call is given about the calling thread.

use std::io::IoSlice;
use std::rc::Rc;

use crate::descriptors::{DescriptorTable, STANDARD, may_be_machines};
use crate::disk::file::DiskFile;
use crate::failure::{Errno, Refused, Result, hint};
use crate::file::epoll::Epoll;
use crate::file::real::MachineFile;
use crate::file::{File, Orphan};
use crate::host::HostId;
use crate::kernel::Kernel;
use crate::machine::Native;
use crate::memory::{Memory, Span};
use crate::process::Process;
use crate::sharing::Descriptor;
use crate::socket::tcp::Tcp;
use crate::socket::udp::Udp;
use crate::socket::unix;
use crate::thread::Thread;

/// The thread that is making a system call. It stays suspended until the call returns.
pub struct Caller<'a> {
    pub thread: &'a Thread,
    pub process: &'a Process,
    pub memory: &'a dyn Memory,
    pub native: &'a dyn Native,
}

impl Caller<'_> {
    pub fn kernel(&self) -> &Rc<Kernel> {
        &self.process.kernel
    }

    /// Returns the file that `fd` refers to. A descriptor of the real system is refused.
    #[inline]
    pub fn file(&self, fd: i32) -> Result<Rc<File>> {
        match &self.process.descriptors {
            DescriptorTable::Private(table) => table.get(fd).ok_or(Errno(libc::EBADF)),
            DescriptorTable::Shared(_) if may_be_machines(fd) => self.low_file(fd),
            DescriptorTable::Shared(table) => {
                table.own_file(fd).map_or_else(|| self.file_of_another(fd), Ok)
            }
        }
    }

    /// Returns a file that another process has opened, and notes its use if a static may be to blame.
    #[cold]
    fn file_of_another(&self, fd: i32) -> Result<Rc<File>> {
        let Process { descriptors, address_space, .. } = self.process;
        let descriptors = descriptors.as_shared()?;
        let (file, call) = (descriptors.get(fd)?, self.thread.latest_call());
        let kind = match file.downcast::<Orphan>() {
            // std calls this on each descriptor that it is about to close.
            _ if call.starts_with("fcntl") => return Ok(file),
            Ok(Orphan::Stale) => Descriptor::ClosedFile,
            Ok(Orphan::Dead) => Descriptor::OtherClosed,
            _ if file.is_stored => Descriptor::File,
            _ if file.downcast::<Epoll>().is_ok() => Descriptor::Epoll,
            _ if file.downcast::<Tcp>().is_ok() || file.downcast::<Udp>().is_ok() => {
                Descriptor::Socket
            }
            _ => return Ok(file),
        };
        let owner = descriptors.owner(fd)?;
        address_space.sharing.used_descriptor(&self.thread.member, call, kind, owner);
        Ok(file)
    }

    /// Records that the call uses the file on a disk that `fd` refers to.
    #[inline]
    pub fn note_use_of_file(&self, fd: i32) {
        // A descriptor of another process leads to that process's disk, whichever thread uses it.
        if self.thread.member.may_begin_to_use_host()
            && self.process.descriptors.own_file(fd).is_some()
        {
            self.thread.note_use_of_host();
        }
    }

    #[cold]
    fn low_file(&self, fd: i32) -> Result<Rc<File>> {
        let file = self.any_file(fd)?;
        match file.downcast::<MachineFile>().map(|it| self.native.kind(it.real())) {
            Ok(kind) if kind.is_interactive() => Err(Refused(hint::INPUT)),
            Ok(_) => Err(Refused(hint::REAL_DESCRIPTOR)),
            // It was a real file of a process that has ended.
            Err(_) if matches!(file.downcast(), Ok(Orphan::Stale)) => self.file_of_another(fd),
            Err(_) => Ok(file),
        }
    }

    /// Returns the file that `fd` refers to, which may be a [`MachineFile`].
    pub fn any_file(&self, fd: i32) -> Result<Rc<File>> {
        let DescriptorTable::Shared(table) = &self.process.descriptors else {
            return self.file(fd);
        };
        let is_inherited = table.may_inherit(fd)
            && (fd < STANDARD
                || !self.kernel().holdings.contains(fd) && self.native.is_inherited(fd));
        if is_inherited { Ok(File::new(0, |_| MachineFile::Inherited(fd))) } else { table.get(fd) }
    }

    /// Returns the real descriptor behind `fd`, if it is a [`MachineFile`].
    pub fn real(&self, fd: i32) -> Option<i32> {
        self.process.descriptors.as_shared().ok()?;
        let file = may_be_machines(fd).then(|| self.any_file(fd))?.ok()?;
        file.downcast().ok().map(MachineFile::real)
    }

    /// Writes to a file of a simulated disk, as far as the process's limit on the size of files allows. An
    /// offset of `None` stands for the file's position. `flags` are those of `pwritev2`.
    pub async fn write_file(
        &self,
        file: &DiskFile,
        spans: &[Span],
        offset: Option<u64>,
        flags: i32,
    ) -> Result<usize> {
        let Some(most) = self.process.attributes.most_file_bytes.get() else {
            return file.write(self.memory, spans, offset, flags).await;
        };
        let mut room = file.room_below(most, offset, Span::total(spans), flags)?;
        let shorten = |span: &Span| {
            let length = span.length.min(room);
            room -= length;
            Span { length, ..*span }
        };
        file.write(self.memory, &Vec::from_iter(spans.iter().map(shorten)), offset, flags).await
    }

    /// Like [`write_file`](Self::write_file), for bytes that are not in the program's memory.
    pub async fn write_bytes_to_file(
        &self,
        file: &DiskFile,
        bytes: &[u8],
        offset: Option<u64>,
    ) -> Result<usize> {
        let most = self.process.attributes.most_file_bytes.get();
        let room =
            most.map_or(Ok(bytes.len()), |most| file.room_below(most, offset, bytes.len(), 0))?;
        Ok(file.open.write(offset, &[IoSlice::new(&bytes[..room])]).await?)
    }

    /// Describes the caller's process for a Unix socket.
    pub fn as_owner(&self) -> unix::Owner {
        unix::Owner {
            process_id: self.process.id,
            credentials: self.process.credentials(),
            host: HostId::current(),
            directory: self.process.directory.clone(),
            names: self.kernel().unix_names.clone(),
            machine: self.kernel().machine.clone(),
        }
    }

    /// Tells a Unix socket which executable is about to name it, connect it or send on it.
    #[inline]
    pub fn introduce_to(&self, file: &File) {
        if let Some(credentials) = self.process.credentials() {
            unix::act_for(file, self.process.id, &credentials, || self.as_owner());
        }
    }

    /// Gives a file a new descriptor in the caller's process. Of `flags`, only `O_CLOEXEC` is used.
    pub fn add_file(&self, file: Rc<File>, flags: i32) -> Result<i32> {
        self.process.descriptors.insert(file, flags)
    }
}
