//! How a run fails, and what the user gets then.

use crate::project::{Project, run_once};

/// A server that never syncs what it counts, and that says so when it finds less than it has acknowledged.
const FORGETFUL: &str = r#"
version = 1
seeds = 30
env = { SYNC = "sync" }

[hosts.server]
setup = "touch data"
start = "sh -c 'if [ -d acknowledged ]; then grep -q x data || echo LOST; else sleep 2; echo x > data; $SYNC data; mkdir acknowledged; sync .; fi; exec sleep 1000'"
disk.crash_model = "keep-nothing"
fail_on = "^LOST"

[chaos]
for = "10s"
only = ["crash", "clock-jump", "pause"]
mean_gap = "1s"
"#;

#[test]
fn each_kind_of_failure_fails_the_run_and_names_its_cause() {
    for (lines, cause) in [
        ("setup = 'false'", "a: `false` exited with 1"),
        (
            "run = \"sh -c 'echo first; printf last; exit 3'\"",
            "exited with 3: last\n  | first\n  | last",
        ),
        ("check = \"sh -c 'kill -9 $$'\"", "was ended by signal: 9"),
        ("run = 'echo a PANIC'\nfail_on = 'PAN+IC'", "matches `PAN+IC`\n  | a PANIC"),
        ("start = \"sh -c 'printf PANIC; sleep 1000'\"\nfail_on = 'PANIC'", "matches `PANIC`"),
        ("run = \"sh -c 'echo {} > /dev/history; true'\"", "/dev/history, which nothing checks"),
        ("start = 'false'", "the server `false` exited with 1\nno fault had happened yet"),
        ("start = 'true'\nallow_exits = []", "not in `allow_exits`"),
        ("start = 'sleep 1000'\nready = { port = 80 }", "nothing accepts connections on port 80"),
        ("ready = 'sleep 1000'\nready_within = '1s'", "has not ended within 10s"),
        ("run = 'sleep 1000'", "`sleep 1000` has not ended within the `time_limit` of 600s"),
    ] {
        run_once(&format!("[hosts.a]\n{lines}")).expect(1, &[cause, "the run failed"]);
    }
}

#[test]
fn a_failure_is_shrunk_and_the_printed_command_repeats_it() {
    let project = Project::empty();
    project.write("my cluster.toml", FORGETFUL);
    let line = "twinclock run 'my cluster.toml' --set 'SYNC=echo -n' --out \"it's out\" --keep logs,disks,capture --json found.json";
    let found = project.run(line).expect(1, &["to 1 fault", "server crashes", "matches `^LOST`"]);
    let failure = &project.json("found.json")["failures"][0];
    assert_eq!(failure["odds"][0]["nanoseconds"], 0, "{failure}");
    let certain = &failure["certain_from"];
    assert!(certain["nanoseconds"].as_u64() > Some(2_000_000_000), "{failure}");
    assert_eq!(certain["failures"], certain["branches"]);
    assert!(project.read("it's out/my cluster.html").contains("LOST"));
    let log = project.read("it's out/my cluster.files/server.log");
    assert!(log.contains("* server crashes") && log.ends_with("| LOST\n"), "{log}");
    assert_eq!(project.read("it's out/my cluster.files/server.disk/home/user/data"), "");
    assert!(project.path("it's out/my cluster.files/capture.pcap").metadata().unwrap().len() >= 24);

    let ending = found.text.lines().find(|line| line.contains("the run fails")).unwrap();
    project
        .run(&format!("export SIM_SEEDS=5; {}", found.repeat_command()))
        .expect(1, &[ending, "the run failed"]);
    let mended = found.repeat_command().replace("echo -n", "sync");
    project.run(&mended).expect(0, &["1 run passed"]);
}

#[test]
fn shrinking_that_runs_out_of_time_advises_the_option() {
    let line = "twinclock run --set SYNC=true --shrink 1ns";
    Project::new(FORGETFUL).run(line).expect(1, &["; --shrink 10min would go on"]);
}

#[test]
fn a_case_that_no_longer_applies_is_an_error() {
    let project = Project::new(FORGETFUL);
    project.write("old.case", "twinclock case 1\nseed 0\nafter 1s for 1s crash gone\nend\n");
    project.run("twinclock run --case old.case").expect(2, &["no longer applies", "no host gone"]);
}

#[test]
fn a_history_is_checked_once_all_has_run() {
    let cluster = |read| {
        format!(
            r#"history = "register"
            [hosts.a]
            run = '''sh -c 'printf "%s\n" "$@" > /dev/history' sh '{{"type":"invoke","f":"write","value":1}}' '{{"type":"ok"}}' '''
            check = '''sh -c 'printf "%s\n" "$@" > /dev/history' sh '{{"type":"invoke","f":"read"}}' '{{"type":"ok","value":{read}}}' '''
            "#
        )
    };
    run_once(&cluster("1")).expect(0, &["operations: 2 ok"]);
    run_once(&cluster("null")).expect(1, &["not linearizable"]);
    let invalid = run_once(&cluster("oops")).expect(1, &["oops"]);
    assert!(!invalid.text.contains("thread"), "{}", invalid.text);
}

#[test]
fn a_fault_of_the_processor_is_a_warning_unless_the_file_is_strict() {
    let host = r#"hosts.a.run = '''sh -c 'sh -c "kill -SEGV \$\$"; true' '''"#;
    run_once(host).expect(0, &["warning:", "SIGSEGV"]);
    run_once(&format!("strict = true\n{host}")).expect(1, &["failure:", "SIGSEGV"]);
}

#[test]
fn an_option_overrides_a_setting_and_that_overrides_the_file() {
    let project = Project::new("version = 1\nseeds = 2\nhosts.a.run = 'true'");
    project.run("twinclock run").expect(0, &["2 runs passed"]);
    project.run("SIM_SEEDS=3 twinclock run").expect(0, &["3 runs passed"]);
    project.run("SIM_SEEDS=3 twinclock run --seeds 1").expect(0, &["1 run passed"]);
    project
        .run("SIM_SEED=7 twinclock run --json one.json")
        .expect(0, &["* run `true`", "1 run passed"]);
    assert_eq!(project.json("one.json")["first_seed"], 7);
    project.run("twinclock run --budget 300ms --json timed.json").expect(0, &[]);
    let timed = project.json("timed.json");
    assert!(
        timed["planned_runs"].is_null() && timed["seconds"].as_f64().unwrap() >= 0.3,
        "{timed}"
    );
}

#[test]
fn an_always_assertion_that_is_false_fails_the_run_at_once() {
    let line = r#"{"antithesis_assert":{"assert_type":"always","display_type":"Always","id":"paid","message":"paid",
        "hit":true,"must_hit":true,"condition":false}}"#;
    let project =
        Project::new("version = 1\nhosts.a = { files = 'assert.sh', run = 'sh assert.sh' }");
    let line = line.replace('\n', "");
    project.write(
        "assert.sh",
        format!("echo '{line}' > $ANTITHESIS_SDK_LOCAL_OUTPUT; sleep 1; echo later"),
    );
    let outcome = project
        .run("twinclock run --seed 0")
        .expect(1, &["always \"paid\": reached 1 time, true 0"]);
    assert!(!outcome.text.contains("later"), "{}", outcome.text);
}

#[test]
fn chaos_that_has_tested_nothing_is_a_warning_unless_the_file_is_strict() {
    let sweep = |top: &str, client: &str, gap: &str| {
        let hosts = format!("hosts.a.start = 'sleep 1000'\nhosts.b = {{ {client} }}");
        let chaos = format!("chaos = {{ for = '10s', only = 'pause', mean_gap = '{gap}' }}");
        Project::new(&format!("version = 1\nseeds = 2\n{top}\n{hosts}\n{chaos}"))
            .run("twinclock run")
    };
    sweep("", "run = 'sleep 10'", "100h").expect(0, &["warning: the chaos has caused no fault"]);
    sweep("", "run = 'true'", "1s").expect(0, &["warning: in every run, the clients have ended"]);
    sweep("strict = true", "run = 'true'", "1s").expect(1, &["but the sweep failed"]);
    sweep("strict = true", "run = 'sleep 10'", "1s").expect(0, &[]);
    sweep("strict = true", "run = 'true', check = 'true'", "1s").expect(0, &[]);
}

#[test]
fn what_an_executable_prints_guides_a_sweep() {
    // Each byte is right for one seed in eight, so all three are for one in 512.
    let project = Project::new(
        "version = 1\nseeds = 400\n[hosts.a]\nfiles = ['lock.sh']\nrun = 'bash lock.sh'",
    );
    let script =
        "for step in one two three; do (( SRANDOM % 8 )) && exit 0; echo $step; done; exit 1";
    project.write("lock.sh", script);
    let found = project
        .run("twinclock run --guided --shrink off")
        .expect(1, &["exited with 1: three", "reseeding"]);
    project.run(found.repeat_command()).expect(1, &["exited with 1: three"]);
}
