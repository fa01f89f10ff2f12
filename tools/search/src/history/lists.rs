//! Transactions that append to lists and read them, and the check of their isolation.
//!
//! The method is that of Kingsbury and Alvaro's Elle. Each read of a list shows the order of all appends so far. That
//! tells which transaction must come before which, and a cycle of such dependencies is an anomaly.
//!
//! | File | Its job |
//! |---|---|
//! | `step.rs` | The specification |
//! | `versions.rs` | The order of each list's elements, and the anomalies that need no cycle |
//! | `dependencies.rs` | The dependencies between transactions, and the reports of their cycles |
//! | `graph.rs` | Finding a short cycle |

mod dependencies;
mod graph;
mod step;
mod versions;

pub use step::{ListStep, Lists};
use twinclock_executor::Error;

use self::dependencies::{Cycle, Dependencies};
use self::versions::Versions;
use super::finding::Finding;
use super::recording::History;
use super::specification::Datum;

/// A level of isolation between transactions. Each level forbids all that those before it do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Isolation {
    /// A transaction sees only what others have committed. This forbids G0, G1a, G1b and G1c.
    ReadCommitted,
    /// A transaction sees one snapshot, and no two that overlap change the same key. This also forbids lost updates,
    /// G-single and G-nonadjacent.
    Snapshot,
    /// The transactions could have run one at a time. This also forbids G2-item, which includes write skew.
    Serializable,
    /// They could have run one at a time, each at a moment between its call and its return.
    StrictSerializable,
}

impl Isolation {
    /// Returns the kinds of cycle that the level forbids, with the gravest first.
    fn forbidden(self) -> &'static [Cycle] {
        use Cycle::{Any, InRealTime, OfWrites, OfWritesAndReads, WithoutAdjacentMisses};
        let all = &[OfWrites, OfWritesAndReads, WithoutAdjacentMisses, Any, InRealTime];
        match self {
            Self::ReadCommitted => &all[..2],
            Self::Snapshot => &all[..3],
            Self::Serializable => &all[..4],
            Self::StrictSerializable => all,
        }
    }
}

impl<K: Datum, V: Datum> History<Lists<K, V>> {
    /// Checks that the transactions have had this level of isolation. It takes time roughly in proportion to the
    /// number of elements that they have appended and read.
    ///
    /// # Errors
    ///
    /// If there is an anomaly that the level forbids. The error names it, and the transactions that make it up. Also
    /// if an element is appended to one list twice, or if no append or no read has been committed.
    pub fn check_isolation(&self, level: Isolation) -> Result<(), Error> {
        self.check_with(|all| {
            let has_snapshots = level != Isolation::ReadCommitted;
            let versions = Versions::of(all, has_snapshots)?;
            let mut dependencies = Dependencies::of(all, &versions);
            for &cycle in level.forbidden() {
                if cycle == Cycle::WithoutAdjacentMisses {
                    versions.check_no_update_lost()?;
                }
                dependencies.check_none(cycle)?;
            }
            let lists = || versions.lists.values();
            if lists().all(|it| it.order.is_empty() && it.unread.is_empty()) {
                Err(Finding::nothing_to_check("no append has been committed"))
            } else if lists().all(|it| it.reads.is_empty()) {
                Err(Finding::nothing_to_check("no read has been committed"))
            } else {
                Ok(())
            }
        })
    }
}
