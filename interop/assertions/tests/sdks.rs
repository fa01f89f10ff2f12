//! Antithesis's real SDKs, for Rust and Python. `interop/run` installs the second in `target/python`.

use std::time::Duration;

use sim::process::{Command, mount_everywhere, receive_lines};

const FOLDER: &str = env!("CARGO_MANIFEST_DIR");

#[sim::test(isolated, strict)]
#[ignore = "another test runs it"]
async fn bank() -> std::io::Result<()> {
    receive_lines("/dev/assertions", sim::search::record_assertion)?;
    let mut command = Command::new(env!("CARGO_BIN_EXE_assertions"));
    if std::env::var("BANK_LANGUAGE").unwrap() == "Python" {
        mount_everywhere(FOLDER, "/bank")?;
        mount_everywhere(format!("{FOLDER}/../target/python"), "/packages")?;
        command = Command::new("python3");
        command.arg("/bank/bank.py").env("PYTHONPATH", "/packages");
    }
    command.arg(std::env::var("BANK_MODE").unwrap());
    command.env("ANTITHESIS_SDK_LOCAL_OUTPUT", "/dev/assertions");
    let host = sim::net::Network::new().host("bank");
    host.spawn(command.status());
    // The program never exits or syncs, so its lines count only if they are taken as they are written.
    sim::time::sleep(Duration::from_secs(10)).await;
    host.crash();
    Ok(())
}

/// Sweeps `bank`, and checks its verdict and some parts of what it prints.
fn assert_sweep(language: &str, (mode, seeds): (&str, &str), passes: bool, parts: &[&str]) {
    let output = std::process::Command::new(std::env::current_exe().unwrap())
        .args(["--exact", "bank", "--ignored", "--nocapture"])
        .envs([("BANK_LANGUAGE", language), ("BANK_MODE", mode)])
        .envs([("SIM_SEEDS", seeds), ("SIM_SHRINK", "off")])
        .output()
        .unwrap();
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert_eq!(output.status.success(), passes, "{mode}: {text}");
    for part in parts {
        assert!(text.contains(part), "{mode}: {part:?} is not in {text}");
    }
}

fn assert_each_kind(language: &str, file: &str) {
    let summary = [
        "always!    \"no overdraft\": reached 6 times in 6 runs",
        "always!    \"no fortune\": reached 6 times in 6 runs",
        "sometimes! \"heads\": reached 6 times in 6 runs, true ",
        "reachable! \"audited\": reached 6 times in 6 runs",
        "always!    \"rarely checked\": never reached (",
    ];
    assert_sweep(language, ("right", "6"), true, &summary);
    let overdraft = ["always \"no overdraft\" is false (", file, "{\"balance\":-5}\n  on bank"];
    assert_sweep(language, ("overdraw", "1"), false, &overdraft);
    assert_sweep(language, ("rare", "1"), false, &["always \"rarely checked\" is false"]);
    assert_sweep(language, ("trespass", "1"), false, &["unreachable \"the vault\" is reached"]);
    let never_true = "\"lucky\" was reached 2 times and was never true";
    assert_sweep(language, ("unlucky", "2"), false, &[never_true]);
    let never_reached = "1 site was never reached in 6 runs:\n  reachable! \"audited\" (";
    assert_sweep(language, ("lazy", "6"), false, &[never_reached]);
}

#[test]
fn the_assertions_of_the_rust_sdk_are_sites() {
    assert_each_kind("Rust", "src/main.rs:11)");
}

#[test]
fn the_assertions_of_the_python_sdk_are_sites() {
    assert_each_kind("Python", "bank.py:15)");
}
