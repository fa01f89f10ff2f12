//! A thread of a function, as the kernel's [`Program`], and the answers to its libc requests.

use std::cell::Cell;
use std::io;
use std::rc::Rc;

use twinclock_executor::seam::preemption::Place;
use twinclock_executor::time::Instant;
use twinclock_kernel::clock::{Clock, Deadline, duration};
use twinclock_kernel::futex::{ALL, ANY_BITS};
use twinclock_kernel::points::Point;
use twinclock_kernel::{
    Errno, Memory, Native, Process, Program, Refused, Result, Stop, Thread, start_thread,
};

use super::fate::Fate;
use super::front_end::FrontEnd;
use super::lookup::{look_up, look_up_address};
use super::request::{Call, Park, Request};
use super::sys::contenders::{self, Contender};
use super::sys::disturbance::check_thread_id;
use super::sys::fiber::Fiber;
use super::sys::lent::Launch;
use super::sys::machine::NativeCalls;
use super::sys::panic_hook;
use super::sys::parked::Parked;
use crate::executables::stations;
use crate::watchdog::{self, Watch};

struct FunctionThread {
    front_end: &'static FrontEnd,
    thread: Rc<Thread>,
    fiber: Fiber,
    native: NativeCalls,
    /// The value that the thread has finished with.
    result: usize,
    is_at_point: bool,
    /// This comes after `fiber`, so that it is dropped once the carrier has ended.
    locks: Locks,
}

/// What the end of a thread means to others that wait for locks.
struct Locks {
    front_end: &'static FrontEnd,
    /// The thread's claim on a lock, from when it parks until it runs again.
    contender: Cell<Option<Contender>>,
}

impl Drop for Locks {
    fn drop(&mut self) {
        // Others may have let this thread go first, or it may have held a robust mutex.
        let given_up = self.contender.take().and_then(Contender::withdraw);
        for lock in given_up.into_iter().chain(contenders::mutexes_of_dead_owners()) {
            self.front_end.address_space.wake(lock, ALL, ANY_BITS);
        }
    }
}

/// Starts a thread of `process`, and returns it. It first runs after every event that is already due.
pub fn spawn(
    front_end: &'static FrontEnd,
    process: &Rc<Process>,
    id: i32,
    launch: Launch,
) -> io::Result<Rc<Thread>> {
    check_thread_id();
    let is_detached = launch.is_detached;
    let fiber = Fiber::new(launch, front_end.mechanism)?;
    let (handle, native) =
        (fiber.handle(), NativeCalls::new(fiber.memory(), &front_end.executable));
    let thread = Thread::new(process.clone(), id, handle);
    front_end.pthreads.insert(
        thread.clone(),
        is_detached,
        fiber.carrier_id(),
        fiber.place_of_context(),
    );
    let locks = Locks { front_end, contender: Cell::new(None) };
    let program = FunctionThread {
        front_end,
        thread: thread.clone(),
        fiber,
        native,
        result: 0,
        is_at_point: false,
        locks,
    };
    start_thread(thread.clone(), program);
    Ok(thread)
}

impl Program for FunctionThread {
    type Request = Request;
    type Watch = Watch;

    #[inline]
    fn resume(&mut self, reply: isize) -> Stop<Request> {
        // A function's stack is only at home.
        stations::go_home();
        panic_hook::before_resuming();
        *self.locks.contender.get_mut() = None;
        self.is_at_point = false;
        loop {
            match self.fiber.resume(reply, Clock::Monotonic.read()) {
                Call::System(name, call) => return Stop::Syscall { name, call },
                Call::Library(name, request) => {
                    return Stop::Request {
                        name,
                        is_switch_point: request.is_switch_point(),
                        request,
                    };
                }
                Call::InRuntime(callback) => callback.call(&self.thread),
                Call::Point(point) => {
                    self.is_at_point = true;
                    return Stop::Point(point);
                }
                Call::Finish(result) => {
                    self.result = result;
                    return Stop::Finished;
                }
            }
        }
    }

    #[inline]
    fn memory(&self) -> &dyn Memory {
        self.fiber.memory()
    }

    #[inline]
    fn native(&self) -> &dyn Native {
        &self.native
    }

    async fn answer(&self, request: Request) -> Result<usize> {
        let FrontEnd { kernel, pthreads, .. } = self.front_end;
        match request {
            Request::Spawn { launch, handle } => {
                let spawned = spawn(self.front_end, &self.thread.process, kernel.next_id(), launch);
                let spawned = spawned.map_err(|_| Errno(libc::EAGAIN))?;
                spawned.inherit_from(&self.thread);
                handle.set(spawned.handle);
            }
            Request::Join { handle, result } => {
                result.set(pthreads.join(&self.thread, handle).await?)
            }
            Request::Detach { handle } => pthreads.detach(handle)?,
            Request::Rename { handle, name } => pthreads.rename(handle, name.copy()?)?,
            Request::Identify { handle, name } => {
                let thread = pthreads.thread(handle)?;
                name.set(thread.name());
                return Ok(thread.id as usize);
            }
            Request::Park(park) => self.park(park).await?,
            Request::Unpark { address, count } => {
                let is_release = |call| {
                    !matches!(call, "pthread_cond_wait" | "sem_wait" | "pthread_barrier_wait")
                };
                return Ok(self.thread.wake_at(address, count, ANY_BITS, &is_release));
            }
            Request::LookUp { name, addresses } => {
                let look_up = async {
                    let (list, length) = look_up(&name.copy()?).await?;
                    addresses.set(list);
                    Ok(length)
                };
                // Boxed, so that every thread's task does not have to hold the list.
                return Box::pin(look_up).await;
            }
            Request::LookUpAddress { address, name } => {
                let (bytes, length) = look_up_address(&address.copy()?)?;
                name.set(bytes);
                return Ok(length);
            }
            Request::Spin => self.thread.charge().await,
            Request::Compute(work) => self.thread.compute(work),
            Request::Panicked(panic) => Fate::of(&self.thread).panic_escaped(&self.thread, *panic),
            Request::Aborted(abort) => Fate::of(&self.thread).aborted(&self.thread, abort),
            Request::Refuse(hint) => return Err(Refused(hint)),
        }
        Ok(0)
    }

    #[inline]
    fn watch(&self) -> Watch {
        watchdog::watch(self.thread.id)
    }

    #[inline]
    fn passed_switch_point(&self) {
        self.fiber.forget_clock_reads();
    }

    #[inline]
    fn fuel(&self) -> Option<&Cell<i64>> {
        self.fiber.fuel()
    }

    fn place(&self, point: Point) -> Place {
        self.fiber.place(point)
    }

    fn finish(mut self) {
        self.front_end.pthreads.finish(self.thread.handle, self.result, self.fiber.finish());
    }
}

impl Drop for FunctionThread {
    fn drop(&mut self) {
        let wake = |lock| _ = self.front_end.address_space.wake(lock, ALL, ANY_BITS);
        if self.is_at_point && !self.front_end.is_over.get() {
            let _watch = self.watch();
            stations::go_home();
            panic_hook::before_resuming();
            self.fiber.leave_point(wake);
        }
        if self.fiber.is_in_libc() {
            let _watch = self.watch();
            self.fiber.leave_libc(wake);
        }
    }
}

impl FunctionThread {
    async fn park(&self, Park { address, deadline, released, claim }: Park) -> Result<()> {
        if let Some(mutex) = released {
            self.front_end.address_space.wake(mutex, 1, ANY_BITS);
        }
        let deadline = match deadline {
            None => Deadline::At(Instant::MAX),
            Some((_, time)) if time.tv_sec < 0 => Deadline::At(Instant::ZERO),
            Some((clock, time)) => Clock::new(clock)?.deadline(duration(time)?),
        };
        let _parked = Parked::new();
        self.locks.contender.set(claim.map(Contender::new));
        let result = self.thread.wait_at(address, ANY_BITS, false, deadline).await;
        if result.is_err() && self.locks.contender.take().and_then(Contender::withdraw).is_some() {
            self.front_end.address_space.wake(address, ALL, ANY_BITS);
        }
        result
    }
}
