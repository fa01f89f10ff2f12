//! A host's System V objects of one kind, with their keys and permissions.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use libc::{IPC_CREAT, IPC_EXCL, IPC_PRIVATE};
use twinclock_executor::seam::runtime::{extension, find_extension};
use twinclock_host::{Attachment, Stop, attach};

use crate::clock::Clock;
use crate::credentials::Credentials;
use crate::executable::caller::ExeCaller;
use crate::executable::process::ExeProcess;
use crate::failure::{INVALID, Result, require};
use crate::memory::{Ptr, encode};

/// The most objects of one kind that a host has.
const MOST_OBJECTS: usize = 4096;

/// libc may add this flag to a command. The layouts that it asks for are the only ones on x86-64.
pub const IPC_64: i32 = 0x100;

pub const READ: u32 = 4;
pub const WRITE: u32 = 2;

/// Returns the time of day in seconds.
pub fn seconds() -> i64 {
    Clock::Realtime.read().as_secs() as i64
}

/// What every object has.
pub struct Header {
    pub id: i32,
    pub key: Cell<i32>,
    /// A user and a group.
    owner: Cell<[u32; 2]>,
    creator: [u32; 2],
    pub mode: Cell<u32>,
    pub changed: Cell<i64>,
}

fn credentials(caller: &ExeCaller<'_>) -> Rc<Credentials> {
    caller.process.credentials().expect("an executable has credentials")
}

impl Header {
    /// Fails with `EACCES` unless the caller has all the rights in the lowest three bits of `wanted`.
    pub fn allow(&self, caller: &ExeCaller<'_>, wanted: u32) -> Result<()> {
        let (own, ids) = (credentials(caller), [self.owner.get(), self.creator]);
        let is_member = |group| own.group.effective == group || own.groups.contains(&group);
        let shift = match ids.iter().any(|it| it[0] == own.user.effective) {
            true => 6,
            false if ids.iter().any(|it| is_member(it[1])) => 3,
            false => 0,
        };
        require(own.is_privileged() || wanted & !(self.mode.get() >> shift) & 7 == 0, libc::EACCES)
    }

    /// Fails with `EPERM` unless the caller may change or remove the object.
    pub fn require_owner(&self, caller: &ExeCaller<'_>) -> Result<()> {
        let user = credentials(caller).user.effective;
        require([0, self.owner.get()[0], self.creator[0]].contains(&user), libc::EPERM)
    }

    /// `IPC_SET`, from the `struct ipc_perm` at the start of `buf`.
    pub fn set(&self, caller: &ExeCaller<'_>, buf: Ptr<u8>) -> Result<()> {
        let [_, user, group, _, _, mode]: [u32; 6] = caller.memory.read(buf.at_offset(0))?;
        self.require_owner(caller)?;
        require(user != u32::MAX && group != u32::MAX, libc::EINVAL)?;
        self.owner.set([user, group]);
        self.mode.update(|old| old & !0o777 | mode & 0o777);
        self.changed.set(seconds());
        Ok(())
    }

    /// `IPC_STAT`. It puts the `struct ipc_perm` at the start of `status`, and copies that to `buf`.
    pub fn report(&self, caller: &ExeCaller<'_>, status: &mut [u8], buf: Ptr<u8>) -> Result<()> {
        self.allow(caller, READ)?;
        let permissions = encode!(libc::ipc_perm {
            __key: self.key.get(),
            uid: self.owner.get()[0],
            gid: self.owner.get()[1],
            cuid: self.creator[0],
            cgid: self.creator[1],
            mode: self.mode.get() as _,
        });
        status[..permissions.len()].copy_from_slice(&permissions);
        caller.memory.write_bytes(buf, status)
    }
}

/// A kind of object.
pub trait Object: 'static {
    fn header(&self) -> &Header;

    /// Returns how many bytes or semaphores it has.
    fn size(&self) -> usize;
}

pub struct Table<O> {
    objects: RefCell<BTreeMap<i32, Rc<O>>>,
    next_id: Cell<i32>,
}

/// The table of each host that has used objects of one kind.
struct Tables<O>(RefCell<BTreeMap<Option<usize>, Rc<Table<O>>>>);

/// Forgets a host's objects of one kind when it crashes.
struct Crashes<O>(std::marker::PhantomData<fn() -> O>);

impl<O: Object> Attachment for Crashes<O> {
    fn after_stop(&self, host: usize, stop: Stop) {
        if let (Stop::Crash, Some(tables)) = (stop, find_extension::<Tables<O>>()) {
            tables.0.borrow_mut().remove(&Some(host));
        }
    }
}

impl<O: Object> Table<O> {
    /// Returns the table of the caller's host.
    pub fn of(caller: &ExeCaller<'_>) -> Rc<Self> {
        let tables = extension("a process", || {
            attach(const { &Crashes::<O>(std::marker::PhantomData) });
            Rc::new(Tables::<O>(RefCell::default()))
        });
        let empty = || Rc::new(Self { objects: RefCell::default(), next_id: Cell::new(0) });
        tables
            .0
            .borrow_mut()
            .entry(caller.exe.process.host_life.host())
            .or_insert_with(empty)
            .clone()
    }

    /// Returns all objects of a process's host.
    pub fn all(process: &ExeProcess) -> Vec<Rc<O>> {
        let of_host =
            |tables: Rc<Tables<O>>| tables.0.borrow().get(&process.host_life.host()).cloned();
        let table = find_extension().and_then(of_host);
        table.map_or_else(Vec::new, |table| table.objects.borrow().values().cloned().collect())
    }

    pub fn get(&self, id: i32) -> Result<Rc<O>> {
        self.objects.borrow().get(&id).cloned().ok_or(INVALID)
    }

    pub fn remove(&self, id: i32) {
        self.objects.borrow_mut().remove(&id);
    }

    /// Does what `shmget` and `semget` have in common, and returns the object's id.
    pub fn find_or_create(
        &self,
        caller: &ExeCaller<'_>,
        key: i32,
        size: usize,
        flags: i32,
        create: impl FnOnce(Header) -> Result<O>,
    ) -> Result<i32> {
        let mode = flags as u32 & 0o777;
        if key != IPC_PRIVATE {
            if let Some(found) =
                self.objects.borrow().values().find(|it| it.header().key.get() == key)
            {
                require(flags & (IPC_CREAT | IPC_EXCL) != IPC_CREAT | IPC_EXCL, libc::EEXIST)?;
                require(size <= found.size(), libc::EINVAL)?;
                return found
                    .header()
                    .allow(caller, mode >> 6 | mode >> 3 | mode)
                    .map(|()| found.header().id);
            }
            require(flags & IPC_CREAT != 0, libc::ENOENT)?;
        }
        let id = self.next_id.get();
        require(size > 0, libc::EINVAL)?;
        require(self.objects.borrow().len() < MOST_OBJECTS && id < i32::MAX, libc::ENOSPC)?;
        let creator = caller.process.user_and_group().into();
        let (key, owner, changed) = (Cell::new(key), Cell::new(creator), Cell::new(seconds()));
        let object = create(Header { id, key, owner, creator, mode: Cell::new(mode), changed })?;
        self.objects.borrow_mut().insert(id, Rc::new(object));
        self.next_id.set(id + 1);
        Ok(id)
    }
}
