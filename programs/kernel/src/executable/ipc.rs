//! System V shared memory and semaphores. Each host has its own, which outlive its processes but not a crash.
//!
//! | File | Its job |
//! |---|---|
//! | `shared_memory.rs`, `semaphores.rs` | Each kind of object, and its calls |
//! | `table.rs` | A host's objects of one kind, with their keys and permissions |

pub mod semaphores;
pub mod shared_memory;
mod table;
