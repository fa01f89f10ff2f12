//! Printing each call of an executable, for `SIM_STRACE`. It changes nothing that a program can see.

use std::fmt::Write;
use std::future::poll_fn;
use std::pin::Pin;

use syscalls::Errno as ErrnoName;
use syscalls::x86_64::Sysno::{self, *};
use twinclock_executor::time::now;

use crate::caller::Caller;
use crate::failure::{Result, reply};
use crate::syscalls::Syscall;

/// The most bytes of a buffer that are shown.
const LONGEST_SHOWN: usize = 48;

/// Returns which arguments of a call are paths, as a set of bits.
#[rustfmt::skip]
fn paths(number: Sysno) -> u8 {
    match number {
        open | creat | stat | lstat | statfs | access | execve | chdir | mkdir | rmdir | unlink | readlink | chmod
        | chown | lchown | truncate | mknod => 0b1,
        openat | newfstatat | statx | faccessat | faccessat2 | execveat | mkdirat | unlinkat | readlinkat | fchmodat
        | fchownat | utimensat | mknodat => 0b10,
        rename | link | symlink => 0b11,
        symlinkat => 0b101,
        renameat | renameat2 | linkat => 0b1010,
        _ => 0,
    }
}

/// Describes a call that is about to be answered. Of a call that has fewer than six arguments, the first four
/// registers are shown, whether it uses them or not.
#[cold]
pub fn describe(caller: &Caller<'_>, call: &Syscall) -> String {
    let count =
        if matches!(call.number, mmap | futex | sendto | recvfrom | pselect6) { 6 } else { 4 };
    let text = |index: usize, address: usize| match call.number {
        write | pwrite64 | sendto if index == 1 => {
            let mut bytes = vec![0; call.arguments[2].min(LONGEST_SHOWN)];
            caller.memory.copy_in(address, &mut bytes).ok().map(|()| bytes)
        }
        number if paths(number) >> index & 1 == 1 => {
            Some(caller.memory.copy_string_in(address).ok()?.into_bytes())
        }
        _ => None,
    };
    let arguments = call.arguments.into_iter().take(count).enumerate().map(|(index, value)| {
        match text(index, value) {
            Some(bytes) => format!("\"{}\"", bytes.escape_ascii()),
            None => number_text(value),
        }
    });
    format!("{}({})", call.number, Vec::from_iter(arguments).join(", "))
}

/// Small numbers are shown in decimal, and so are negative `int`s.
fn number_text(value: usize) -> String {
    match value as i32 {
        small @ -4096..0 if value >> 32 == 0 || value as isize == small as isize => {
            small.to_string()
        }
        _ if value < 1 << 16 => value.to_string(),
        _ => format!("{value:#x}"),
    }
}

/// Awaits the answer to a call. If the call is `traced` and has to wait, it is printed then. The future is
/// borrowed, since it is too large to move for each call.
#[inline]
pub async fn noting_wait<F: Future>(
    caller: &Caller<'_>,
    mut traced: Option<&str>,
    mut answer: Pin<&mut F>,
) -> F::Output {
    let noting = poll_fn(|cx| {
        let state = answer.as_mut().poll(cx);
        traced.take().filter(|_| state.is_pending()).inspect(|call| print(caller, call, None));
        state
    });
    noting.await
}

/// Prints a call with its result, or with none if it is about to wait.
#[cold]
pub fn print(caller: &Caller<'_>, call: &str, result: Option<Result<usize>>) {
    let mut line = format!("[{} {} {}] {call}", now(), caller.process.host, caller.thread.id);
    let _ = match result.map(reply) {
        None => writeln!(line, " ..."),
        Some(error @ -4095..0) => {
            writeln!(line, " = {}", ErrnoName::new(-error as i32).name().unwrap_or("an error"))
        }
        Some(value) => writeln!(line, " = {}", number_text(value as usize)),
    };
    let _ = caller.kernel().machine.write(2, line.as_bytes());
}
