//! `Command` and `Child`: what a program is started with, its pipes, and the errors of starting.

use std::io::{ErrorKind, Result};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::Stdio;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use futures::{AsyncReadExt, AsyncWriteExt};
use sim::net::Network;
use sim::process::{Child, Command};
use sim::time::{now, sleep, timeout};

use crate::common::{assert_contains, at_ms, ms, pattern};

pub fn shell(script: &str) -> Command {
    let mut command = Command::new("sh");
    command.args(["-c", script]);
    command
}

pub async fn printed(command: &mut Command) -> String {
    let output = command.output().await.unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[sim::test(isolated, strict)]
async fn a_program_has_the_same_defaults_on_every_machine() {
    let path = "/usr/local/bin:/usr/bin:/bin:/usr/local/sbin:/usr/sbin:/sbin";
    let expected = format!("HOME=/home/user\nLANG=C.UTF-8\nPATH={path}\nUSER=user\n");
    assert_eq!(printed(&mut Command::new("env")).await, expected);
    let script = "echo $PPID $(id -u) $(id -g) $(pwd) $(ulimit -n) $(cat)";
    assert_eq!(printed(&mut shell(script)).await, "1 1000 1000 / 1024\n");
}

#[sim::test(isolated, strict)]
async fn every_setting_reaches_the_program_even_from_a_std_command() {
    let mut std = std::process::Command::new("sh");
    std.args(["-c", r#"kill -0 -$$ && echo "$0|$A|$B|$HOME" $(id -u) $(id -g) $(pwd) >&2"#]);
    std.arg0("é\"\n")
        .env_clear()
        .env("A", "a b")
        .uid(7)
        .gid(8)
        .process_group(0)
        .current_dir("/tmp");
    std.stderr(Stdio::piped());
    let mut command = Command::from(std);
    let child = command.envs([("B", "b"), ("A", "=")]).env_remove("B").spawn().unwrap();
    assert!(child.stdin.is_none() && child.stdout.is_none());
    assert_eq!(child.wait_with_output().await.unwrap().stderr, "é\"\n|=|| 7 8 /tmp\n".as_bytes());
    assert_eq!(command.as_std().get_program(), "sh");
}

#[sim::test(isolated, strict)]
async fn pipes_carry_more_than_they_hold_and_join_two_children() -> Result<()> {
    let mut first = Command::new("cat").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
    let joint: Stdio = first.stdout.take().unwrap().try_into()?;
    let second = sim::spawn(shell("cat; echo done >&2").stdin(joint).output());
    let (mut stdin, bytes) = (first.stdin.take().unwrap(), pattern(200_000));
    stdin.write_all(&bytes).await?;
    stdin.close().await?;
    let output = second.await?.unwrap();
    assert!(output.stdout == bytes && output.stderr == b"done\n" && first.wait().await?.success());

    let mut endless = Command::new("yes").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
    let mut stdin = endless.stdin.take().unwrap();
    endless.stdout.take().unwrap().read_exact(&mut [0; 9]).await?;
    assert_eq!(endless.wait().await?.signal(), Some(libc::SIGPIPE));
    assert_eq!(stdin.write(b"x").await.unwrap_err().kind(), ErrorKind::BrokenPipe);
    Ok(())
}

#[sim::test(isolated, strict)]
async fn a_child_can_be_signalled_and_awaited_from_another_host() -> Result<()> {
    fn sendable<T: Send>(value: T) -> T {
        value
    }
    let server = Network::new().host("server");
    let start = |script| server.spawn(async move { sendable(shell(script)).spawn() });
    let mut child: Child = sendable(start("trap 'sleep 1; exit 4' TERM; sleep 9 & wait").await??);
    assert!(timeout(ms(500), sendable(child.wait())).await.is_err());
    assert_eq!((child.try_wait()?, child.id()), (None, Some(1000)));
    assert_eq!(child.signal(65).unwrap_err().kind(), ErrorKind::InvalidInput);
    child.signal(libc::SIGTERM)?;
    assert_eq!((child.wait().await?.code(), now(), child.id()), (Some(4), at_ms(1500), None));
    child.kill().await?;
    assert_eq!(child.try_wait()?.unwrap().code(), Some(4));

    let mut child = start("exec sleep 9").await??;
    child.signal(libc::SIGABRT)?;
    assert_eq!(child.wait().await?.signal(), Some(libc::SIGABRT));
    Ok(())
}

#[sim::test(isolated, strict)]
async fn a_dropped_child_lives_on_unless_it_is_killed_on_drop() {
    let host = Network::new().host("host");
    for (name, kills) in [("kept", false), ("killed", true)] {
        let status = shell(&format!("sleep 1; : >/tmp/{name}")).kill_on_drop(kills).status();
        assert!(host.spawn(timeout(ms(500), status)).await.unwrap().is_err());
    }
    sleep(ms(2000)).await;
    assert!(host.disk().read("/tmp/kept").is_ok() && host.disk().read("/tmp/killed").is_err());
    host.spawn(shell("sleep 9 & sleep 9").status());
    sleep(ms(1)).await;
}

#[sim::test(isolated, strict)]
async fn a_program_that_cannot_start_is_an_error_that_names_the_cause() -> Result<()> {
    let mut foreign = std::fs::read("/bin/true")?;
    foreign[18] = 183;
    for (path, bytes, mode) in [
        ("/plain", &b""[..], 0o644),
        ("/lost", b"#!/no/such", 0o755),
        ("/foreign", &foreign, 0o755),
    ] {
        sim::fs::write(path, bytes).await?;
        sim::fs::set_permissions(path, sim::fs::Permissions::from_mode(mode)).await?;
    }
    let unknown = std::io::Error::from_raw_os_error(libc::ENOEXEC).kind();
    for (command, kind, text) in [
        (
            &mut Command::new("no-such"),
            ErrorKind::NotFound,
            "cannot run no-such: no folder of the PATH",
        ),
        (&mut Command::new("./no-such"), ErrorKind::NotFound, "neither the host nor this machine"),
        (&mut Command::new(""), ErrorKind::NotFound, "neither the host nor this machine"),
        (Command::new("sh").env("PATH", "/tmp"), ErrorKind::NotFound, "no folder of the PATH"),
        (
            &mut Command::new("/plain"),
            ErrorKind::PermissionDenied,
            "not a file that may be executed",
        ),
        (&mut Command::new("/tmp"), ErrorKind::PermissionDenied, "not a file that may be executed"),
        (&mut Command::new("/lost"), ErrorKind::NotFound, "its interpreter /no/such"),
        (&mut Command::new("/lost"), ErrorKind::NotFound, "that sim::process::mount has added"),
        (&mut Command::new("/foreign"), unknown, "x86-64"),
        (shell("").current_dir("/no"), ErrorKind::NotFound, "no working folder /no"),
        (shell("").process_group(5), ErrorKind::PermissionDenied, "process group 5"),
        (shell("").arg("a\0"), ErrorKind::InvalidInput, "null byte"),
        (shell("").env("A", "\0"), ErrorKind::InvalidInput, "null byte"),
        (shell("").stdin(std::fs::File::open("/bin/true")?), ErrorKind::Unsupported, "stdin of a"),
    ] {
        let error = command.spawn().unwrap_err();
        assert_eq!(error.kind(), kind, "{error}");
        assert_contains(error, text);
    }
    Ok(())
}

#[sim::test]
async fn a_run_that_is_not_isolated_gets_an_error() {
    assert_contains(Command::new("true").status().await.unwrap_err(), "add `isolated`");
}

#[sim::test(isolated, strict)]
async fn a_program_of_the_machine_becomes_visible_without_its_neighbours() -> Result<()> {
    let folder =
        tempfile::Builder::new().prefix(&format!("visible-{}", std::process::id())).tempdir()?;
    let script = folder.path().join("run");
    std::fs::write(folder.path().join("neighbour"), "")?;
    std::fs::write(&script, "#!/bin/sh\nls $(dirname $0)")?;
    std::fs::set_permissions(&script, PermissionsExt::from_mode(0o700))?;
    let up = "../".repeat(std::env::current_dir()?.components().count());
    for path in [format!("{up}{}", script.display()), script.display().to_string()] {
        assert_eq!(printed(&mut Command::new(path)).await, "run\n");
    }
    // On the host, this path leads to a folder.
    std::env::set_current_dir(&folder)?;
    assert_eq!(printed(&mut Command::new("./run")).await, "run\n");
    Ok(())
}

#[sim::test(isolated)]
async fn a_function_has_fresh_statics_and_its_own_arguments_at_each_start() {
    static STARTS: AtomicU32 = AtomicU32::new(0);
    STARTS.store(5, Relaxed);
    let mut command = Command::function(|| {
        let arguments = Vec::from_iter(std::env::args().skip(1));
        println!("{} {arguments:?} {:?}", STARTS.fetch_add(1, Relaxed), std::env::var("A"));
        assert!(arguments.len() < 2, "too many");
    });
    assert_eq!(printed(&mut command).await, "0 [] Err(NotPresent)\n");
    assert_eq!(printed(command.arg("x").env("A", "a")).await, "0 [\"x\"] Ok(\"a\")\n");
    let output = command.arg("y").output().await.unwrap();
    assert_eq!(output.status.code(), Some(101));
    assert_contains(String::from_utf8_lossy(&output.stderr), "too many");
}

#[sim::test(isolated, strict)]
async fn a_program_on_a_slow_disk_starts_late_or_fails_when_it_is_awaited() -> Result<()> {
    let host = Network::new().host("host");
    host.disk().set_conditions(sim::fs::Conditions::new().latency(ms(10))).unwrap();
    let run = |text: &'static str| async move {
        sim::fs::write("/script", text).await?;
        sim::fs::set_permissions("/script", sim::fs::Permissions::from_mode(0o755)).await?;
        Command::new("/script").spawn().unwrap().wait().await
    };
    assert_eq!(host.spawn(run("#!/bin/sh\nexit 3")).await??.code(), Some(3));
    assert_contains(host.spawn(run("#!/no/such")).await?.unwrap_err(), "its interpreter /no/such");
    Ok(())
}
