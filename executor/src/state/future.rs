//! One task's future and then its output, in one block of memory, with their types erased.
//!
//! Ownership of the block is Rust's own. Each state has one type, none of them can be cloned, and
//! each step consumes the one before:
//!
//! ```text
//!             poll, while pending
//!                 .--------.
//!                 v        |    poll, cancel              publish
//!   new ------> TaskFuture-'  ----------------> Finished ---------> (the handle's, or Unclaimed)
//!      '------> OutputSlot, which the JoinHandle holds
//! ```
//!
//! So a future is dropped once, by whoever holds its [`TaskFuture`], and cannot be reached while it
//! is polled. Only the header is shared with the [`OutputSlot`], which may be on another thread:
//! `remote/join_state.rs` decides which side gets the rest. No step unwinds.
#![allow(unsafe_code)]

use std::alloc::Layout;
use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::pin::Pin;
use std::ptr::NonNull;
use std::task::{Context, Poll};

use twinclock_time::prefetch;

use super::blocks::BlockPool;
use crate::base::unwind::{self, Payload, catch, panic_message};
use crate::remote::join_state::{Ending, JoinState};

const CACHE_LINE: usize = 64;

/// The start of a block. It has the block's layout, for a handle, which does not know the future.
struct Header {
    join: JoinState,
    align_log2: u8,
    size: u32,
}

#[repr(C)]
struct Block<F: Future> {
    header: Header,
    stage: Stage<F>,
}

/// The future until the task ends, and then what its [`Ending`] says.
#[repr(C)]
union Stage<F: Future> {
    future: ManuallyDrop<F>,
    output: ManuallyDrop<F::Output>,
    payload: ManuallyDrop<Payload>,
}

/// The address of a [`Block`].
#[derive(Clone, Copy)]
struct RawBlock(NonNull<Header>);

impl RawBlock {
    /// # Safety
    ///
    /// The block must stay allocated for as long as the reference is used.
    #[inline(always)]
    unsafe fn header<'a>(self) -> &'a Header {
        // SAFETY: the caller vouches for it, and nobody writes to a header but through its atomic.
        unsafe { self.0.as_ref() }
    }

    /// The stage, given the future's type.
    #[inline(always)]
    fn stage_of<F: Future>(self) -> *mut F {
        self.0.as_ptr().wrapping_byte_add(std::mem::offset_of!(Block<F>, stage)).cast()
    }

    /// The stage, without the future's type. It follows the header, at the block's alignment.
    ///
    /// # Safety
    ///
    /// The block must be allocated.
    #[inline(always)]
    unsafe fn stage<T>(self) -> *mut T {
        // SAFETY: the caller vouches for it.
        let align = 1 << unsafe { self.header() }.align_log2;
        self.0.as_ptr().wrapping_byte_add(size_of::<Header>().max(align)).cast()
    }

    /// Moves out what an ended task has left, and frees the block.
    ///
    /// # Safety
    ///
    /// The caller must own the block, whose task has the output `T` and has ended as `ending`.
    #[inline(always)]
    unsafe fn into_result<T>(self, ending: Ending, pool: Option<&BlockPool>) -> TaskResult<T> {
        // SAFETY: the stage holds what `ending` says, and is read once. The header has the layout
        // that the block was taken with.
        unsafe {
            let result = match ending {
                Ending::Output => Ok(self.stage::<T>().read()),
                Ending::Cancelled => Err(None),
                Ending::Panicked => Err(Some(self.stage::<Payload>().read())),
            };
            let Header { size, align_log2, .. } = *self.header();
            let layout = Layout::from_size_align_unchecked(size as usize, 1 << align_log2);
            BlockPool::give_back(pool, self.0.cast(), layout);
            result
        }
    }
}

/// A task's output. The error is its panic, or `None` if it was cancelled.
pub(crate) type TaskResult<T> = Result<T, Option<Payload>>;

/// The steps that depend on the future's type. Each takes a block that the caller owns.
struct Vtable {
    /// Needs the future in the stage. Once it gives an ending, the stage holds that.
    poll: unsafe fn(RawBlock, &mut Context<'_>) -> Option<Ending>,
    /// Needs the future in the stage, and leaves the ending there.
    cancel: unsafe fn(RawBlock) -> Ending,
    /// Needs the ending in the stage. It frees the block, drops the output and gives any panic.
    discard: unsafe fn(RawBlock, Ending, &BlockPool) -> Option<Payload>,
}

impl<F: Future> Block<F> {
    const VTABLE: Vtable =
        Vtable { poll: Self::poll, cancel: Self::cancel, discard: Self::discard };

    unsafe fn poll(block: RawBlock, cx: &mut Context<'_>) -> Option<Ending> {
        // SAFETY: the stage holds the future, which is the caller's alone. It never moves: `end`
        // drops it in place, and a block that is not ended is never freed.
        let future = unsafe { Pin::new_unchecked(&mut *block.stage_of::<F>()) };
        // Not the closure's result, which would be copied at every poll, however large it is.
        let mut output = None;
        let result = match catch(|| future.poll(cx).map(|value| output = Some(value))) {
            Ok(Poll::Pending) => return None,
            Ok(Poll::Ready(())) => output.ok_or(None),
            Err(payload) => Err(Some(payload)),
        };
        // SAFETY: the stage still holds the future.
        Some(unsafe { Self::end(block, result) })
    }

    unsafe fn cancel(block: RawBlock) -> Ending {
        // SAFETY: the stage holds the future.
        unsafe { Self::end(block, Err(None)) }
    }

    /// Drops the future, and puts `result` in its place. A panic of the destructor is the task's
    /// panic, unless it has one already.
    ///
    /// # Safety
    ///
    /// The caller must own the block, with the future in its stage.
    #[inline(always)]
    unsafe fn end(block: RawBlock, mut result: TaskResult<F::Output>) -> Ending {
        let stage = block.stage_of::<F>();
        // SAFETY: the future is there. It counts as dropped even if its destructor panics.
        if let Err(payload) = catch(|| unsafe { stage.drop_in_place() }) {
            result = Err(Some(first_panic(result, payload)));
        }
        match result {
            Ok(output) => {
                // SAFETY: the stage is empty, and is a union that has this type.
                unsafe { stage.cast::<F::Output>().write(output) };
                Ending::Output
            }
            Err(Some(payload)) => {
                // SAFETY: as above.
                unsafe { stage.cast::<Payload>().write(payload) };
                Ending::Panicked
            }
            Err(None) => Ending::Cancelled,
        }
    }

    unsafe fn discard(block: RawBlock, ending: Ending, pool: &BlockPool) -> Option<Payload> {
        // SAFETY: the caller owns the block, and the stage holds the ending.
        match unsafe { block.into_result::<F::Output>(ending, Some(pool)) } {
            Ok(output) => catch(|| drop(output)).err(),
            Err(payload) => payload,
        }
    }
}

/// The panic in `result` if there is one, and otherwise `later`. The rest is dropped.
#[cold]
fn first_panic<T>(result: TaskResult<T>, later: Payload) -> Payload {
    if let Err(Some(first)) = result {
        unwind::discard(later);
        return first;
    }
    catch(|| drop(result)).unwrap_or_else(unwind::discard);
    later
}

/// A task's future. It is not `Send`. Dropping it would leak the future, so it is always polled to
/// its end or cancelled.
#[must_use]
pub(crate) struct TaskFuture {
    block: RawBlock,
    vtable: &'static Vtable,
}

/// What a poll has left.
pub(crate) enum Polled {
    Pending(TaskFuture),
    Finished(Finished),
}

impl TaskFuture {
    /// Moves `future` into a block.
    #[inline(always)]
    pub fn new<F: Future + 'static>(future: F, pool: &BlockPool) -> (Self, OutputSlot<F::Output>) {
        // SAFETY: the future borrows nothing, and so neither does its output.
        unsafe { Self::borrowing(future, pool) }
    }

    /// Like [`new`](Self::new), for a future that may borrow.
    ///
    /// # Safety
    ///
    /// The future must be finished and published before anything that `F` borrows has gone.
    #[inline(always)]
    pub unsafe fn borrowing<F: Future>(
        future: F,
        pool: &BlockPool,
    ) -> (Self, OutputSlot<F::Output>) {
        let layout = Layout::new::<Block<F>>();
        let header = Header {
            join: JoinState::new(),
            align_log2: layout.align().ilog2() as u8,
            size: u32::try_from(layout.size()).expect("a future is smaller than 4 GiB"),
        };
        let block = RawBlock(pool.take(layout).cast());
        // SAFETY: the memory is fresh, and has the layout of a `Block<F>`.
        unsafe {
            block.0.write(header);
            block.stage_of::<F>().write(future);
            debug_assert_eq!(block.stage::<F>(), block.stage_of::<F>());
        }
        (Self { block, vtable: &Block::<F>::VTABLE }, OutputSlot { block, output: PhantomData })
    }

    /// Polls the future. Once it is ready or has panicked, it is dropped.
    #[inline(always)]
    pub fn poll(self, cx: &mut Context<'_>) -> Polled {
        let Self { block, vtable } = self;
        // SAFETY: a `TaskFuture` owns its block's future.
        match unsafe { (vtable.poll)(block, cx) } {
            None => Polled::Pending(Self { block, vtable }),
            Some(ending) => Polled::Finished(Finished { block, vtable, ending }),
        }
    }

    /// Drops the future.
    pub fn cancel(self) -> Finished {
        let Self { block, vtable } = self;
        // SAFETY: a `TaskFuture` owns its block's future.
        Finished { block, vtable, ending: unsafe { (vtable.cancel)(block) } }
    }

    /// Starts to fetch the start of the future into the cache.
    #[inline(always)]
    pub fn prefetch(&self) {
        prefetch(self.block.0.as_ptr().wrapping_byte_add(size_of::<Header>()));
        prefetch(self.block.0.as_ptr().wrapping_byte_add(size_of::<Header>() + CACHE_LINE - 1));
    }

    /// Like [`prefetch`](Self::prefetch), for a tight loop, in which the processor drops mere hints.
    #[inline(always)]
    pub fn fetch(&self) {
        // SAFETY: a `TaskFuture` keeps its block allocated.
        std::hint::black_box(unsafe { self.block.header() }.size);
        self.prefetch();
    }

    /// Starts to fetch more of the future, and the start of the code that polls it.
    pub fn prefetch_with_code(&self) {
        for offset in (0..8 * CACHE_LINE).step_by(CACHE_LINE) {
            prefetch(self.block.0.as_ptr().wrapping_byte_add(offset));
            prefetch((self.vtable.poll as *const u8).wrapping_add(offset));
        }
    }
}

/// A task whose future has been dropped, and whose handle has not been told yet.
#[must_use]
pub(crate) struct Finished {
    block: RawBlock,
    vtable: &'static Vtable,
    ending: Ending,
}

impl Finished {
    /// What the task's panic said, if it had one.
    #[inline(always)]
    pub fn panic_message(&self) -> Option<String> {
        // SAFETY: the block is this value's own, and its stage holds what the ending says.
        let payload = || unsafe { &*self.block.stage::<Payload>() };
        (self.ending == Ending::Panicked).then(|| panic_message(&**payload()))
    }

    /// Leaves the result to the handle, or gives it back if that has been dropped.
    #[inline(always)]
    pub fn publish(self) -> Result<(), Unclaimed> {
        // SAFETY: the block is this value's own up to the call, and is not touched again if it has
        // become the handle's. A header is all in an atomic or read-only, like an `Arc`'s count.
        let has_handle = unsafe { self.block.header() }.join.end(self.ending);
        if has_handle { Ok(()) } else { Err(Unclaimed(self)) }
    }
}

/// The result of a task whose handle has been dropped.
#[must_use]
pub(crate) struct Unclaimed(Finished);

impl Unclaimed {
    /// Drops the output. Gives the task's panic, or else that of the output's destructor.
    #[inline]
    pub fn discard(self, pool: &BlockPool) -> Option<Payload> {
        let Finished { block, vtable, ending } = self.0;
        // SAFETY: the handle has let go, so the block is this value's alone.
        unsafe { (vtable.discard)(block, ending, pool) }
    }
}

/// A handle's claim on a task's result. Dropping it would leak the block, so it is always taken or
/// detached.
#[must_use]
pub(crate) struct OutputSlot<T> {
    block: RawBlock,
    output: PhantomData<T>,
}

// SAFETY: a slot never reaches the future. It reaches the output only once the task has let go, and
// then moves it out, which takes `T: Send`. A payload is `Send`.
unsafe impl<T: Send> Send for OutputSlot<T> {}

// SAFETY: all that a shared slot does is an atomic load.
unsafe impl<T> Sync for OutputSlot<T> {}

impl<T> Unpin for OutputSlot<T> {}
impl<T> UnwindSafe for OutputSlot<T> {}
impl<T> RefUnwindSafe for OutputSlot<T> {}

impl<T> OutputSlot<T> {
    #[inline(always)]
    fn join_state(&self) -> &JoinState {
        // SAFETY: the block is not freed before the slot has been consumed.
        &unsafe { self.block.header() }.join
    }

    #[inline(always)]
    pub fn is_finished(&self) -> bool {
        self.join_state().ending().is_some()
    }

    /// Takes the result, or gives the slot back if the task has not ended.
    #[inline(always)]
    pub fn take(self, pool: Option<&BlockPool>) -> Result<TaskResult<T>, Self> {
        let Some(ending) = self.join_state().ending() else { return Err(self) };
        // SAFETY: the task has ended, which makes the block this slot's.
        Ok(unsafe { self.block.into_result(ending, pool) })
    }

    /// Gives the claim up. If the task has ended, the result is the caller's to drop.
    #[inline]
    pub fn detach(self, pool: Option<&BlockPool>) -> Option<TaskResult<T>> {
        let ending = self.join_state().detach()?;
        // SAFETY: the task had ended, which makes the block this slot's.
        Some(unsafe { self.block.into_result(ending, pool) })
    }
}
