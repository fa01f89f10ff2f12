//! What an executable's paths lead to, and the calls on them.
//!
//! An executable sees two layers. The upper one is its host's simulated disk. The lower one is read-only: the
//! machine's system folders, what a test has added, and generated files. A file of the disk hides a lower file of
//! the same path, and folders of the same path merge. Whatever is changed or created goes to the disk.
//!
//! | Files, from the top down | Their job |
//! |---|---|
//! | `names.rs`, `metadata.rs`, `contents.rs`, `xattr.rs`, `older.rs` | The calls |
//! | `socket_paths.rs` | The paths of Unix sockets |
//! | `opening.rs` | Opening what a path leads to |
//! | `resolver.rs` | Resolving a path. Every call on a path goes through it |
//! | `place.rs` | What both layers have at one path, and copying from the lower one to the disk |
//! | `layout.rs`, `etc.rs` | What the lower layer of each host holds |
//! | `lower_file.rs` | An open file of the lower layer |
//! | `node.rs`, `real.rs` | A file of the lower layer, and the only access to the machine's files |

pub(super) mod contents;
mod etc;
mod layout;
mod lower_file;
pub(super) mod metadata;
pub(super) mod names;
mod node;
pub(super) mod older;
mod opening;
mod place;
mod real;
mod resolver;
mod socket_paths;
pub(super) mod xattr;

pub(crate) use contents::{read_at, real_descriptor};
pub use layout::{Hosts, add};
pub(crate) use layout::{expose, expose_as};
pub(super) use lower_file::LowerFile;
pub(crate) use metadata::status;
pub(crate) use names::change_folder;
pub(crate) use node::{Folder, Node, Viewer};
pub(crate) use opening::{open, open_program};
pub(crate) use place::path_of;
pub(crate) use socket_paths::resolve_sockets_of;
