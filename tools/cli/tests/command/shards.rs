//! Sharing out a sweep, and joining its reports.

use serde_json::Value;

use crate::project::{LOTTERY, Project};

/// Returns what must not depend on how a sweep was shared out.
fn findings(report: &Value) -> Vec<Value> {
    let failures = report["failures"].as_array().unwrap().iter();
    let failures =
        failures.flat_map(|it| ["cause", "runs", "seed", "command"].map(|key| it[key].clone()));
    ["runs", "failed_runs", "passed"]
        .map(|key| report[key].clone())
        .into_iter()
        .chain(failures)
        .collect()
}

/// Asserts that the shards which `launch` starts find what one sweep finds.
fn assert_same_as_one_sweep(launch: &str, reports: &str) {
    let project = Project::new(LOTTERY);
    project.run("twinclock run --keep-going --json whole.json").expect(1, &[]);
    let launched = project.run(launch);
    let merged = project.run(&format!("twinclock merge {reports} --json joined.json"));
    assert_eq!(merged.status, 1, "{}{}", launched.text, merged.text);
    assert_eq!(findings(&project.json("joined.json")), findings(&project.json("whole.json")));
}

#[test]
fn shards_together_find_what_one_sweep_finds() {
    let launch = "for k in 5 4 3 2 1; do twinclock run --keep-going --shard $k/5; done";
    assert_same_as_one_sweep(launch, "twinclock-out/cluster.shard-*.json");
}

#[test]
fn the_tasks_of_a_slurm_array_and_their_ranks_are_shards() {
    let launch = "export SLURM_ARRAY_TASK_MIN=10 SLURM_ARRAY_TASK_MAX=13 SLURM_ARRAY_TASK_STEP=3 SLURM_ARRAY_TASK_COUNT=2
        for id in 10 13; do for rank in 0 1; do
          SLURM_ARRAY_TASK_ID=$id SLURM_PROCID=$rank SLURM_STEP_NUM_TASKS=2 twinclock run --keep-going --json part.json
        done; done";
    assert_same_as_one_sweep(launch, "part.shard-?-of-4.json");
    let list = "SLURM_ARRAY_TASK_ID=1 SLURM_ARRAY_TASK_MIN=1 SLURM_ARRAY_TASK_MAX=7 SLURM_ARRAY_TASK_COUNT=3 twinclock run";
    Project::new(LOTTERY).run(list).expect(2, &["not one range"]);
}

#[test]
#[ignore = "it needs Open MPI"]
fn the_ranks_of_mpirun_are_shards() {
    let launch = "HOME=$PWD mpirun --allow-run-as-root --oversubscribe --mca orte_abort_on_non_zero_status 0 -n 3 \
                  twinclock run --keep-going";
    assert_same_as_one_sweep(launch, "twinclock-out/cluster.shard-?-of-3.json");
}

#[test]
fn reports_that_are_not_one_whole_sweep_are_refused() {
    let project = Project::new(
        "version = 1\nseeds = 2\nenv.A = 1\nhosts.a = { run = 'true', files = 'data' }",
    );
    project.write("data", "old");
    for (name, options) in
        [("1", "1/3"), ("2", "2/3"), ("3", "3/3"), ("half", "2/2"), ("set", "2/3 --set A=2")]
    {
        project.run(&format!("twinclock run --json {name} --shard {options}")).expect(0, &[]);
    }
    project.run("twinclock run --json later --shard 2/3 --seed 9 --seeds 2; touch unfinished");
    project.run("echo new > data; twinclock run --json edited --shard 2/3; head -c 100 2 > cut");
    project.run("twinclock merge 3 1 2").expect(0, &["all 3 shards: 2 runs passed"]);
    project
        .run("twinclock merge --partial 1 unfinished 3 --json some")
        .expect(0, &["only 2 of 3 shards"]);
    project.run("twinclock merge some 2").expect(0, &["all 3 shards: 2 runs passed"]);
    for (reports, cause) in [
        ("1 3", "there is no report from: 2\n"),
        ("1 2 3 some", "shard 1 is in both 1 and some"),
        ("1 half", "one is of 3 shards, and the other of 2"),
        ("1 set", "different cluster files"),
        ("1 edited", "different cluster files"),
        ("1 later", "the other at 9"),
        ("1 unfinished", "its shard has not ended"),
        ("1 cut", "cut is not a JSON report"),
    ] {
        project.run(&format!("twinclock merge {reports}")).expect(2, &[cause]);
    }
}

#[test]
fn a_sometimes_assertion_is_judged_over_all_shards() {
    let project = Project::new(
        "version = 1\nhosts.a = { files = 'assert.sh', run = 'sh assert.sh' }\nenv.WHEN = '*[01]'",
    );
    let line = r#"{"antithesis_assert":{"assert_type":"sometimes","display_type":"Sometimes","id":"rare","message":"rare",
        "hit":true,"must_hit":true,"condition":%s}}"#.replace('\n', "");
    let script = format!(
        "case $(od -An -N1 -tu1 /dev/urandom) in $WHEN) is=true;; *) is=false;; esac\n\
         printf '{line}\\n' $is > $ANTITHESIS_SDK_LOCAL_OUTPUT"
    );
    project.write("assert.sh", script);
    let shards = |when| {
        format!(
            "for k in 1 2; do twinclock run --seeds 8 --shard $k/2 --json $k {when} || exit; done"
        )
    };
    project.run(&shards("")).expect(0, &[]);
    project.run("twinclock merge 1 2").expect(0, &["sometimes \"rare\": reached 8 times"]);
    project.run(&shards("--set WHEN=never")).expect(0, &[]);
    project.run("twinclock merge 1 2").expect(1, &["\"rare\" was never true"]);
    project.run("twinclock run --seeds 2 --set WHEN=never").expect(1, &["\"rare\" was never true"]);
}

#[test]
fn a_launcher_with_one_rank_still_leaves_a_report_to_merge() {
    let project = Project::new("version = 1\nseeds = 1\nhosts.a.run = 'true'");
    project.run("PMI_RANK=0 PMI_SIZE=1 twinclock run").expect(0, &[]);
    project.run("twinclock merge twinclock-out/cluster.shard-*.json").expect(0, &["1 run passed"]);
}
