//! What channels, locks, sockets and resources are made of.
//!
//! | File | Its job |
//! |---|---|
//! | `confined.rs` | State that needs no lock, because one thread has it |
//! | `list.rs` | A fair line of waiters |
//! | `wakeup.rs` | A stored waker, which is usually just a task's key |

mod confined;
mod list;
mod wakeup;

pub use confined::{Confined, OnEvent};
pub use list::{Ticket, Wait, WaitList, wake_each};
pub use wakeup::Wakeup;
