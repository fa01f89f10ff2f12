//! A seed is one run, with mimalloc as the global allocator.

#[path = "../../../tests/processes/one_run.rs"]
mod one_run;
mod travel;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;
