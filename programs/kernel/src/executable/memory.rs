//! A process's memory.
//!
//! | Files, from the top down | Their job |
//! |---|---|
//! | `calls.rs` | `mmap` and its relatives |
//! | `futex.rs` | Futexes and robust lists |
//! | `memfd.rs` | `memfd_create`, and seals |
//! | `files.rs` | Mapping each kind of file |
//! | `memory_file.rs` | The real memory behind a mapped file of a simulated disk, or a shared segment |
//! | `mappings.rs` | An address space, kept in step with its record |
//! | `regions.rs` | The record of what is mapped where, and finding free addresses |
//! | `layout.rs` | Which addresses are used for what |

pub mod calls;
pub mod files;
pub mod futex;
pub mod layout;
mod mappings;
pub mod memfd;
mod memory_file;
mod regions;

pub use futex::thread_ended;
pub use mappings::{HooksPage, Mappings};
pub use memory_file::{MemoryFile, has_cut_private_pages};
pub use regions::{Backing, Identity, Region, Source};
