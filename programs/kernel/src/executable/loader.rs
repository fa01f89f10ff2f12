//! Loading an ELF file, and building its first stack.
