//! The histories and assertions that executables write as lines. `interop/assertions` has the real SDKs.

use std::cell::RefCell;
use std::io::{self, ErrorKind};
use std::rc::Rc;

use sim::net::Network;
use sim::process::{Command, receive_lines};
use sim::search::{Chaos, FaultKind, JsonHistory, record_assertion};
use sim::time::{now, sleep};

use crate::common::{assert_contains, kind, ms};
use crate::{failing, passing};

fn shell(script: &str) -> impl Future<Output = io::Result<std::process::ExitStatus>> + use<> {
    Command::new("sh").args(["-c", script]).status()
}

/// Returns the lines that are written to `/dev/lines`, each after its time.
fn receive() -> io::Result<Rc<RefCell<Vec<String>>>> {
    let lines = Rc::new(RefCell::new(Vec::new()));
    let kept = lines.clone();
    receive_lines("/dev/lines", move |line| {
        kept.borrow_mut().push(format!("{} {}", now(), line.escape_ascii()));
        Ok(())
    })?;
    Ok(lines)
}

#[sim::test(isolated, strict)]
async fn lines_arrive_whole_when_they_end_and_outlive_a_crash() -> io::Result<()> {
    let (lines, host) = (receive()?, Network::new().host("a"));
    let script = "exec 3>>/dev/lines; printf 'one ' >&3; sleep 1; echo other > /dev/lines
        printf 'line\\nnext\\ncut short' >&3; sleep 100";
    host.spawn(shell(script));
    sleep(ms(2_000)).await;
    host.crash();
    assert_eq!(*lines.borrow(), ["1s other", "1s one line", "1s next"]);
    Ok(())
}

#[sim::test(isolated, strict)]
async fn the_device_is_listed_and_passes_for_a_terminal() -> io::Result<()> {
    let lines = receive()?;
    shell("exec >/dev/lines; test -t 1 && ls /dev | grep lines").await?;
    assert_eq!(*lines.borrow(), ["0s lines"]);
    for (path, expected) in [
        ("/dev/lines", ErrorKind::AlreadyExists),
        ("/dev/null", ErrorKind::AlreadyExists),
        ("/dev/shm", ErrorKind::AlreadyExists),
        ("/tmp/lines", ErrorKind::InvalidInput),
        ("/dev/..", ErrorKind::InvalidInput),
    ] {
        assert_eq!(kind(receive_lines(path, |_| Ok(()))), Some(expected), "{path}");
    }
    Ok(())
}

#[sim::test(isolated, strict)]
#[ignore = "another test runs it"]
async fn script() -> io::Result<()> {
    let history = JsonHistory::new("set")?;
    receive_lines("/dev/history", move |line| history.record(line))?;
    receive_lines("/dev/assertions", record_assertion)?;
    let script = std::env::var("SCRIPT").unwrap();
    Network::new().host("a").spawn(shell(&script)).await?.map(drop)
}

#[test]
fn a_line_that_is_wrong_or_endless_or_unfinished_is_reported() {
    for (script, expected) in [
        ("echo > /dev/history; echo '{oops}' > /dev/history", "line 2 from a: it is not JSON"),
        ("cat /dev/zero > /dev/history", "a line of /dev/history is longer than 16 MiB"),
        ("printf '{}' > /dev/history", "is left out, since no newline ends it"),
        (r#"echo '{"antithesis_assert":{}}' > /dev/assertions"#, "`hit` must be true or false"),
    ] {
        assert_contains(failing("programs::script", &[("SCRIPT", script)]), expected);
    }
    let flood = "for i in 1 2 3; do echo oops > /dev/history; done";
    let output = failing("programs::script", &[("SCRIPT", flood)]);
    assert!(output.contains("line 1 from") && !output.contains("line 2 from"), "{output}");
}

/// Returns a command that writes an assertion as an SDK would. `truths` are `must_hit`, `hit` and `condition`.
fn assertion(kind: &str, message: &str, truths: [bool; 3]) -> String {
    let [must_hit, hit, condition] = truths;
    let line = serde_json::json!({"antithesis_assert": {
        "assert_type": kind, "message": message, "must_hit": must_hit, "hit": hit, "condition": condition,
        "location": {"file": "bank.py", "begin_line": 7}, "details": {"sum": 3},
    }});
    format!("echo '{line}' > /dev/assertions;")
}

#[test]
fn assertions_count_as_sites() {
    let fails_with = |script: String, expected: &str| {
        let settings = [("SCRIPT", &*script), ("SIM_SEEDS", "2"), ("SIM_SHRINK", "off")];
        assert_contains(failing("programs::script", &settings), expected);
    };
    let broken = "always \"even\" is false (bank.py:7)\n  {\"sum\":3}\n  on a";
    fails_with(assertion("always", "even", [false, true, false]), broken);
    fails_with(
        assertion("reachability", "no", [false, true, false]),
        "unreachable \"no\" is reached",
    );
    fails_with(assertion("sometimes", "odd", [true, true, false]), "was never true (bank.py:7)");
    for kind in ["always", "sometimes", "reachability"] {
        fails_with(
            assertion(kind, "far", [true, false, false]),
            "1 site was never reached in 2 runs",
        );
    }
    let script = [
        assertion("always", "optional", [false, false, false]),
        assertion("reachability", "no", [false, false, false]),
        assertion("reachability", "here", [true, false, true]),
        assertion("reachability", "here", [true, true, true]),
        r#"echo '{"antithesis_setup":{"status":"complete"}}' > /dev/assertions"#.into(),
    ];
    let output = passing("programs::script", &[("SCRIPT", &script.concat()), ("SIM_SEEDS", "2")]);
    assert_contains(&output, "reachable! \"here\": reached 2 times in 2 runs");
    assert_contains(&output, "always!    \"optional\": never reached (bank.py:7)");
}

/// A program keeps a set in a file, and acknowledges each add without a sync.
#[sim::test(isolated, seeds = 4)]
#[ignore = "another test runs it"]
async fn unsynced_set() -> io::Result<()> {
    let (history, host) = (JsonHistory::new("set")?, Network::new().host("store"));
    let clone = history.clone();
    receive_lines("/dev/history", move |line| clone.record(line))?;
    let add = r#"for i in 1 2 3; do echo '{"type":"invoke","f":"add","value":"<b>'$i'"}' > /dev/history
        echo '"<b>'$i'"' >> /tmp/set; echo '{"type":"ok"}' > /dev/history; done"#;
    host.spawn(shell(add)).await??;
    Chaos::new(&host).only([FaultKind::Crash]).mean_gap(ms(300)).run(ms(1_000)).await;
    let read = r#"echo '{"type":"invoke","f":"read"}' > /dev/history
        echo '{"type":"ok","value":['$(grep -ax '"<b>."' /tmp/set | paste -sd,)']}' > /dev/history"#;
    host.spawn(shell(read)).await??;
    Ok(history.check()?)
}

#[test]
fn a_loss_is_shrunk_to_one_crash_and_marked_on_the_page() {
    let output = failing("programs::unsynced_set", &[]);
    assert_contains(&output, "to 1 fault");
    assert_contains(&output, "the run fails: a set has lost an element that was acknowledged\n");
    #[cfg(feature = "report")]
    {
        let page = crate::word_after(&output, "see it host by host: ");
        let page = std::fs::read_to_string(page).unwrap();
        let marked =
            String::from_iter(page.lines().filter(|it| it.contains("\"operation fatal\"")));
        assert_contains(&marked, "add &quot;&lt;b&gt;3&quot; to the set");
        assert_contains(&marked, "read the set as [");
    }
}
