//! Files that are on a disk.
//!
//! | The file | Is reached through | In |
//! |---|---|---|
//! | Any file of a simulated host | The host's simulated disk | `disk/file.rs`, `disk/directory.rs` |
//! | A system file that the disk lacks, and that is only read | A native call | `disk/system.rs` |
//! | Any file of a live root host | A native call, recorded in the journal | `disk/live.rs` |
//!
//! `syscalls/route.rs` decides which of these applies to a call of a function. The paths of an executable are resolved
//! in `executable/files/`.

pub mod directory;
pub mod file;
pub mod live;
pub mod locks;
pub mod records;
pub mod system;
