//! The calls for extended attributes. A regular file or a folder of a disk has those of the `user` namespace.
//!
//! Each call has three forms: for a path, for a path whose last link is not followed, and for a descriptor.

use std::ffi::c_char;

use libc::{AT_FDCWD, AT_SYMLINK_NOFOLLOW, ENODATA, EOPNOTSUPP, ERANGE};
use twinclock_fs::seam::Kind;

use super::place::{Found, Place};
use super::resolver::{find, find_open, viewer};
use crate::caller::Caller;
use crate::failure::{Errno, Result, require};
use crate::memory::Ptr;

type Text = Ptr<c_char>;

const LONGEST_NAME: usize = 255;

/// The most bytes that one file's attributes may take, with their names.
const ROOM: usize = 64 << 10;

/// What an attribute takes apart from its name and its value.
const OVERHEAD: usize = 16;

macro_rules! forms {
    ($($work:ident($($argument:ident: $kind:ty),*) as $path:ident, $link:ident, $open:ident;)*) => {$(
        pub fn $path(caller: &Caller<'_>, path: Text, $($argument: $kind),*) -> Result<usize> {
            $work(caller, find(caller, AT_FDCWD, path, 0)?, $($argument),*)
        }

        pub fn $link(caller: &Caller<'_>, path: Text, $($argument: $kind),*) -> Result<usize> {
            $work(caller, find(caller, AT_FDCWD, path, AT_SYMLINK_NOFOLLOW)?, $($argument),*)
        }

        pub fn $open(caller: &Caller<'_>, fd: i32, $($argument: $kind),*) -> Result<usize> {
            $work(caller, find_open(caller, fd)?, $($argument),*)
        }
    )*};
}

forms! {
    get(name: Text, value: Ptr<u8>, size: usize) as getxattr, lgetxattr, fgetxattr;
    list(names: Ptr<u8>, size: usize) as listxattr, llistxattr, flistxattr;
    remove(name: Text) as removexattr, lremovexattr, fremovexattr;
    set(name: Text, value: Ptr<u8>, size: usize, flags: i32) as setxattr, lsetxattr, fsetxattr;
}

/// Reads an attribute's name, and checks that the caller has the permission `wanted` on a file that may have it.
fn check(caller: &Caller<'_>, found: Found, name: Text, wanted: i32) -> Result<(Place, Vec<u8>)> {
    let name = caller.memory.read_string(name)?.into_bytes();
    require((1..=LONGEST_NAME).contains(&name.len()), ERANGE)?;
    require(name.starts_with(b"user."), EOPNOTSUPP)?;
    let unsuitable = if wanted == libc::W_OK { libc::EPERM } else { ENODATA };
    let place = found.place(unsuitable)?;
    require(matches!(place.kind(), Kind::File | Kind::Directory), unsuitable)?;
    place.allow(viewer(caller), wanted)?;
    require(!place.is_sealed(), EOPNOTSUPP)?;
    require(name != b"user.", libc::EINVAL).map(|()| (place, name))
}

/// Copies a result to the program, and returns its length. A `size` of zero asks only for the length.
fn deliver(caller: &Caller<'_>, bytes: &[u8], to: Ptr<u8>, size: usize) -> Result<usize> {
    if size > 0 {
        require(bytes.len() <= size, ERANGE)?;
        caller.memory.write_bytes(to, bytes)?;
    }
    Ok(bytes.len())
}

fn get(
    caller: &Caller<'_>,
    found: Found,
    name: Text,
    value: Ptr<u8>,
    size: usize,
) -> Result<usize> {
    let (place, name) = check(caller, found, name, libc::R_OK)?;
    let bytes = place.disk.and_then(|spot| spot.with_extended(|all| all.get(&name).cloned()));
    deliver(caller, &bytes.ok_or(Errno(ENODATA))?, value, size)
}

fn list(caller: &Caller<'_>, found: Found, names: Ptr<u8>, size: usize) -> Result<usize> {
    let mut bytes = Vec::new();
    if let Found::Place(Place { disk: Some(spot), .. }) = found {
        spot.with_extended(|all| bytes.extend(all.keys().flat_map(|name| name.iter().chain(&[0]))));
    }
    deliver(caller, &bytes, names, size)
}

fn remove(caller: &Caller<'_>, found: Found, name: Text) -> Result<usize> {
    let (place, name) = check(caller, found, name, libc::W_OK)?;
    let removed = place.disk.and_then(|spot| spot.with_extended(|all| all.remove(&name)));
    require(removed.is_some(), ENODATA).map(|()| 0)
}

fn set(
    caller: &Caller<'_>,
    found: Found,
    name: Text,
    value: Ptr<u8>,
    size: usize,
    flags: i32,
) -> Result<usize> {
    require(flags & !(libc::XATTR_CREATE | libc::XATTR_REPLACE) == 0, libc::EINVAL)?;
    require(size <= ROOM, libc::E2BIG)?;
    let ((place, name), mut bytes) = (check(caller, found, name, libc::W_OK)?, vec![0; size]);
    caller.memory.read_bytes(value, &mut bytes)?;
    place.on_disk(viewer(caller))?.with_extended(|all| {
        match all.contains_key(&name) {
            true => require(flags & libc::XATTR_CREATE == 0, libc::EEXIST)?,
            false => require(flags & libc::XATTR_REPLACE == 0, ENODATA)?,
        }
        let afterwards = all.iter().filter(|(other, _)| **other != name).chain([(&name, &bytes)]);
        let used: usize = afterwards.map(|(name, value)| OVERHEAD + name.len() + value.len()).sum();
        require(used <= ROOM, libc::ENOSPC)?;
        all.insert(name, bytes);
        Ok(0)
    })
}
