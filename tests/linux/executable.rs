//! Runs scripts as an executable, and compares their lines with the kernel's.

use std::io::Write;
use std::ops::Range;

use sim::process::Command;

use crate::kernel::assert_same_lines;
use crate::script::Script;

/// How many scripts one process runs.
const BATCH: u64 = 50;

/// The executable is loaded at another address than the test, so a script is named by its distance from this function.
fn anchor() -> usize {
    anchor as *const () as usize
}

fn run_scripts() {
    let setting = std::env::var("SCRIPTS").unwrap();
    let [distance, start, end] =
        setting.split(' ').map(|it| it.parse().unwrap()).collect::<Vec<usize>>()[..]
    else {
        panic!("SCRIPTS is {setting}");
    };
    let address = anchor().wrapping_add(distance);
    let script = unsafe { std::mem::transmute::<*const (), fn(&mut Script)>(address as *const ()) };
    for seed in start..end {
        let lines = Script::run_with_numbers(seed as u64, script);
        std::io::stdout().write_all((lines.join("\0") + "\0").as_bytes()).unwrap();
    }
}

pub async fn agrees(seeds: Range<u64>, script: fn(&mut Script)) {
    if std::env::var_os("LINUX_ONLY_FUNCTIONS").is_some() {
        return;
    }
    for start in seeds.clone().step_by(BATCH as usize) {
        let (end, distance) =
            (seeds.end.min(start + BATCH), (script as usize).wrapping_sub(anchor()));
        let expected =
            Vec::from_iter((start..end).flat_map(|seed| Script::run_with_numbers(seed, script)));
        let mut command = Command::function(run_scripts);
        let output =
            command.env("SCRIPTS", format!("{distance} {start} {end}")).output().await.unwrap();
        let (status, errors) = (output.status, String::from_utf8_lossy(&output.stderr));
        assert!(
            status.success(),
            "the executable of seeds {start}..{end} ended with {status}\n{errors}"
        );
        let found = String::from_utf8(output.stdout).unwrap();
        assert_same_lines(
            &expected,
            &Vec::from_iter(found.split_terminator('\0').map(String::from)),
            "executable",
        );
    }
}
