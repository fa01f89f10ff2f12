//! Runs on the real clock. They listen and connect only on loopback.

use std::io::{BufRead, BufReader};
use std::net::TcpListener;
use std::process::{Child, Stdio};
use std::time::{Duration, Instant};

use crate::project::Project;

/// Kills the command if its test fails.
struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[test]
#[ignore = "it needs curl"]
fn curl_reaches_a_server_again_after_it_is_killed() {
    let project = Project::empty();
    project.run("twinclock init").expect(0, &[]);
    let file = project.read("cluster.toml").replace("8001:80", "0:80");
    project.write("cluster.toml", file + "only = 'kill'\nhosts = 'server2'\nmean_gap = '1s'\n");
    let mut live = Running(
        project
            .shell("exec twinclock run --live --for 2min")
            .stdout(Stdio::piped())
            .spawn()
            .unwrap(),
    );
    let mut lines = BufReader::new(live.0.stdout.take().unwrap()).lines().map(Result::unwrap);
    let address =
        lines.find_map(|line| Some(line.strip_prefix("server2:80 is at ")?.to_string())).unwrap();
    assert!(address.starts_with("127.0.0.1:"), "{address}");
    assert!(lines.any(|line| line.contains("server2 is killed")));
    assert!(lines.any(|line| line.contains("server2 | listening")));
    let ask = format!(
        "curl -sS --noproxy '*' --retry 30 --retry-delay 1 --retry-all-errors --max-time 5 http://{address}/"
    );
    project.run(&ask).expect(0, &["hello from server2"]);
    project.run(&format!("kill -INT {}", live.0.id())).expect(0, &[]);
    assert_eq!(live.0.wait().unwrap().code(), Some(130));
}

#[test]
fn a_live_run_keeps_to_the_wall_clock_and_can_fail() {
    let project = Project::new(
        r#"version = 1
        hosts.a = { start = "sh -c 'echo up; sleep 2; echo PANIC'", ready = { output = "up" }, fail_on = "PANIC" }"#,
    );
    let began = Instant::now();
    project.run("twinclock run --live --for 300ms").expect(0, &["| up"]);
    assert!(began.elapsed() >= Duration::from_millis(300));
    project.run("SIM_CLOCK=real SIM_SPEED=20 twinclock run").expect(1, &["matches `PANIC`"]);
}

#[test]
fn a_port_that_is_taken_is_an_error() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = taken.local_addr().unwrap().port();
    let project = Project::new(&format!(
        "version = 1\nhosts.a = {{ start = 'sleep 100', expose = '{port}:80' }}"
    ));
    project
        .run("twinclock run --live --for 1ms")
        .expect(2, &[&format!("cannot expose a:80 at 127.0.0.1:{port}")]);
}
