//! Signals about a file: with `O_ASYNC`, a pipe or a socket sends `SIGIO` to its owner when it becomes ready.
//!
//! The owner is kept in an [`Announcer`], which is one of the file's observers. So a file that has never had an
//! owner costs nothing.

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};

use super::caller::ExeCaller;
use super::process::{ExeProcess, ProcessTable};
use super::signals::Info;
use crate::credentials::Credentials;
use crate::failure::{INVALID, Result, require};
use crate::file::{ERR, Events, File, HUP, IN, OUT, Observer, RDHUP, ROOM};

/// The kinds of owner, as `F_SETOWN_EX` numbers them.
const THREAD: i32 = 0;
const PROCESS: i32 = 1;
const GROUP: i32 = 2;

/// The values of `si_code`, each with its `si_band`.
const POLL_IN: (i32, Events) = (1, IN);
const POLL_OUT: (i32, Events) = (2, OUT | libc::EPOLLWRBAND as Events);
const POLL_ERR: (i32, Events) = (4, ERR);
const POLL_HUP: (i32, Events) = (6, HUP | ERR);

/// Who is sent a file's signals. An id of zero stands for nobody.
#[derive(Clone, Copy, Default)]
pub struct Owner {
    kind: i32,
    id: i32,
}

impl Owner {
    /// Takes the id of a process, or the negated id of a group.
    pub fn from_signed(id: i32) -> Result<Self> {
        Ok(Self {
            kind: if id < 0 { GROUP } else { PROCESS },
            id: id.checked_abs().ok_or(INVALID)?,
        })
    }

    pub fn to_signed(self) -> i32 {
        if self.kind == GROUP { -self.id } else { self.id }
    }

    /// Takes a `struct f_owner_ex`.
    pub fn from_pair([kind, id]: [i32; 2]) -> Result<Self> {
        require((THREAD..=GROUP).contains(&kind), libc::EINVAL).map(|()| Self { kind, id })
    }

    pub fn to_pair(self) -> [i32; 2] {
        [self.kind, self.id]
    }

    fn processes(self, table: &ProcessTable) -> Vec<Rc<ExeProcess>> {
        match self.kind {
            THREAD => Vec::from_iter(table.thread(self.id).map(|it| it.process.clone())),
            PROCESS => Vec::from_iter(table.get(self.id)),
            _ => table.group(self.id),
        }
    }
}

#[derive(Default)]
struct Announcer {
    file: Weak<File>,
    owner: Cell<Owner>,
    /// The processes of the owner's host.
    table: RefCell<Weak<ProcessTable>>,
    /// Who has set the owner. A signal goes only to a process that they may signal.
    setter: RefCell<Option<Rc<Credentials>>>,
    /// The signal of `F_SETSIG`. Zero stands for a `SIGIO` with no details.
    signal: Cell<i32>,
    /// The descriptor through which `O_ASYNC` was set.
    fd: Cell<i32>,
}

impl Announcer {
    fn of(file: &Rc<File>) -> Rc<Self> {
        file.watchers().find().unwrap_or_else(|| {
            let new = Rc::new(Self { file: Rc::downgrade(file), ..Self::default() });
            file.watchers().add(new.clone());
            new
        })
    }

    fn send(&self, (code, band): (i32, Events)) {
        let (Some(table), Some(setter)) =
            (self.table.borrow().upgrade(), self.setter.borrow().clone())
        else {
            return;
        };
        let (owner, info) = (
            self.owner.get(),
            match self.signal.get() {
                0 => Info::kernel(libc::SIGIO),
                signal => Info::io(signal, code, band.into(), self.fd.get()),
            },
        );
        for process in owner.processes(&table) {
            match process.thread(owner.id).filter(|_| owner.kind == THREAD) {
                _ if !process.base.credentials().is_some_and(|it| setter.may_signal(&it)) => {}
                Some(thread) => thread.signals.send(info),
                None => process.signals.send(info),
            }
        }
    }
}

/// Returns why a signal is due after a change that may have brought `events`, if one is.
fn reason(file: &File, events: Events) -> Option<(i32, Events)> {
    let Ok(socket) = file.socket() else {
        return Some(if file.object().access() & libc::O_ACCMODE == libc::O_WRONLY {
            POLL_OUT
        } else {
            POLL_IN
        });
    };
    if events & RDHUP == 0 {
        let has_room = match socket.options().family {
            // It announces every message that its peer reads, but only room after a failed send counts.
            libc::AF_UNIX => events & ROOM != 0,
            // The end of a connection is announced to writers too.
            _ => events & OUT != 0 && file.object().readiness() & RDHUP == 0,
        };
        return if events & IN != 0 { Some(POLL_IN) } else { has_room.then_some(POLL_OUT) };
    }
    let ready = file.object().readiness();
    let is_connected = socket.peer_address().is_ok() || ready & RDHUP != 0;
    let reasons = [
        (ready & HUP != 0 && is_connected, POLL_HUP),
        (ready & ERR != 0, POLL_ERR),
        (ready & IN != 0, POLL_IN),
    ];
    reasons.into_iter().find_map(|(holds, reason)| holds.then_some(reason))
}

impl Observer for Announcer {
    fn notify(self: Rc<Self>, events: Events) {
        let file = self.file.upgrade().filter(|file| is_on(file));
        file.and_then(|file| reason(&file, events)).inspect(|&reason| self.send(reason));
    }
}

/// Returns whether a file has `O_ASYNC`.
pub fn is_on(file: &File) -> bool {
    file.idle_flags.get() & libc::O_ASYNC != 0
}

/// Remembers `fd` for the file's signals, if a call on it has just turned `O_ASYNC` on.
pub fn note_start(file: &Rc<File>, fd: i32, was_on: bool) {
    if is_on(file) && !was_on {
        Announcer::of(file).fd.set(fd);
    }
}

pub fn set_owner(caller: &ExeCaller<'_>, file: &Rc<File>, owner: Owner) -> Result<()> {
    let table = &caller.exe.process.table;
    // Linux accepts an id that is in use in any way.
    let exists = |kind| !Owner { kind, ..owner }.processes(table).is_empty();
    require(owner.id == 0 || [THREAD, PROCESS, GROUP].into_iter().any(exists), libc::ESRCH)?;
    let announcer = Announcer::of(file);
    announcer.owner.set(owner);
    announcer.table.replace(Rc::downgrade(table));
    announcer.setter.replace(caller.process.credentials());
    Ok(())
}

/// Returns a file's owner. Its id is zero once it has gone.
pub fn owner(file: &File) -> Owner {
    let Some(announcer) = file.watchers().find::<Announcer>() else { return Owner::default() };
    let (owner, table) = (announcer.owner.get(), announcer.table.borrow().upgrade());
    if table.is_some_and(|table| !owner.processes(&table).is_empty()) {
        owner
    } else {
        Owner { id: 0, ..owner }
    }
}

pub fn set_signal(file: &Rc<File>, signal: i32) -> Result<()> {
    require((0..=64).contains(&signal), libc::EINVAL)
        .map(|()| Announcer::of(file).signal.set(signal))
}

pub fn signal(file: &File) -> i32 {
    file.watchers().find::<Announcer>().map_or(0, |it| it.signal.get())
}
