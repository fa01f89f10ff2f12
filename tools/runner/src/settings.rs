//! Reading the `SIM_` settings from the environment.

pub(crate) mod debug;
pub(crate) mod misspelt;
mod output_file;
pub(crate) mod parse;
mod variable;

pub use output_file::OutputFile;
pub(crate) use variable::{read, read_file, read_switch};
