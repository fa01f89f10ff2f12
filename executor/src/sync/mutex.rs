//! A lock that may be held across an await.
#![allow(unsafe_code)]

use std::cell::UnsafeCell;
use std::fmt;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use super::{Semaphore, error_text};

/// A lock that tasks get in the order they asked, and may hold across an await.
///
/// A panic does not poison it. State that is never held across an await needs only a `RefCell`.
///
/// ```
/// # #[sim::main(clock = "virtual")] async fn main() {
/// let total = sim::sync::Mutex::new(0);
/// *total.lock().await += 1;
/// assert_eq!(total.into_inner(), 1);
/// # }
/// ```
pub struct Mutex<T: ?Sized> {
    /// One permit. Each guard stands for it, from the guard's making to its drop.
    turn: Semaphore,
    value: UnsafeCell<T>,
}

// SAFETY: only the one guard reaches the value, so sharing the mutex at most moves `T` between
// threads. A guard dropped on another thread gives the permit back through a lock, which orders
// its writes before the next guard's reads.
unsafe impl<T: ?Sized + Send> Sync for Mutex<T> {}

impl<T> Mutex<T> {
    /// An unlocked mutex.
    pub fn new(value: T) -> Self {
        Self { turn: Semaphore::new(1), value: UnsafeCell::new(value) }
    }

    /// Takes the value out.
    pub fn into_inner(self) -> T {
        self.value.into_inner()
    }
}

impl<T: ?Sized> Mutex<T> {
    /// Waits for the lock.
    pub async fn lock(&self) -> MutexGuard<'_, T> {
        self.wait_for_turn().await;
        MutexGuard { mutex: self, shares: PhantomData }
    }

    /// Waits for the lock, with a guard that borrows nothing.
    pub async fn lock_owned(self: Arc<Self>) -> OwnedMutexGuard<T> {
        self.wait_for_turn().await;
        OwnedMutexGuard { mutex: self, shares: PhantomData }
    }

    /// Takes the lock if it is free.
    #[track_caller]
    pub fn try_lock(&self) -> Result<MutexGuard<'_, T>, TryLockError> {
        self.take_turn().map(|()| MutexGuard { mutex: self, shares: PhantomData })
    }

    /// Takes the lock if it is free, with a guard that borrows nothing.
    #[track_caller]
    pub fn try_lock_owned(self: Arc<Self>) -> Result<OwnedMutexGuard<T>, TryLockError> {
        self.take_turn().map(|()| OwnedMutexGuard { mutex: self, shares: PhantomData })
    }

    /// The value, which needs no locking while nobody else can reach it.
    pub fn get_mut(&mut self) -> &mut T {
        self.value.get_mut()
    }

    async fn wait_for_turn(&self) {
        self.turn.acquire().await.expect("a mutex never closes its semaphore").forget();
    }

    #[track_caller]
    fn take_turn(&self) -> Result<(), TryLockError> {
        self.turn.try_acquire().map(|permit| permit.forget()).map_err(|_| TryLockError(()))
    }
}

impl<T: Default> Default for Mutex<T> {
    fn default() -> Self {
        Self::new(T::default())
    }
}

impl<T> From<T> for Mutex<T> {
    fn from(value: T) -> Self {
        Self::new(value)
    }
}

impl<T: ?Sized> fmt::Debug for Mutex<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Mutex").finish_non_exhaustive()
    }
}

/// Holds a borrowed [`Mutex`] until it is dropped.
#[must_use = "the lock is released as soon as this is dropped"]
pub struct MutexGuard<'a, T: ?Sized> {
    mutex: &'a Mutex<T>,
    /// Sharing a guard shares the value, so it is `Sync` only if `T` is.
    shares: PhantomData<T>,
}

/// Holds a shared [`Mutex`] until it is dropped.
#[must_use = "the lock is released as soon as this is dropped"]
pub struct OwnedMutexGuard<T: ?Sized> {
    mutex: Arc<Mutex<T>>,
    shares: PhantomData<T>,
}

macro_rules! guard_traits {
    ($guard:ty) => {
        impl<T: ?Sized> Deref for $guard {
            type Target = T;

            fn deref(&self) -> &T {
                // SAFETY: this guard stands for the only permit.
                unsafe { &*self.mutex.value.get() }
            }
        }

        impl<T: ?Sized> DerefMut for $guard {
            fn deref_mut(&mut self) -> &mut T {
                // SAFETY: this guard stands for the only permit, and is borrowed exclusively.
                unsafe { &mut *self.mutex.value.get() }
            }
        }

        impl<T: ?Sized> Drop for $guard {
            fn drop(&mut self) {
                self.mutex.turn.release(1);
            }
        }

        impl<T: ?Sized> Unpin for $guard {}

        impl<T: ?Sized + fmt::Debug> fmt::Debug for $guard {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                T::fmt(self, f)
            }
        }

        impl<T: ?Sized + fmt::Display> fmt::Display for $guard {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                T::fmt(self, f)
            }
        }
    };
}

guard_traits!(MutexGuard<'_, T>);
guard_traits!(OwnedMutexGuard<T>);

/// The mutex is locked.
#[derive(Debug, PartialEq, Eq)]
pub struct TryLockError(());

error_text!(TryLockError, _ => "the mutex is locked");
