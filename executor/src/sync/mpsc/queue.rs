//! The messages of a channel, first in first out.
//!
//! Most channels hold one message at a time. So the oldest has a place of its own, which is quicker
//! to reach than a ring's, and such a channel never allocates a ring.

use std::collections::VecDeque;

use crate::base::unwind::drop_each;

pub(super) struct Queue<T> {
    /// If there is one here, it is older than all in `rest`.
    first: Option<T>,
    rest: VecDeque<T>,
}

impl<T> Queue<T> {
    pub fn new() -> Self {
        Self { first: None, rest: VecDeque::new() }
    }

    pub fn len(&self) -> usize {
        usize::from(self.first.is_some()) + self.rest.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.first.is_none() && self.rest.is_empty()
    }

    #[inline]
    pub fn push(&mut self, message: T) {
        if self.is_empty() {
            self.first = Some(message);
        } else {
            self.rest.push_back(message);
        }
    }

    #[inline]
    pub fn pop(&mut self) -> Option<T> {
        if self.first.is_some() { self.first.take() } else { self.rest.pop_front() }
    }
}

/// A receiver empties the queue when it is dropped. Messages are left only if a permit has sent one
/// since, or if the receiver was dropped on another thread after its runtime.
impl<T> Drop for Queue<T> {
    fn drop(&mut self) {
        drop_each(std::iter::from_fn(|| self.pop()));
    }
}
