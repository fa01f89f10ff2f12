//! The `SIM_` settings, and how `#[sim::main]` ends a process. Each case is a child process: this
//! same program, told which model to run.

mod common;

use std::process::Command;

use common::{assert_contains, without_settings};

fn describe() {
    println!("seed {} on {:?}", sim::rand::seed(), sim::Clock::current());
}

#[sim::main(seed = 5, clock = "virtual")]
async fn program() {
    describe();
}

#[sim::main(clock = "virtual")]
async fn stuck() {
    std::future::pending::<()>().await;
}

/// Runs the model that the parent asks for. Asked for none, it checks a hand-built runtime.
#[test]
fn child() {
    let by_hand = |builder: sim::Builder| builder.build()?.block_on(async { describe() });
    match std::env::var("MODEL").as_deref() {
        Ok("program") => program(),
        Ok("stuck") => stuck(),
        Ok("asked") => by_hand(sim::Runtime::builder().read_env()).unwrap(),
        _ => {
            by_hand(sim::Runtime::builder()).unwrap();
            assert_eq!(common::runtime().seed(), 0);
        }
    }
}

/// The child's exit status, and all that it printed.
fn run(model: &str, settings: &[(&str, &str)]) -> (Option<i32>, String) {
    let mut command = without_settings(Command::new(std::env::current_exe().unwrap()));
    command.args(["--exact", "child", "--nocapture"]).env("MODEL", model);
    let output = command.envs(settings.iter().copied()).output().unwrap();
    (output.status.code(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[test]
fn a_setting_overrides_the_argument_unless_it_is_empty() {
    for (value, seed) in [("41", 41), (" 1_000\t", 1000), ("0xFF", 255), ("", 5), ("  ", 5)] {
        let (_, output) = run("program", &[("SIM_SEED", value), ("SIM_QUEUE", " Calendar ")]);
        assert_contains(output, &format!("seed {seed} on Virtual"));
    }
}

#[test]
fn a_hand_built_runtime_reads_settings_only_when_asked_and_never_the_clock() {
    let settings = [("SIM_SEED", "9"), ("SIM_CLOCK", "real")];
    assert_contains(run("unasked", &settings).1, "seed 0 on Virtual");
    assert_contains(run("asked", &settings).1, "seed 9 on Virtual");
}

#[test]
fn a_bad_value_stops_the_run_with_its_name_and_the_accepted_forms() {
    for (name, value, forms) in [
        ("SIM_SEED", "-1", "whole number"),
        ("SIM_SEED", "18446744073709551616", "whole number"),
        ("SIM_QUEUE", "Splay", "wheel, heap, calendar or list"),
        ("SIM_CLOCK", "wall", "virtual or real"),
    ] {
        let (status, output) = run("program", &[(name, value)]);
        assert_eq!(status, Some(1));
        assert_contains(&output, &format!("error: bad value \"{value}\" for {name}"));
        assert_contains(&output, forms);
    }
}

#[test]
fn the_real_clock_works_or_names_the_feature_that_it_needs() {
    let expected = if cfg!(feature = "io") { "seed 5 on Real" } else { "needs the `io` feature" };
    assert_contains(run("program", &[("SIM_CLOCK", "REAL")]).1, expected);
    let built = sim::Runtime::builder().clock(sim::Clock::Real).build();
    assert_eq!(built.is_ok(), cfg!(feature = "io"));
}

#[test]
fn an_error_from_main_is_printed_and_exits_non_zero() {
    let (status, output) = run("stuck", &[("SIM_SEED", "3")]);
    assert_eq!(status, Some(1));
    assert_contains(&output, "error: deadlock at 0s (seed 3)");
    assert_contains(&output, "\"main\"  spawned at tests/settings.rs:");
}
