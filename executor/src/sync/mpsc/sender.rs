//! The sending ends.

use std::sync::{Arc, Weak};
use std::time::Duration;

use super::chan::{self, Chan, Senders};
use super::error::{SendError, SendTimeoutError, TrySendError};
use crate::opaque_debug;
use crate::sync::permits::{Acquire, HasPermits};
use crate::time::timeout;
use crate::wait::Wait;

/// Sends to a [`channel`](super::channel).
pub struct Sender<T> {
    pub(super) senders: Arc<Senders<T>>,
}

/// Sends to an [`unbounded_channel`](super::unbounded_channel).
pub struct UnboundedSender<T> {
    pub(super) senders: Arc<Senders<T>>,
}

impl<T> Sender<T> {
    /// Waits for room and sends. Dropped while it waits, it drops `message` unsent; to keep the
    /// message, [`reserve`](Self::reserve) first.
    #[inline]
    pub async fn send(&self, message: T) -> Result<(), SendError<T>> {
        let Err(refused) = self.try_send(message) else { return Ok(()) };
        let message = refused.into_inner();
        if Acquire::new(self.chan(), 1).await.is_err() {
            return Err(SendError(message));
        }
        chan::push(self.chan().get(), message);
        Ok(())
    }

    /// Sends if there is room.
    #[inline(always)]
    #[track_caller]
    pub fn try_send(&self, message: T) -> Result<(), TrySendError<T>> {
        chan::try_send(self.chan(), message)
    }

    /// Waits at most `limit` for room, and sends.
    pub async fn send_timeout(
        &self,
        message: T,
        limit: Duration,
    ) -> Result<(), SendTimeoutError<T>> {
        match timeout(limit, self.reserve()).await {
            Ok(Ok(permit)) => permit.send(message),
            Ok(Err(_)) => return Err(SendTimeoutError::Closed(message)),
            Err(_) => return Err(SendTimeoutError::Timeout(message)),
        }
        Ok(())
    }

    /// Waits for room for one message, and holds it.
    pub async fn reserve(&self) -> Result<Permit<'_, T>, SendError<()>> {
        Acquire::new(self.chan(), 1).await.map_err(|_| SendError(()))?;
        Ok(Permit { chan: self.chan() })
    }

    /// Holds room for one message, if there is any.
    #[track_caller]
    pub fn try_reserve(&self) -> Result<Permit<'_, T>, TrySendError<()>> {
        self.chan().get().try_reserve(())?;
        Ok(Permit { chan: self.chan() })
    }

    /// Like [`reserve`](Self::reserve), with a permit that owns this sender.
    pub async fn reserve_owned(self) -> Result<OwnedPermit<T>, SendError<()>> {
        std::mem::forget(self.reserve().await?);
        Ok(OwnedPermit { sender: Some(self) })
    }

    /// Like [`try_reserve`](Self::try_reserve), with a permit that owns this sender.
    #[track_caller]
    pub fn try_reserve_owned(self) -> Result<OwnedPermit<T>, TrySendError<Self>> {
        let sender = self.chan().clone().get().try_reserve(self)?;
        Ok(OwnedPermit { sender: Some(sender) })
    }

    /// How many more messages there is room for.
    #[track_caller]
    pub fn capacity(&self) -> usize {
        self.chan().get().room.available
    }

    /// The capacity that the channel was made with.
    #[track_caller]
    pub fn max_capacity(&self) -> usize {
        self.chan().get().capacity
    }
}

impl<T> UnboundedSender<T> {
    /// Sends, or gives the message back if the channel is closed.
    #[inline(always)]
    #[track_caller]
    pub fn send(&self, message: T) -> Result<(), SendError<T>> {
        chan::send_unbounded(self.chan(), message)
    }
}

macro_rules! sender_methods {
    ($sender:ident, $weak:ident) => {
        impl<T> $sender<T> {
            #[inline]
            fn chan(&self) -> &Chan<T> {
                &self.senders.0
            }

            /// Whether the receiver has closed or been dropped.
            #[track_caller]
            pub fn is_closed(&self) -> bool {
                self.chan().get().room.closed
            }

            /// Waits until the receiver has closed or been dropped.
            pub async fn closed(&self) {
                if !self.is_closed() {
                    Wait::new(self.chan()).await;
                }
            }

            /// Whether both send to one channel.
            pub fn same_channel(&self, other: &Self) -> bool {
                Arc::ptr_eq(&self.senders, &other.senders)
            }

            /// How many senders there are, weak ones aside.
            pub fn strong_count(&self) -> usize {
                Arc::strong_count(&self.senders)
            }

            /// A sender that does not keep the channel open.
            pub fn downgrade(&self) -> $weak<T> {
                $weak(Arc::downgrade(&self.senders))
            }
        }

        impl<T> Clone for $sender<T> {
            fn clone(&self) -> Self {
                Self { senders: self.senders.clone() }
            }
        }

        #[doc = concat!("A [`", stringify!($sender), "`] that does not keep the channel open.")]
        pub struct $weak<T>(Weak<Senders<T>>);

        impl<T> $weak<T> {
            /// A full sender, if another one is still there.
            pub fn upgrade(&self) -> Option<$sender<T>> {
                self.0.upgrade().map(|senders| $sender { senders })
            }
        }

        impl<T> Clone for $weak<T> {
            fn clone(&self) -> Self {
                Self(self.0.clone())
            }
        }

        opaque_debug!($sender<T>, $weak<T>);
    };
}

sender_methods!(Sender, WeakSender);
sender_methods!(UnboundedSender, WeakUnboundedSender);

/// Room for one message. Dropping it gives the room back.
#[must_use = "the room is given back as soon as this is dropped"]
pub struct Permit<'a, T> {
    chan: &'a Chan<T>,
}

impl<T> Permit<'_, T> {
    /// Sends, with no wait and even if the channel has closed since.
    #[track_caller]
    pub fn send(self, message: T) {
        let state = self.chan.get();
        std::mem::forget(self);
        chan::push(state, message);
    }
}

impl<T> Drop for Permit<'_, T> {
    fn drop(&mut self) {
        self.chan.release(HasPermits::give_back, 1);
    }
}

/// A [`Permit`] that owns its sender.
#[must_use = "the room is given back as soon as this is dropped"]
pub struct OwnedPermit<T> {
    /// `None` only once the permit has been used.
    sender: Option<Sender<T>>,
}

impl<T> OwnedPermit<T> {
    /// Sends, and gives the sender back.
    #[track_caller]
    pub fn send(self, message: T) -> Sender<T> {
        self.spend(|permit| permit.send(message))
    }

    /// Gives the room back unused, and the sender too.
    pub fn release(self) -> Sender<T> {
        self.spend(|permit| drop(permit))
    }

    fn spend(mut self, spend: impl FnOnce(Permit<'_, T>)) -> Sender<T> {
        let sender = self.sender.take().expect("a permit is spent only once");
        spend(Permit { chan: sender.chan() });
        sender
    }
}

impl<T> Drop for OwnedPermit<T> {
    fn drop(&mut self) {
        drop(self.sender.as_ref().map(|sender| Permit { chan: sender.chan() }));
    }
}

opaque_debug!(Permit<'a, T>, OwnedPermit<T>);
