//! Runs the `twinclock` command as a user would. The hosts' programs are those of a bare Debian.
#![cfg(all(target_os = "linux", target_arch = "x86_64", target_env = "gnu"))]

mod debugger;
mod failures;
mod hosts;
mod live;
mod mistakes;
mod project;
mod reports;
mod shards;
