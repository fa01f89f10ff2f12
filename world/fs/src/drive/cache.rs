//! When the page cache writes changes back, and when it evicts pages.
//!
//! Only a crash or a failed sync can show whether a change has been written back. So write-back needs no timer:
//! the changes that have come due are made durable just before those, and before anything that alters when
//! changes come due.

use std::ops::Range;

use twinclock_executor::time::{Instant, now};

use super::{Drive, Handle};
use crate::errno::Result;
use crate::tree::{NodeId, PAGE};

const PAGE_BYTES: u64 = PAGE as u64;

impl Drive {
    /// Makes durable the changes that are old enough, unless the disk is stalled.
    pub fn write_back(&mut self) {
        if let Some(delay) = self.write_back_delay.filter(|_| self.timing.stalled_until <= now()) {
            self.tree.write_back_due(|made| made + delay <= now());
        }
    }

    /// Stalls the disk until `end`, in place of any stall that is under way.
    pub fn stall_until(&mut self, end: Instant) {
        self.write_back();
        self.timing.stalled_until = end;
    }

    /// Draws, for each page that a read of `bytes` touches, whether it has been evicted.
    #[inline]
    pub(super) fn draw_evictions(&mut self, node: NodeId, bytes: &Range<u64>) {
        if self.conditions.evictions > 0.0
            && self.tree.has_dropped_pages(node)
            && self.mirror_of(node).is_none()
        {
            for page in bytes.start / PAGE_BYTES..bytes.end.div_ceil(PAGE_BYTES) {
                if self.happens(self.conditions.evictions) {
                    self.counters.evicted_pages += self.tree.evict(node, page..page + 1);
                }
            }
        }
    }

    /// `POSIX_FADV_DONTNEED`: evicts the clean pages whose bytes all lie in `bytes`.
    pub fn evict(&mut self, handle: Handle, bytes: Range<u64>) -> Result<()> {
        let node = self.usable(handle)?.node;
        // Linux does not evict pages that are mapped.
        if self.mirror_of(node).is_some() {
            return Ok(());
        }
        let first = bytes.start.div_ceil(PAGE_BYTES);
        let end = match bytes.end == self.tree[node].status().length {
            true => bytes.end.div_ceil(PAGE_BYTES),
            false => bytes.end / PAGE_BYTES,
        };
        self.counters.evicted_pages += self.tree.evict(node, first..end.max(first));
        Ok(())
    }
}
