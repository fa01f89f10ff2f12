//! A seed is one run, with jemalloc as the global allocator.

#[path = "../../../tests/processes/one_run.rs"]
mod one_run;
mod travel;

#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;
