//! System V semaphores.
//!
//! As in Linux, a call that changes a set also performs the waiting calls that can now go on, oldest first. So a
//! waiter sees each value that the set passes through, and cannot be overtaken.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::{Rc, Weak};

use libc::{EAGAIN, EINVAL, ERANGE, sembuf};
use twinclock_executor::seam::signal::Signal;

use super::table::{Header, IPC_64, Object, READ, Table, WRITE, seconds};
use crate::clock::{before, deadline_after};
use crate::executable::caller::ExeCaller;
use crate::executable::process::ExeProcess;
use crate::failure::{Errno, INVALID, Result, require};
use crate::memory::{Ptr, encode, plain_struct};

/// Linux's `SEMMSL`, `SEMOPM` and `SEMVMX`.
const MOST_SEMAPHORES: usize = 32_000;
const MOST_OPERATIONS: usize = 500;
const HIGHEST_VALUE: i32 = 32_767;

plain_struct!(sembuf { sem_num, sem_op, sem_flg });

#[derive(Clone, Copy, Default)]
struct Semaphore {
    value: i32,
    /// The process that has last changed it.
    user: i32,
}

/// One call of `semop`.
struct Request {
    operations: Vec<sembuf>,
    process: i32,
    /// The index of the operation that has to wait.
    blocked_at: Cell<usize>,
    outcome: Cell<Option<Result<()>>>,
    finished: Signal,
}

impl Request {
    fn alters(&self) -> bool {
        self.operations.iter().any(|it| it.sem_op != 0)
    }

    fn finish(&self, outcome: Result<()>) {
        self.outcome.set(Some(outcome));
        self.finished.raise();
    }
}

struct Set {
    header: Header,
    semaphores: RefCell<Vec<Semaphore>>,
    /// What is added to a semaphore when a process ends, by the process's id and the semaphore's index.
    adjustments: RefCell<BTreeMap<(i32, u16), i32>>,
    /// A request is gone once its call has been interrupted, or has timed out.
    waiting: RefCell<Vec<Weak<Request>>>,
    operated: Cell<i64>,
}

impl Object for Set {
    fn header(&self) -> &Header {
        &self.header
    }

    fn size(&self) -> usize {
        self.semaphores.borrow().len()
    }
}

impl Set {
    /// Performs all of a request's operations, or none. Returns `None` if the request has to wait.
    fn attempt(&self, request: &Request) -> Option<Result<()>> {
        let (mut semaphores, mut adjustments) =
            (self.semaphores.borrow_mut(), self.adjustments.borrow_mut());
        let mut changed = BTreeMap::new();
        for (index, &sembuf { sem_num, sem_op, sem_flg }) in request.operations.iter().enumerate() {
            let adjustment = adjustments.get(&(request.process, sem_num)).copied().unwrap_or(0);
            let (value, adjustment) = changed
                .entry(sem_num)
                .or_insert((semaphores[usize::from(sem_num)].value, adjustment));
            let (step, flags) = (i32::from(sem_op), i32::from(sem_flg));
            if (step == 0 && *value != 0) || *value + step < 0 {
                request.blocked_at.set(index);
                return (flags & libc::IPC_NOWAIT != 0).then_some(Err(Errno(EAGAIN)));
            }
            *value += step;
            *adjustment -= if flags & libc::SEM_UNDO != 0 { step } else { 0 };
            if *value > HIGHEST_VALUE || i16::try_from(*adjustment).is_err() {
                return Some(Err(Errno(ERANGE)));
            }
        }
        for (index, (value, adjustment)) in changed {
            semaphores[usize::from(index)] = Semaphore { value, user: request.process };
            match adjustment {
                0 => adjustments.remove(&(request.process, index)),
                _ => adjustments.insert((request.process, index), adjustment),
            };
        }
        self.operated.set(seconds());
        Some(Ok(()))
    }

    fn requests(&self) -> Vec<Rc<Request>> {
        let mut waiting = self.waiting.borrow_mut();
        waiting.retain(|it| it.upgrade().is_some_and(|it| it.outcome.get().is_none()));
        waiting.iter().filter_map(Weak::upgrade).collect()
    }

    /// Performs the waiting requests that can go on. Those that only wait for zero come first.
    fn serve(&self) {
        let next = || {
            let mut requests = self.requests();
            requests.sort_by_key(|request| request.alters());
            requests.into_iter().find_map(|request| Some((self.attempt(&request)?, request)))
        };
        while let Some((outcome, request)) = next() {
            request.finish(outcome);
        }
    }

    /// Sets the values from index `first` on, and forgets their adjustments.
    fn assign(&self, caller: &ExeCaller<'_>, first: usize, values: &[i32]) -> Result<()> {
        self.header.allow(caller, WRITE)?;
        require(values.iter().all(|value| (0..=HIGHEST_VALUE).contains(value)), ERANGE)?;
        for (semaphore, &value) in self.semaphores.borrow_mut()[first..].iter_mut().zip(values) {
            *semaphore = Semaphore { value, user: caller.process.id };
        }
        let indices = first..first + values.len();
        self.adjustments.borrow_mut().retain(|&(_, index), _| !indices.contains(&index.into()));
        self.header.changed.set(seconds());
        self.serve();
        Ok(())
    }
}

pub fn semget(caller: &ExeCaller<'_>, key: i32, nsems: u32, semflg: i32) -> Result<i32> {
    let size = nsems as usize;
    require(size <= MOST_SEMAPHORES, EINVAL)?;
    Table::of(caller).find_or_create(caller, key, size, semflg, |header| {
        let (semaphores, (adjustments, waiting, operated)) =
            (vec![Semaphore::default(); size].into(), Default::default());
        Ok(Set { header, semaphores, adjustments, waiting, operated })
    })
}

pub async fn semop(
    caller: &ExeCaller<'_>,
    semid: i32,
    sops: Ptr<sembuf>,
    nsops: u32,
) -> Result<()> {
    semtimedop(caller, semid, sops, nsops, Ptr::NULL).await
}

pub async fn semtimedop(
    caller: &ExeCaller<'_>,
    semid: i32,
    sops: Ptr<sembuf>,
    nsops: u32,
    timeout: Ptr<libc::timespec>,
) -> Result<()> {
    require(nsops as usize <= MOST_OPERATIONS, libc::E2BIG)?;
    require(nsops > 0, EINVAL)?;
    let operations = (0..nsops as usize).map(|index| caller.memory.read(sops.element(index)));
    let operations = operations.collect::<Result<Vec<_>>>()?;
    let deadline = deadline_after(caller.memory.read_optional(timeout)?)?;
    let set = Table::<Set>::of(caller).get(semid)?;
    require(operations.iter().all(|it| usize::from(it.sem_num) < set.size()), libc::EFBIG)?;
    let (process, finished, (blocked_at, outcome)) =
        (caller.process.id, Signal::inside(), Default::default());
    let request = Rc::new(Request { operations, process, blocked_at, outcome, finished });
    set.header.allow(caller, if request.alters() { WRITE } else { READ })?;

    let outcome = set.attempt(&request);
    set.serve();
    if let Some(outcome) = outcome {
        return outcome;
    }
    set.waiting.borrow_mut().push(Rc::downgrade(&request));
    before(deadline, request.finished.wait()).await;
    request.outcome.get().unwrap_or(Err(Errno(EAGAIN)))
}

pub fn semctl(caller: &ExeCaller<'_>, semid: i32, semnum: i32, op: i32, arg: usize) -> Result<i32> {
    let table = Table::<Set>::of(caller);
    let (set, op, buf) = (table.get(semid)?, op & !IPC_64, Ptr::<u8>::new(arg));
    let index = usize::try_from(semnum).ok().filter(|&index| index < set.size()).ok_or(INVALID);
    let read =
        || set.header.allow(caller, READ).and(index).map(|index| set.semaphores.borrow()[index]);
    match op {
        libc::GETVAL => return Ok(read()?.value),
        libc::GETPID => return Ok(read()?.user),
        libc::GETNCNT | libc::GETZCNT => {
            read()?;
            let blocked = set.requests().into_iter().map(|it| it.operations[it.blocked_at.get()]);
            let counts = |it: &sembuf| {
                i32::from(it.sem_num) == semnum && (it.sem_op == 0) == (op == libc::GETZCNT)
            };
            return Ok(blocked.filter(counts).count() as i32);
        }
        libc::GETALL => {
            set.header.allow(caller, READ)?;
            let bytes = Vec::from_iter(
                set.semaphores.borrow().iter().flat_map(|it| (it.value as u16).to_ne_bytes()),
            );
            caller.memory.write_bytes(buf, &bytes)?;
        }
        libc::SETVAL => {
            require((0..=HIGHEST_VALUE).contains(&(arg as i32)), ERANGE)?;
            set.assign(caller, index?, &[arg as i32])?;
        }
        libc::SETALL => {
            let values = (0..set.size()).map(|index| {
                caller.memory.read(Ptr::<u16>::new(arg).element(index)).map(i32::from)
            });
            set.assign(caller, 0, &values.collect::<Result<Vec<_>>>()?)?;
        }
        libc::IPC_STAT => {
            let mut status = encode!(libc::semid_ds {
                sem_otime: set.operated.get(),
                sem_ctime: set.header.changed.get(),
                sem_nsems: set.size() as u64,
            });
            set.header.report(caller, &mut status, buf)?;
        }
        libc::IPC_SET => set.header.set(caller, buf)?,
        libc::IPC_RMID => {
            set.header.require_owner(caller)?;
            table.remove(semid);
            set.requests().iter().for_each(|request| request.finish(Err(Errno(libc::EIDRM))));
        }
        _ => return Err(INVALID),
    }
    Ok(0)
}

/// Undoes the operations with `SEM_UNDO` of a process that has ended.
pub fn process_ended(process: &ExeProcess) {
    let (id, is_own) = (process.id(), |it: &Rc<Request>| it.process == process.id());
    for set in Table::<Set>::all(process) {
        // Its threads may not have been dropped yet, and must take nothing with them.
        set.waiting.borrow_mut().retain(|it| !it.upgrade().as_ref().is_some_and(is_own));
        for ((_, index), step) in
            set.adjustments.borrow_mut().extract_if((id, 0)..=(id, u16::MAX), |_, _| true)
        {
            let semaphore = &mut set.semaphores.borrow_mut()[usize::from(index)];
            *semaphore =
                Semaphore { value: (semaphore.value + step).clamp(0, HIGHEST_VALUE), user: id };
        }
        set.serve();
    }
}
