//! All of this front end's `unsafe` code: the OS processes in which executables run.
//!
//! | File | Its job |
//! |---|---|
//! | `space.rs` | The kernel's `Space` and `Memory` |
//! | `template.rs` | The first station, and the walls that confine all of them |
//! | `station.rs` | One OS process: starting it, calling its stub, and killing it |
//! | `stub.rs`, `stub.s` | The machine code of a station, and the memory that it uses |
//! | `sharing.rs`, `sharing/` | Sharing the simulator's memory, so that its thread can run in stations |
//! | `affinity.rs` | Keeping a run on one core |
//! | `maps.rs` | Listing the simulator's own mappings |
#![allow(unsafe_code)]

pub mod affinity;
pub mod maps;
pub mod sharing;
mod space;
pub mod station;
mod stub;
pub mod template;
