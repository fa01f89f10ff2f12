//! `SIM_DEBUG_AT`, and a run under gdb. The tests whose names begin with `gdb_` need gdb.

use std::hint::black_box;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use sim::process::run;

use crate::common::{assert_contains, ms};
use crate::{hosts, run_ignored, scratch};

/// Only statics with plain names can be read in a build without debug information.
#[unsafe(no_mangle)]
static DEBUGGER_COUNT: AtomicU64 = AtomicU64::new(0);

#[unsafe(no_mangle)]
static DEBUGGER_ADDRESS: AtomicU64 = AtomicU64::new(0);

#[inline(never)]
fn count_until_it_fails() {
    let address = &raw const *Box::leak(Box::new(0u8)) as u64;
    DEBUGGER_ADDRESS.store(address, Relaxed);
    println!("\nallocated {address:#x}, with {} variables", std::env::vars_os().count());
    loop {
        std::thread::sleep(ms(100));
        let count = DEBUGGER_COUNT.fetch_add(1, Relaxed) + 1;
        sim::always!(count < 20 || std::env::var("PROPERTY").is_err(), "it counts to 20");
        assert!(count < 25, "it has counted too far");
    }
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn debugger_has_listed(entries: usize) {
    println!("\nlisted {}", black_box(entries));
}

#[sim::test(isolated)]
#[ignore = "another test runs it"]
async fn counter() {
    let (_network, server, client) = hosts();
    client.spawn(run(|| std::thread::sleep(ms(10_000))));
    let main = || {
        std::fs::create_dir("/data").unwrap();
        ["/data/a", "/data/b"].iter().for_each(|path| std::fs::write(path, "").unwrap());
        debugger_has_listed(std::fs::read_dir("/data").unwrap().count());
        let thread = std::thread::Builder::new().name("counter".into());
        thread.spawn(count_until_it_fails).unwrap().join().unwrap();
    };
    server.spawn(run(main)).await.unwrap();
}

fn run_counter(settings: &[(&str, &str)]) -> (bool, String) {
    let folder = scratch(&crate::common::test_name().replace("::", "-"));
    let usual = [("SIM_FAILURES", folder.to_str().unwrap()), ("RUST_BACKTRACE", "0")];
    run_ignored("debugger::counter", &[&usual, settings].concat())
}

fn line_after<'a>(output: &'a str, start: &str) -> &'a str {
    assert_contains(output, start);
    output.split_once(start).unwrap().1.lines().next().unwrap()
}

#[test]
#[ignore = "it needs gdb"]
fn gdb_shows_the_threads_of_a_function_in_the_very_run() {
    let plain = run_counter(&[]).1;
    let questions = r#"-batch -ex 'set language c' \
        -ex 'printf "count %lu at %#lx\n", *(long *)&DEBUGGER_COUNT, *(long *)&DEBUGGER_ADDRESS'"#;
    let settings =
        [("SIM_DEBUG_AT", "1.55s"), ("SIM_DEBUG_HOST", "server"), ("SIM_GDB_ARGS", questions)];
    let (has_passed, output) = run_counter(&settings);
    assert!(has_passed, "{output}");
    let allocated = line_after(&plain, "allocated ");
    assert_eq!(line_after(&output, "allocated "), allocated);
    assert_eq!(line_after(&output, "count 15 at "), allocated.split(',').next().unwrap());
    let (counter, main) = two_backtraces(&output);
    assert_contains(counter, "waits in clock_nanosleep");
    assert_contains(counter, "debugger::count_until_it_fails");
    assert_contains(main, "the main thread waits in pthread_join");
    assert_contains(main, "debugger::counter");
}

/// Returns the backtraces of the second thread and of the first, which must be the only two.
fn two_backtraces(output: &str) -> (&str, &str) {
    assert!(!output.contains("\nThread 3 "), "{output}");
    let threads = output.split_once("\nThread 2 ").expect(output).1;
    threads.split_once("\nThread 1 ").expect(output)
}

#[test]
#[ignore = "it needs gdb"]
fn gdb_shows_the_failing_thread_at_the_time_that_the_report_gives() {
    for (variable, time, frame) in [("PANIC", "2.5s", "panicking"), ("PROPERTY", "2s", "::Site")] {
        let report = run_counter(&[(variable, "1")]).1;
        assert_eq!(line_after(&report, " SIM_DEBUG_AT=").split(' ').next(), Some(time));
        let settings = [(variable, "1"), ("SIM_DEBUG_AT", time), ("SIM_GDB_ARGS", "-batch")];
        let output = run_counter(&settings).1;
        assert_contains(&output, &format!("on server at {time}, as it fails"));
        let first = two_backtraces(&output).1;
        ["'counter'", frame, "count_until_it_fails"]
            .iter()
            .for_each(|it| assert_contains(first, it));
    }
}

/// This is the manual's recipe.
#[test]
#[ignore = "it needs gdb"]
fn gdb_stops_a_live_function_at_a_breakpoint_after_it_has_listed_a_folder() {
    let manual = include_str!("../../docs/debugger.md");
    let recipe = manual.split_once("```gdb\n").unwrap().1.split_once("```").unwrap().0;
    let commands = recipe.lines().chain(["break debugger_has_listed", "run", "continue"]);
    let output = std::process::Command::new("gdb")
        .arg("-batch")
        .args(commands.flat_map(|it| ["-ex", it]))
        .arg("--args")
        .arg(std::env::current_exe().unwrap())
        .args(["--exact", "debugger::counter", "--ignored", "--nocapture"])
        .env("SIM_FAILURES", scratch("live-gdb"))
        .output()
        .unwrap();
    let output = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert_contains(line_after(&output, "hit Breakpoint 1"), "debugger_has_listed");
    assert_contains(&output, "listed 2\n");
    assert_contains(&output, "it has counted too far");
}

#[test]
fn a_debugger_that_cannot_start_fails_the_test_and_says_why() {
    for (setting, problem) in [
        (("SIM_DEBUG_AT", "3s"), "the run ends at 2.5s, before 3s"),
        (("SIM_DEBUG_AT", "soon"), "give a simulated time with its unit"),
        (("SIM_SEEDS", "2"), "choose one run with SIM_SEED or SIM_CASE"),
        (("SIM_LEND_THREADS", "0"), "leave SIM_LEND_THREADS unset"),
    ] {
        let (has_passed, output) =
            run_counter(&[("SIM_DEBUG_AT", "1s"), ("SIM_GDB", "true"), setting]);
        assert!(!has_passed, "{output}");
        assert_contains(&output, problem);
    }
}
