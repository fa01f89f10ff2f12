//! `twinclock debug`. The tests that need gdb and a C compiler are ignored.

use crate::project::Project;

/// A library on the host's disk, whose symbols gdb must find.
const LIBRARY: &str = r"
#include <unistd.h>
void rest(int round) { usleep(100000); }
";

/// Counts ten times a second, and crashes at its 25th count. It prints a random number and an address first.
const COUNTER: &str = r#"
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/random.h>
void rest(int round);
int count;
unsigned drawn;
void *allocated;
__thread int own;
static void *tick(void *unused) {
    pthread_setname_np(pthread_self(), "tick\nquit 9");
    own = 7;
    for (int round = 0;; round++) {
        rest(round);
        if (++count == 25) *(volatile int *)0 = 1;
    }
}
int main(void) {
    getrandom(&drawn, sizeof drawn, 0);
    allocated = malloc(1);
    fprintf(stderr, "has drawn %u at %p\n", drawn, allocated);
    pthread_t thread;
    pthread_create(&thread, 0, tick, 0);
    pthread_join(thread, 0);
}
"#;

const CLUSTER: &str = r#"
version = 1
[hosts.idle]
start = "sleep 1000"
[hosts.a]
files = ["counter", "librest.so"]
run = "sh -c './counter; exit $?'"
"#;

fn project() -> Project {
    let project = Project::new(CLUSTER);
    project.write("rest.c", LIBRARY);
    project.write("counter.c", COUNTER);
    let build = "cc -g -shared -fPIC -o librest.so rest.c && \
                 cc -g -D_GNU_SOURCE -pthread -o counter counter.c -L. -lrest -Wl,-rpath,'$ORIGIN'";
    project.run(build).expect(0, &[]);
    project
}

#[test]
#[ignore = "it needs gdb and a C compiler"]
fn gdb_shows_the_threads_and_variables_of_an_executable_at_a_time() {
    // The clients start at 1 s. The pause delays the third count from 1.3 s to 1.75 s.
    let project = project();
    project.write("cluster.toml", format!("{CLUSTER}[chaos]\nhosts = ['a']\nfor = '1s'\n"));
    project.write("pause.case", "twinclock case 1\nseed 5\nafter 250ms for 500ms pause a\nend\n");
    let run = project.run("twinclock run --case pause.case").expect(1, &[]);
    let drawn = run.text.split_once("has drawn ").unwrap().1.lines().next().unwrap();
    let questions = r#"-ex 'printf "count %d, drawn %u at %p\n", count, drawn, allocated' -ex 'thread 2' \
        -ex 'printf "own %d\n", own'"#;
    for (time, count) in [("1.749999999s", 2), ("1.75s", 3), ("2.1s", 6)] {
        let line = format!("twinclock debug --case pause.case --at {time} --host a -- -batch");
        let parts = [
            "This is counter (",
            &format!("count {count}, drawn {drawn}\n"),
            "own 7\n",
            "the main thread waits in futex",
            "in main () at counter.c",
            &format!("in rest (round={}) at rest.c", count),
            "in tick (unused=0x0) at counter.c",
        ];
        project.run(&format!("{line} {questions}")).expect(0, &parts);
    }
    let line = "twinclock debug --case pause.case --at 1.5s --process sh -- -batch -ex 'quit 7'";
    project.run(line).expect(7, &["This is sh (", "waits in wait4"]);
}

#[test]
#[ignore = "it needs gdb and a C compiler"]
fn the_command_in_a_report_shows_the_thread_that_has_crashed() {
    let project = project();
    let report = project.run("twinclock run --seed 0").expect(1, &[]).text;
    let command = report.rsplit_once("an earlier time:\n").unwrap().1.lines().next().unwrap();
    project
        .run(&format!("{command} -- -batch -ex 'print count' -ex 'backtrace 1'"))
        .expect(0, &["on a at 3.5s, as it fails", "$1 = 25\n#0 ", " in tick (unused=0x0)"]);
}

#[test]
fn a_moment_that_has_no_process_to_show_is_an_error_that_says_why() {
    let project =
        Project::new("version = 1\n[hosts.a]\nrun = 'sleep 2'\n[hosts.b]\nrun = 'true'\n");
    for (options, problem) in [
        ("--gdb true --at 1s", "choose the run with --case or --seed"),
        ("--gdb true --seed 0 --at 1min", "the run ends at 2.002s, before 60s"),
        ("--gdb true --seed 0 --at 1s --host c", "no host c at 1s; its hosts are a, b"),
        (
            "--gdb true --seed 0 --at 1s --host b",
            "b has no process at 1s; the processes then are sleep (",
        ),
        ("--gdb true --seed 0 --at 1s --host a --process cat", "a has no process cat at 1s"),
        ("--gdb ./absent --seed 0 --at 1s", "./absent was not found: install gdb"),
    ] {
        project.run(&format!("twinclock debug {options}")).expect(2, &[problem]);
    }
}
