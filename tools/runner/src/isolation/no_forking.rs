//! What takes the place of `forking.rs` on processors that cannot have checkpoints.

use std::fs::File;
use std::os::fd::RawFd;
use std::time::Duration;

use twinclock_search::{Checkpoint, Forker, Request};

use super::protocol::Forked;

pub const IS_POSSIBLE: bool = false;
pub const BRANCH: u8 = 0;
pub const DISMISS: u8 = 0;

pub fn hold_start(_: RawFd, _: &File, _: bool) -> Result<(), String> {
    Err("this processor allows no checkpoints".into())
}

pub struct Forking;

impl Forking {
    pub fn new(_: &'static File, _: bool, _: Duration) -> Self {
        Self
    }

    pub fn finish(&self) -> Forked {
        Forked::default()
    }
}

impl Forker for Forking {
    fn offer(&self, _: Checkpoint) -> Option<Request> {
        None
    }
}
