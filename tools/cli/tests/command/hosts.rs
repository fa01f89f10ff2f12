//! What the keys of a file do.

use crate::project::{Outcome, Project, fixture, run_once};

/// Returns the simulated times, in seconds, of the lines of a shown run that contain `part`.
fn times_of(outcome: &Outcome, part: &str) -> Vec<f64> {
    let lines = outcome.text.lines().filter(|line| line.contains(part));
    lines.filter_map(|line| line.trim().split_once("s ")?.0.parse().ok()).collect()
}

/// Runs a case that lists these faults.
fn run_case(lines: &str, faults: &str) -> Outcome {
    let project = Project::new(&format!("version = 1\n{lines}"));
    project.write("faults.case", format!("twinclock case 1\nseed 0\n{faults}\nend\n"));
    project.run("twinclock run --case faults.case")
}

#[test]
fn the_file_that_init_writes_passes_and_repeats() {
    let line = "twinclock init && SIM_CHECK=1 twinclock run --seeds 2";
    Project::empty().run(line).expect(0, &["2 runs passed", "faults: "]);
}

#[test]
fn a_file_of_version_1_still_runs() {
    let line = format!("twinclock run '{}'", fixture("version-1.toml").display());
    Project::empty().run(&line).expect(0, &["2 runs passed", "operations: 4 ok"]);
}

#[test]
fn a_case_of_version_2_stops_a_server_gracefully_and_warns_if_it_then_fails() {
    let server = "sh -c 'trap \"sleep 1; echo saved; exit 3\" TERM; echo up; sleep 1000 & wait'";
    let project = Project::new(&format!(
        "version = 1\nchaos.for = '10s'\nhosts.a = {{ start = '''{server} ''', allow_exits = [0] }}"
    ));
    project.write("stop.case", "twinclock case 2\nseed 0\nafter 1s for 5s stop 2s on a\nend\n");
    let outcome = project.run("twinclock run --case stop.case");
    let outcome = outcome.expect(
        0,
        &[
            "a is sent SIGTERM, is killed within 2s, and restarts after 5s",
            "sh exited with status 3, after SIGTERM",
        ],
    );
    let (ups, saved) = (times_of(&outcome, "| up"), times_of(&outcome, "| saved"));
    // The chaos begins when the server has been up for a second.
    assert_eq!([saved[0], ups[1]].map(|time| (time - ups[0]).round()), [3.0, 7.0]);
}

#[test]
fn further_kinds_of_fault_have_names() {
    let chaos =
        "chaos = { for = '5s', only = ['stop', 'clock-drift', 'interrupts'], mean_gap = '200ms' }";
    let project =
        Project::new(&format!("version = 1\nseeds = 8\nhosts.a.start = 'sleep 1000'\n{chaos}"));
    project
        .run("twinclock run")
        .expect(0, &["8 runs passed", " stop", " clock-drift", " interrupts"]);
}

#[test]
fn variables_are_replaced_as_a_shell_would() {
    let arguments = r#"$A "$A" '$A' ${B}x "\$A" $EMPTY "$EMPTY" a\ b "it's $B" # it's a comment"#;
    let (a, b) = ("one  'two' #3", r#"back\slash"$`"#);
    let project = Project::new(&format!(
        "version = 1\nenv = {{ A = \"{a}\", B = 'unset', EMPTY = '' }}\nhosts.a.run = '''printf [%s] {arguments}\n'''"
    ));
    let real = project
        .shell(&format!("printf [%s] {arguments}"))
        .envs([("A", a), ("B", b)])
        .output()
        .unwrap();
    let expected = format!("| {}\n", String::from_utf8(real.stdout).unwrap());
    project.run(&format!("twinclock run --seed 0 --set 'B={b}'")).expect(0, &[&expected]);
}

#[test]
fn each_host_of_an_entry_knows_its_name_address_and_user() {
    let run = r#"sh -c 'echo $HOST $INDEX $HOSTS_DB $(id -u) $PWD; getent ahostsv4 $HOST | grep -q "^$ADDRESS "'"#;
    let outcome = run_once(&format!(
        "[hosts.first]\n[hosts.db]\ncount = 2\nuser = 7\nfolder = '/data'\nrun = '''{run} '''"
    ));
    outcome.expect(0, &["| db1 1 db1 db2 7 /data", "| db2 2 db1 db2 7 /data"]);
}

#[test]
fn files_are_copies_beside_the_cluster_file_and_mounts_never_change() {
    let project = Project::empty();
    project.write("sub/cluster.toml", "version = 1\n[hosts.a]\nfiles = ['bin', '../top']\nmounts = '../data:/data'\nrun = 'bin/go'");
    project
        .write("sub/bin/go", "#!/bin/sh\ncat top /data/real; echo changed | tee top > /data/real");
    project.write("top", "from the top\n");
    project.write("data/real", "mounted\n");
    project
        .run("twinclock run sub/cluster.toml --seed 0")
        .expect(2, &["cluster.toml:5:7:", "chmod +x"]);
    project
        .run("chmod +x sub/bin/go; twinclock run sub/cluster.toml --seed 0")
        .expect(0, &["| from the top", "| mounted"]);
    assert_eq!([project.read("top"), project.read("data/real")], ["from the top\n", "mounted\n"]);
}

#[test]
fn the_phases_come_in_order_and_set_up_survives_a_crash() {
    let lines = r#"
        disk.crash_model = "keep-nothing"
        [hosts.server]
        setup = "sh -c 'sleep 2; echo kept > data'"
        start = "sh -c 'cat data; sleep 3; echo up; exec sleep 1000'"
        ready = { output = "^up" }
        [hosts.client]
        setup = ["echo tables", "sleep 1"]
        run = "echo running"
        check = "echo checking"
        [chaos]
        for = "10s"
    "#;
    let outcome = run_case(lines, "after 8s for 1s crash server").expect(0, &[]);
    let seconds = |part| Vec::from_iter(times_of(&outcome, part).into_iter().map(f64::floor));
    assert_eq!(seconds("| kept"), [2.0, 15.0]);
    assert_eq!(["| tables", "| running", "| checking"].map(seconds), [[5.0], [6.0], [18.0]]);
}

#[test]
fn a_client_that_is_crashed_goes_on_with_the_command_that_it_was_running() {
    let lines = "hosts.a.run = ['echo first', \"sh -c 'echo second; sleep 5'\"]\nchaos = { for = '3s', hosts = 'a' }";
    let outcome = run_case(lines, "after 1s for 1s crash a").expect(0, &[]);
    assert_eq!(
        (times_of(&outcome, "| first"), times_of(&outcome, "| second")),
        (vec![0.0], vec![0.0, 2.0])
    );
}

#[test]
fn each_call_of_a_hosts_programs_takes_its_call_cost() {
    let echoes = "sh -c 'echo first; echo second'";
    let outcome =
        run_once(&format!("[hosts.a]\ncall_cost = '1s'\nrun = \"{echoes}\"")).expect(0, &[]);
    let [first, second] = ["| first", "| second"].map(|line| times_of(&outcome, line)[0]);
    assert!(first > 10.0 && second == first + 1.0, "{}", outcome.text);
}

#[test]
fn a_server_is_restarted_as_its_policy_says() {
    for (status, policy, starts) in
        [(0, "always", 3), (0, "on-failure", 1), (1, "on-failure", 3), (1, "never", 1)]
    {
        let outcome = run_once(&format!(
            "[hosts.a]\nstart = \"sh -c 'sleep 2; exit {status}'\"\nrestart = '{policy}'\nrestart_delay = '3s'\n\
             allow_exits = [0, 1]\nrun = 'sleep 10'"
        ));
        assert_eq!(
            times_of(&outcome.expect(0, &[]), "* start"),
            [0.0, 5.0, 10.0][..starts],
            "{policy}"
        );
    }
}

#[test]
fn a_server_may_fail_after_a_fault_but_must_recover() {
    let server = |mend| {
        format!(
            "chaos.for = '3s'\n[hosts.a]\nready_within = '5s'\n\
             start = \"sh -c 'if ! mkdir lock; then {mend} exit 1; fi; exec sleep 1000'\""
        )
    };
    run_case(&server("rmdir lock;"), "after 1s for 1s kill a").expect(0, &["exited with 1"]);
    run_case(&server(""), "after 1s for 1s kill a")
        .expect(1, &["a: it is not ready again after the chaos", "File exists"]);
}

#[test]
fn links_and_disks_take_the_times_that_the_file_gives() {
    let outcome = run_once(
        r#"
        network = { latency = "100ms", ipv6 = false }
        links = { from = "a", to = "b", latency = "400ms" }
        [hosts.a]
        disk.sync_latency = "2s"
        run = ["bash -c '! echo > /dev/tcp/b/9'", "sync .", "echo done"]
        [hosts.b]
        "#,
    );
    let outcome = outcome.expect(0, &["refused"]);
    assert_eq!(
        (times_of(&outcome, "* run `sync"), times_of(&outcome, "| done")),
        (vec![0.5], vec![2.5])
    );
    run_once("[hosts.a]\ndisk.capacity = '8KiB'\nrun = 'cp /bin/sh .'")
        .expect(1, &["No space left"]);
}

/// Runs a host `a` that has these lines. Its only fault is a short pause, and all is healed 10 s after it is ready.
fn run_with_a_pause(lines: &str) -> Outcome {
    run_case(&format!("[hosts.a]\n{lines}\n[chaos]\nfor = '10s'"), "after 1s for 1ms pause a")
}

#[test]
fn a_server_that_stays_down_fails_the_run_unless_its_exit_is_allowed() {
    let host =
        "start = \"sh -c 'echo up; sleep 5; exit 3'\"\nready.output = 'up'\nrestart = 'never'";
    run_with_a_pause(host).expect(1, &["not ready again after the chaos", "is not running"]);
    run_with_a_pause(&format!("{host}\nallow_exits = [3]")).expect(0, &["1 with status 3"]);
}

#[test]
fn a_line_that_says_ready_counts_for_as_long_as_its_own_server_runs() {
    let fails_once = "echo $0; [ -e old ] && exec sleep 1000; touch old; sleep 9; exit 1";
    let rest = "ready.output = 'up'\nrestart_delay = '3s'\ncheck = 'true'";
    for start in [
        format!("\"sh -c '{fails_once}' up\""),
        format!("[\"sh -c 'echo up; sleep 1000'\", \"sh -c '{fails_once}' other\"]"),
    ] {
        let outcome = run_with_a_pause(&format!("start = {start}\n{rest}")).expect(0, &[]);
        let checked = times_of(&outcome, "* check")[0];
        assert!((12.0..12.2).contains(&checked), "{}", outcome.text);
    }
}

#[test]
fn a_server_whose_file_a_failing_disk_cannot_read_is_started_again() {
    let project = Project::new(
        "version = 1\nhosts.a = { files = 'nap', start = './nap 1000' }\nchaos.for = '10s'",
    );
    let faults = "after 1s for 3s disk-errors 100% a\nafter 2s for 1ms crash a";
    project.write("faults.case", format!("twinclock case 1\nseed 0\n{faults}\nend\n"));
    let line = "cp /bin/sleep nap; twinclock run --case faults.case";
    project.run(line).expect(0, &["cannot start", "Input/output error"]);
}

#[test]
fn a_failure_does_not_change_the_files_of_the_run_that_repeats_it() {
    let project = Project::new(
        "version = 1\nhosts.a = { files = '.', run = \"sh -c 'ls -Ri; cat in/link; false'\" }",
    );
    project.write("in/real", "linked\n");
    let line = "ln -sf real in/link; twinclock run --seed 0 | grep ' a | '";
    let first = project.run(line).expect(0, &["cluster.toml", "| linked"]).text;
    assert!(project.path("twinclock-out").exists());
    assert_eq!(project.run(line).text, first);
}
