//! Runs its arguments as a command on a simulated host, and exits with that command's status.
//!
//! ```sh
//! cargo run --features process --example command -- sh -c 'sleep 3600; date'
//! echo 'print(6 * 7)' | cargo run --features process --example command -- --stdin python3
//! ```
//!
//! `--stdin` passes on all of the real standard input, which only one run can read: do not use it with a sweep or with
//! `SIM_CHECK`. `SIM_SEED` sets the seed, `SIM_STAMP=1` puts the simulated time before each line, and `SIM_STRACE=1`
//! prints each system call.

use std::io::{self, Read};
use std::os::unix::process::ExitStatusExt;
use std::process::{ExitCode, Stdio};

use futures::AsyncWriteExt;
use sim::net::Network;
use sim::process::Command;

#[sim::main(isolated, clock = "virtual")]
async fn main() -> io::Result<ExitCode> {
    let (mut words, mut input) = (std::env::args_os().skip(1).peekable(), Vec::new());
    if words.next_if(|word| word == "--stdin").is_some() {
        io::stdin().read_to_end(&mut input)?;
    }
    let Some(program) = words.next() else {
        eprintln!("usage: command [--stdin] PROGRAM [ARGUMENT]...");
        return Ok(ExitCode::from(2));
    };
    let run = async move {
        let mut child = Command::new(program).args(words).stdin(Stdio::piped()).spawn()?;
        let mut stdin = child.stdin.take().expect("it is piped");
        // A program need not read all of its input.
        sim::spawn(async move { stdin.write_all(&input).await.ok() });
        child.wait().await
    };
    let code = match Network::new().host("host").spawn(run).await? {
        Ok(status) => status.code().or(status.signal().map(|it| 128 + it)).unwrap_or(1),
        Err(error) => {
            eprintln!("{error}");
            127
        }
    };
    Ok(ExitCode::from(code as u8))
}
