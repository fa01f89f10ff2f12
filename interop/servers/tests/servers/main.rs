//! Real servers, unmodified, each serve a real client across a lossy link and survive a crash of their host.
//!
//! Each file has a `scenario`, and a test that runs it twice for each of `SERVER_SEEDS` seeds and compares the two
//! captures and outputs. To run one scenario alone: `SIM_SEED=3 cargo test -- --ignored redis::scenario`.

mod clap_main;
mod common;
mod etcd;
mod heed_store;
mod nginx;
mod node;
mod postgres;
mod python;
mod redis;
mod sled_store;
mod smol_server;
