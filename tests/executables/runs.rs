//! Executables as parts of a run: faults of their hosts, verdicts, searches, and the real clock.

use std::io::{BufRead, BufReader, Read, Result, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::process::ExitStatusExt;

use futures::{AsyncReadExt, AsyncWriteExt};
use sim::net::Network;
use sim::process::Command;
use sim::time::{now, sleep, timeout};

use crate::command::{printed, shell};
use crate::common::{assert_contains, at_ms, child, ms};

/// Answers each byte with the next one.
fn serve() {
    for mut stream in TcpListener::bind("0.0.0.0:7").unwrap().incoming().flatten() {
        let mut byte = [0];
        stream.read_exact(&mut byte).and_then(|()| stream.write_all(&[byte[0] + 1])).unwrap();
    }
}

fn ask(address: &str) {
    let (mut stream, mut answer) = (TcpStream::connect(address).unwrap(), Vec::new());
    stream.write_all(b"a").and_then(|()| stream.read_to_end(&mut answer)).unwrap();
    assert_eq!(answer, b"b");
}

#[sim::test(isolated, strict)]
async fn executables_functions_and_tasks_talk_to_each_other() -> Result<()> {
    let network = Network::new();
    let client = network.host("client");
    network
        .host("executable")
        .start(|| async { Command::function(serve).status().await.map(drop) });
    network.host("function").start(|| sim::process::run(serve));
    sleep(ms(100)).await;
    client.spawn(sim::process::run(|| ask("executable:7"))).await?;
    assert!(client.spawn(Command::function(|| ask("function:7")).status()).await??.success());
    let task = client.spawn(async {
        let (mut stream, mut answer) = (sim::net::TcpStream::connect("executable:7").await?, [0]);
        stream.write_all(&[1]).await?;
        stream.read_exact(&mut answer).await.map(|()| answer)
    });
    assert_eq!(task.await??, [2]);
    Ok(())
}

#[sim::test(isolated, strict)]
async fn every_process_of_a_host_pauses_and_ends_with_it_and_no_other_does() -> Result<()> {
    let network = Network::new();
    let (server, other) = (network.host("server"), network.host("other"));
    let mut bystander = other.spawn(async { shell("exec sleep 99").spawn() }).await??;
    let script = "(while sleep 1; do echo >>/tmp/ticks; sync; done &); exec sleep 99";
    for stop in [sim::net::Host::kill, sim::net::Host::crash] {
        let ticks = || server.disk().read("/tmp/ticks").unwrap_or_default().len();
        let (before, mut child) = (ticks(), server.spawn(async { shell(script).spawn() }).await??);
        let sees =
            format!("kill -0 {} && ! kill -0 {}", child.id().unwrap(), bystander.id().unwrap());
        assert!(server.spawn(shell(&sees).output()).await??.status.success());
        sleep(ms(1500)).await;
        server.pause();
        sleep(ms(5000)).await;
        assert_eq!(ticks(), before + 1);
        server.resume();
        sleep(ms(500)).await;
        stop(&server);
        assert_eq!(child.wait().await?.signal(), Some(libc::SIGKILL));
        server.restart();
        sleep(ms(3000)).await;
        assert_eq!(ticks(), before + 2);
    }
    assert!(bystander.wait().await?.success() && now() == at_ms(99_000));
    Ok(())
}

/// Runs the script in `MODEL` as a server, in the way that its first word names.
async fn model() {
    let (model, server) = (std::env::var("MODEL").unwrap(), Network::new().host("server"));
    let (how, script) = model.split_once(' ').unwrap();
    let mut command = match script {
        "panic" => Command::function(|| _ = std::thread::spawn(|| panic!("in a thread")).join()),
        _ => shell(script),
    };
    match how {
        "received" => _ = server.spawn(command.status()),
        "dropped" => _ = server.spawn(async move { command.spawn().map(drop) }),
        "held" => drop(server.spawn(async move {
            let _child = command.spawn();
            std::future::pending::<()>().await;
        })),
        "awaited" => _ = server.spawn(command.stdin(std::process::Stdio::piped()).output()).await,
        _ => _ = timeout(ms(10), command.kill_on_drop(true).status()).await.unwrap(),
    }
    sleep(ms(2000)).await;
}

#[sim::test(isolated)]
#[ignore = "another test runs it"]
async fn lax() {
    model().await;
}

#[sim::test(isolated, strict)]
#[ignore = "another test runs it"]
async fn strict() {
    model().await;
}

/// Runs an ignored test of this file. Returns whether it passed, and all that it printed.
fn run(test: &str, model: &str, settings: &[(&str, &str)]) -> (bool, String) {
    let mut command = child(&format!("runs::{test}"), model);
    let failures = format!("{}/executable-failures", env!("CARGO_TARGET_TMPDIR"));
    command.arg("--ignored").env("SIM_FAILURES", failures);
    let output =
        command.env("RUST_BACKTRACE", "0").envs(settings.iter().copied()).output().unwrap();
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert_contains(&text, "running 1 test");
    (output.status.success(), text)
}

#[test]
fn a_fault_a_panic_or_a_lost_status_is_a_warning_and_fails_a_strict_run() {
    for (model, text) in [
        ("received sleep 1; kill -SEGV $$", "sh was ended by signal: 11 (SIGSEGV)"),
        ("received sh -c 'kill -ABRT $$'; true", "sh was ended by signal: 6 (SIGABRT)"),
        ("received panic", " panicked: in a thread"),
        ("dropped sleep 1; exit 3", "sh exited with status 3\n"),
        ("held exit 3", "sh exited with status 3\n"),
    ] {
        let (has_passed, output) = run("strict", model, &[]);
        assert!(!has_passed, "{model}: {output}");
        assert_contains(output, text);
    }
    let (has_passed, output) = run("lax", "dropped sleep 1; exit 3", &[]);
    assert!(has_passed, "{output}");
    assert_contains(output, "a process on server at 1s: sh exited with status 3");
    assert!(run("strict", "received false & exit 3", &[]).0);
}

#[test]
fn a_failure_lists_the_call_that_each_thread_waits_in() {
    let output = run("lax", "awaited sh -c 'kill -STOP $$'; true", &[]).1;
    assert_contains(&output, "deadlock");
    assert_contains(&output, "the main thread of sh (1000) on server waits in wait4");
    assert_contains(&output, "the main thread of sh (1001) on server is stopped by a signal");
    assert_contains(
        run("lax", "timed exec sleep 1", &[]).1,
        "of sleep (1000) on localhost waits in",
    );
}

#[sim::test(isolated)]
#[should_panic(expected = "always! \"has arguments\" is false (tests/executables/runs.rs")]
async fn a_false_always_in_a_function_fails_the_run() {
    let check = || sim::always!(std::env::args().len() > 1, "has arguments");
    printed(&mut Command::function(check)).await;
}

#[cfg(feature = "search")]
#[sim::test(isolated, strict, seeds = 2)]
async fn the_sites_of_a_function_count_in_the_sweep() {
    printed(&mut Command::function(|| sim::reachable!("the function runs"))).await;
}

#[sim::test(isolated, strict)]
async fn a_chain_of_short_lived_threads_lets_time_pass() {
    fn start_next() {
        std::thread::spawn(start_next);
    }
    let chain = || {
        start_next();
        std::thread::sleep(ms(1) / 2);
    };
    printed(&mut Command::function(chain)).await;
    assert_eq!(now(), at_ms(0) + ms(1) / 2);
}

/// The server aborts when it starts for the second time.
#[cfg(feature = "search")]
#[sim::test(isolated, strict, seeds = 2)]
#[ignore = "another test runs it"]
async fn under_chaos() {
    let server = Network::new().host("server");
    let script = "test -e /tmp/ran && kill -ABRT $$; : >/tmp/ran; echo first start; kill -STOP $$";
    server.start(move || async move { shell(script).status().await.map(drop) });
    sim::search::Chaos::new([server]).run(ms(5_000)).await;
}

#[cfg(feature = "search")]
#[test]
fn a_failure_under_chaos_is_shrunk_and_its_case_repeats_it() {
    let output = run("under_chaos", "", &[]).1;
    assert_contains(&output, "its 1 fault is needed");
    let case = output.split_whitespace().find_map(|it| it.strip_prefix("SIM_CASE=")).unwrap();
    assert_contains(run("under_chaos", "", &[("SIM_CASE", case)]).1, "sh was ended by signal: 6");
    #[cfg(feature = "report")]
    {
        let page =
            std::fs::read_to_string(std::path::Path::new(case).with_extension("html")).unwrap();
        assert!(page.contains("first start") && page.contains("sh started as process"));
    }
}

/// Two children add to a number in a file, with no lock.
#[cfg(feature = "search")]
#[sim::test(isolated, exhaustive)]
#[ignore = "another test runs it"]
async fn in_every_order() {
    let add = "(read x <n; echo $((x + 1)) >n) &";
    let script = format!("echo 0 >n; {add} {add} wait; read x <n; echo $x");
    assert_eq!(printed(&mut shell(&script)).await, "2\n");
}

#[cfg(feature = "search")]
#[test]
fn a_race_that_shows_once_processes_take_turns_is_reported_without_reorderings() {
    assert_contains(run("in_every_order", "", &[]).1, "it needs no fault and no reordering\n");
}

#[test]
fn a_run_repeats_and_stamps_inherited_output() {
    let model = "received sleep 1; (head -c9 /dev/urandom | od; date +%N) & echo $$ $!; wait";
    let (has_passed, output) = run("strict", model, &[("SIM_CHECK", "1"), ("SIM_STAMP", "1")]);
    assert!(has_passed, "{output}");
    assert_contains(output, "[1s server] 1000 1002\n");
}

#[cfg(feature = "io")]
#[sim::test(isolated, clock = "real", time_limit = "60s")]
#[ignore = "another test runs it"]
async fn served() -> Result<()> {
    let network = Network::new();
    network.host("server").start(|| async { Command::function(serve).status().await.map(drop) });
    let gateway = network.host("edge").expose_tcp("127.0.0.1:0", "server:7").await?;
    let root = || {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        println!("\nlog: {} {}", std::env::args().nth(1).unwrap(), listener.local_addr().unwrap());
        let text = std::io::read_to_string(listener.accept().unwrap().0).unwrap();
        println!(
            "log: {text} {}",
            std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), 0)
        );
    };
    Command::function(root).arg(gateway.local_addr().to_string()).status().await.map(drop)
}

#[cfg(feature = "io")]
#[test]
fn real_clients_reach_live_executables_and_the_run_replays() -> Result<()> {
    let journal = crate::common::scratch("executable.journal").display().to_string();
    let mut command = child("runs::served", "");
    command.arg("--ignored").env("SIM_RECORD", &journal).stdout(std::process::Stdio::piped());
    let mut service = command.spawn()?;
    let lines = BufReader::new(service.stdout.take().unwrap()).lines().map_while(Result::ok);
    let mut log = lines.filter(|line| line.starts_with("log: "));
    let addresses = log.next().unwrap();
    let (gateway, root) = addresses[5..].split_once(' ').unwrap();
    ask(gateway);
    TcpStream::connect(root)?.write_all(b"hello")?;
    let rest = Vec::from_iter(log);
    assert!(service.wait()?.success() && rest[0].starts_with("log: hello "));
    let (has_passed, replayed) = run("served", "", &[("SIM_REPLAY", &journal)]);
    assert!(has_passed, "{replayed}");
    assert_contains(replayed, &format!("{addresses}\n{}\n", rest[0]));
    Ok(())
}

#[sim::test(isolated, strict, shuffle)]
async fn a_shuffled_run_lets_a_signal_or_a_semaphore_overtake_its_sender() {
    use libc::*;
    /// Returns how many of 32 children, each of which waits, have run before the parent's next call.
    fn overtakers(wait: impl Fn(), wake: impl Fn(i32)) -> usize {
        let overtakes = |_: &i32| unsafe {
            let child = fork();
            if child == 0 {
                wait();
                _exit(0);
            }
            std::thread::sleep(ms(1));
            wake(child);
            let has_ended = waitpid(child, &mut 0, WNOHANG) == child;
            waitpid(child, &mut 0, 0);
            has_ended
        };
        (0..32).filter(overtakes).count()
    }
    let counts = || unsafe {
        let set = semget(IPC_PRIVATE, 1, 0o600);
        let add = |sem_op| _ = semop(set, &mut sembuf { sem_num: 0, sem_op, sem_flg: 0 }, 1);
        let by_signal = overtakers(|| _ = pause(), |child| _ = kill(child, SIGTERM));
        for count in [by_signal, overtakers(|| add(-1), |_| add(1))] {
            assert!((1..32).contains(&count), "{count}");
        }
    };
    printed(&mut Command::function(counts)).await;
}
