//! What takes the place of `stations.rs` on processors that cannot run executables.

use std::ffi::c_long;

pub fn allow_travel(_: bool) {}

pub fn for_sharing(_: c_long, _: [usize; 6]) -> Option<isize> {
    None
}

pub fn go_home() {}

pub fn is_lost() -> bool {
    false
}

pub fn recall() {}

pub fn stop_program() {}

pub fn end() {}
