//! Pseudo-terminals. `pty(7)` describes them.
//!
//! - A terminal is in its host's [`Terminals`] for as long as its master is open. After that it is hung up.
//! - It controls a session only while that session's leader runs.
//! - Each open file of either end has watchers of its own, and every change notifies all of them.

pub mod calls;
mod discipline;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::io::{IoSlice, IoSliceMut};
use std::rc::{Rc, Weak};

use twinclock_executor::seam::runtime::extension;

use self::discipline::Discipline;
use crate::executable::process::{ExeProcess, ProcessTable};
use crate::executable::signals::Info;
use crate::failure::{Errno, Result, WOULD_BLOCK, require};
use crate::file::{
    ERR, Events, File, HUP, IN, OUT, Object, Received, Watchers, scatter, total, when,
};
use crate::host::HostId;
use crate::process::Process;
use crate::socket::address::Address;

/// The major number of the slaves.
pub const MAJOR: u32 = 136;

/// How many terminals a host may have.
const MOST_TERMINALS: u32 = 256;

/// The terminals of one host, by their numbers.
#[derive(Default)]
pub struct Terminals(RefCell<BTreeMap<u32, Weak<Terminal>>>);

#[derive(Default)]
struct OfEachHost(RefCell<BTreeMap<HostId, Rc<Terminals>>>);

impl Terminals {
    pub fn of_current_host() -> Rc<Self> {
        let all = extension("a process", Rc::<OfEachHost>::default);
        all.0.borrow_mut().entry(HostId::current()).or_default().clone()
    }

    pub fn numbers(&self) -> Vec<u32> {
        self.0.borrow().keys().copied().collect()
    }

    /// Returns the foreground group of the terminal that `leader` has controlled until its end, if there is one.
    pub fn foreground_left_by(&self, leader: &Rc<ExeProcess>) -> Option<i32> {
        let is_its = |it: &Rc<Terminal>| it.leader.borrow().as_ptr() == Rc::as_ptr(leader);
        self.0
            .borrow()
            .values()
            .filter_map(Weak::upgrade)
            .find(is_its)
            .map(|it| it.foreground.get())
    }

    /// Returns the controlling terminal of a session.
    pub fn controlling(&self, session: i32) -> Option<Rc<Terminal>> {
        self.0.borrow().values().filter_map(Weak::upgrade).find(|it| it.session() == Some(session))
    }
}

/// What the two ends of a pseudo-terminal share.
pub struct Terminal {
    number: u32,
    terminals: Rc<Terminals>,
    processes: Weak<ProcessTable>,
    discipline: RefCell<Discipline>,
    /// A `struct winsize`.
    size: Cell<[u16; 4]>,
    is_locked: Cell<bool>,
    is_hung_up: Cell<bool>,
    /// How many times the slave is open, or `None` if it has never been.
    slaves: Cell<Option<usize>>,
    leader: RefCell<Weak<ExeProcess>>,
    /// The process group that gets the terminal's signals.
    pub foreground: Cell<i32>,
    watchers: RefCell<Vec<Rc<Watchers>>>,
}

impl Terminal {
    /// Returns the slave's device number.
    pub fn device(&self) -> u32 {
        MAJOR << 8 | self.number
    }

    fn leader(&self) -> Option<Rc<ExeProcess>> {
        self.leader.borrow().upgrade().filter(|it| !it.has_ended())
    }

    fn session(&self) -> Option<i32> {
        self.leader().map(|it| it.id())
    }

    /// Becomes the controlling terminal of a process's session. The process must lead it, and both must be free.
    fn control(&self, process: &Rc<ExeProcess>) -> Result<()> {
        let id = process.id();
        let is_free = self.session().is_none() && self.terminals.controlling(id).is_none();
        require(is_free && process.family.session.get() == id, libc::EPERM)?;
        self.leader.replace(Rc::downgrade(process));
        self.foreground.set(process.family.group.get());
        Ok(())
    }

    fn signal_foreground(&self, signal: i32) {
        let Some(processes) = self.leader().and(self.processes.upgrade()) else { return };
        processes
            .group(self.foreground.get())
            .iter()
            .for_each(|it| it.signals.send(Info::kernel(signal)));
    }

    fn notify(&self) {
        self.watchers.borrow().iter().for_each(|it| it.notify(IN | OUT));
    }

    fn open(self: Rc<Self>, is_master: bool, flags: i32) -> Rc<File> {
        if !is_master {
            self.slaves.update(|count| Some(count.unwrap_or(0) + 1));
        }
        File::new(flags, |watchers| {
            self.watchers.borrow_mut().push(watchers.clone());
            End { terminal: self, is_master, access: flags & libc::O_ACCMODE, watchers }
        })
    }
}

/// Opens `/dev/ptmx`, which makes a terminal.
pub fn open_master(flags: i32) -> Result<Rc<File>> {
    let terminals = Terminals::of_current_host();
    let is_free = |number: &u32| !terminals.0.borrow().contains_key(number);
    let number = (0..MOST_TERMINALS).find(is_free).ok_or(Errno(libc::ENOSPC))?;
    let terminal = Rc::new(Terminal {
        number,
        terminals: terminals.clone(),
        processes: Rc::downgrade(&ProcessTable::of_current_host()),
        discipline: RefCell::new(Discipline::new()),
        size: Cell::default(),
        is_locked: Cell::new(true),
        is_hung_up: Cell::new(false),
        slaves: Cell::new(None),
        leader: RefCell::default(),
        foreground: Cell::new(0),
        watchers: RefCell::default(),
    });
    terminals.0.borrow_mut().insert(number, Rc::downgrade(&terminal));
    Ok(terminal.open(true, flags))
}

/// Opens `/dev/pts/NUMBER`.
pub fn open_slave(opener: &Process, number: u32, flags: i32) -> Result<Rc<File>> {
    let terminal = Terminals::of_current_host().0.borrow().get(&number).and_then(Weak::upgrade);
    let terminal = terminal.filter(|it| !it.is_locked.get()).ok_or(Errno(libc::EIO))?;
    let may_control = flags & libc::O_NOCTTY == 0 && flags & libc::O_ACCMODE != libc::O_WRONLY;
    if let Some(process) = ProcessTable::of_current_host().get(opener.id).filter(|_| may_control) {
        // Anyone may open a terminal, whether or not it becomes theirs.
        let _ = terminal.control(&process);
    }
    Ok(terminal.open(false, flags))
}

/// Opens `/dev/tty`.
pub fn open_controlling(opener: &Process, flags: i32) -> Result<Rc<File>> {
    let session = ProcessTable::of_current_host().get(opener.id).map(|it| it.family.session.get());
    let terminal = session.and_then(|session| Terminals::of_current_host().controlling(session));
    Ok(terminal.ok_or(Errno(libc::ENXIO))?.open(false, flags))
}

/// An open file of the master or of the slave.
struct End {
    terminal: Rc<Terminal>,
    is_master: bool,
    access: i32,
    watchers: Rc<Watchers>,
}

impl End {
    fn is_alone(&self) -> bool {
        if self.is_master {
            self.terminal.slaves.get() == Some(0)
        } else {
            self.terminal.is_hung_up.get()
        }
    }

    fn has_room(&self, discipline: &Discipline) -> bool {
        if self.is_master {
            discipline.has_room_for_input()
        } else {
            discipline.has_room_for_output()
        }
    }
}

impl Object for End {
    fn readiness(&self) -> Events {
        let discipline = self.terminal.discipline.borrow();
        let is_readable =
            if self.is_master { !discipline.output.is_empty() } else { discipline.has_input() };
        when(is_readable, IN)
            | when(self.has_room(&discipline), OUT)
            | when(self.is_alone(), HUP)
            | when(self.terminal.is_hung_up.get(), IN | OUT | ERR)
    }

    fn file_type(&self) -> u32 {
        libc::S_IFCHR
    }

    fn access(&self) -> i32 {
        self.access
    }

    fn unread(&self) -> Result<usize> {
        let discipline = self.terminal.discipline.borrow();
        Ok(if self.is_master { discipline.output.len() } else { discipline.unread_input() })
    }

    /// What one end writes is at the other at once.
    fn unsent(&self) -> Result<usize> {
        Ok(0)
    }

    fn read(&self, buffers: &mut [IoSliceMut<'_>], _: bool) -> Result<Received> {
        require(self.access != libc::O_WRONLY, libc::EBADF)?;
        let (mut discipline, most) = (self.terminal.discipline.borrow_mut(), total(buffers));
        let bytes = match self.is_master {
            _ if most == 0 || self.terminal.is_hung_up.get() => return Ok(0.into()),
            true if !discipline.output.is_empty() => {
                let count = most.min(discipline.output.len());
                discipline.output.drain(..count).collect()
            }
            true if self.is_alone() => return Err(Errno(libc::EIO)),
            false if discipline.has_input() || discipline.is_polled() => {
                discipline.take_input(most)
            }
            _ => return Err(WOULD_BLOCK),
        };
        drop(discipline);
        self.terminal.notify();
        Ok(scatter(&bytes, buffers))
    }

    fn write(&self, buffers: &[IoSlice<'_>], _: Option<&Address>) -> Result<usize> {
        require(self.access != libc::O_RDONLY, libc::EBADF)?;
        require(!self.terminal.is_hung_up.get(), libc::EIO)?;
        let (mut discipline, mut count, mut signals) =
            (self.terminal.discipline.borrow_mut(), 0, 0u32);
        for &byte in buffers.iter().flat_map(|buffer| buffer.iter()) {
            match self.is_master {
                _ if !self.has_room(&discipline) => break,
                true => signals |= discipline.put_input(byte).map_or(0, |signal| 1 << signal),
                false => discipline.put_output(byte),
            }
            count += 1;
        }
        drop(discipline);
        require(count > 0 || total(buffers) == 0, libc::EAGAIN)?;
        (1..32)
            .filter(|signal| signals & 1 << signal != 0)
            .for_each(|it| self.terminal.signal_foreground(it));
        self.terminal.notify();
        Ok(count)
    }
}

impl Drop for End {
    fn drop(&mut self) {
        let terminal = &self.terminal;
        terminal.watchers.borrow_mut().retain(|it| !Rc::ptr_eq(it, &self.watchers));
        if self.is_master {
            terminal.is_hung_up.set(true);
            terminal.terminals.0.borrow_mut().remove(&terminal.number);
            if let Some(leader) = terminal.leader() {
                [libc::SIGHUP, libc::SIGCONT]
                    .into_iter()
                    .for_each(|it| leader.signals.send(Info::kernel(it)));
            }
        } else {
            terminal.slaves.update(|count| count.map(|count| count - 1));
        }
        terminal.watchers.borrow().iter().for_each(|it| it.notify_all());
    }
}
