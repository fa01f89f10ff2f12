//! Open files: what descriptors refer to.
//!
//! No method of an [`Object`] waits. One that would have to fails with `EAGAIN`, and the object notifies its
//! [`Watchers`] when another try may succeed. Blocking calls, `poll` and `epoll` are all built on that.
//!
//! The kinds of file are in the public modules here, in `socket/` and in `disk/`.

mod buffers;
pub mod device;
pub mod epoll;
pub mod eventfd;
mod events;
mod inode;
mod object;
mod orphan;
pub mod pipe;
pub mod real;
pub mod timer;
mod watchers;

pub use buffers::{Received, gather, scatter, total};
pub use events::{ERR, Events, HUP, IN, OUT, RDHUP, ROOM, when};
pub use inode::Inode;
pub use object::{File, LARGE_FILE, Object, Orphan};
pub use watchers::{Observer, Watchers};
