//! Reading histories from lines of JSON. `checks.rs` tests what is then found in them.

use sim::search::JsonHistory;
use sim::time::sleep;

use crate::common::{assert_contains, ms};

fn read(check: &str, text: &str) -> Result<JsonHistory, sim::Error> {
    let history = JsonHistory::new(check)?;
    text.split('\n').try_for_each(|line| history.record(line.as_bytes()))?;
    Ok(history)
}

#[test]
fn version_1_is_read() -> Result<(), sim::Error> {
    // Each file has its counts of outcomes, and one edit that must make it fail.
    let files = [
        ("register", [5, 1, 1], (r#""value":"two""#, r#""value":3"#)),
        ("set", [2, 1, 1], (",1]", "]")),
        ("counter", [2, 0, 1], ("3.0", "2")),
        ("fifo-queue", [3, 0, 0], ("null", r#""a""#)),
        ("lock", [3, 1, 0], ("fail", "ok")),
        ("strict-serializable", [2, 0, 1], ("[1,2]", "[2,1]")),
    ];
    for (check, counts, (right, wrong)) in files {
        let path = format!("{}/tests/search/histories-1/{check}.jsonl", env!("CARGO_MANIFEST_DIR"));
        let text = std::fs::read_to_string(path)?;
        for text in [text.clone(), format!("\u{feff}{}", text.replace('\n', " \r\n\r\n"))] {
            let history = read(check, &text)?;
            history.check()?;
            assert_eq!(
                [history.succeeded(), history.failed(), history.unknown()],
                counts,
                "{check}"
            );
        }
        assert!(read(check, &text.replace(right, wrong))?.check().is_err(), "{check}");
    }
    Ok(())
}

#[test]
fn no_check_passes_an_empty_history() {
    for check in JsonHistory::CHECKS {
        let error = JsonHistory::new(check).unwrap().check().unwrap_err();
        assert_contains(error, "the history has nothing to check: no ");
    }
    assert_contains(JsonHistory::new("sets").unwrap_err(), "use one of register, set, counter");
}

#[test]
fn a_bad_line_is_quoted_with_its_cause_and_changes_nothing() -> Result<(), sim::Error> {
    let cases = [
        (r#"{"type":"ok","value":}"#, "it is not JSON: expected value at column 22"),
        (r#"{"type":"ok"}{"type":"ok"}"#, "trailing characters"),
        ("[1]", "it must be one JSON object"),
        (r#"{"f":"read"}"#, "`type` is missing"),
        (
            r#"{"type":"done"}"#,
            r#"`type` must be "invoke", "ok", "fail" or "info", but it is "done""#,
        ),
        (r#"{"type":"ok","vaule":1}"#, r#"there is no field "vaule": the fields are type,"#),
        (r#"{"type":"ok","version":2,"new":1}"#, "`version` must be 1"),
        (r#"{"type":"invoke"}"#, "`f` is missing: it must be read, write, cas or remove"),
        (r#"{"type":"invoke","f":"add"}"#, r#"this history has no operation "add""#),
        (r#"{"type":"invoke","f":"write"}"#, "`value` is missing"),
        (
            r#"{"type":"invoke","f":"write","value":1.5}"#,
            "a whole number of 64 bits, but it is 1.5",
        ),
        (r#"{"type":"invoke","f":"write","value":9223372036854775808}"#, "of 64 bits"),
        (r#"{"type":"invoke","f":"read","value":"x"}"#, "`value` must be left out here"),
        (r#"{"type":"invoke","f":"cas","value":[1]}"#, "must be [expected, new]"),
        (r#"{"type":"ok","process":4}"#, "process 4 has no call under way"),
        (
            r#"{"type":"ok","f":"read"}"#,
            r#"`f` differs from that of the call under way, which has "cas""#,
        ),
        (r#"{"type":"ok","key":"y"}"#, "`key` differs"),
        (r#"{"type":"ok","value":false}"#, "or be that of the `invoke`, but it is false"),
    ];
    for (line, cause) in cases {
        let history = read("register", r#"{"type":"invoke","f":"cas","value":[null,1]}"#)?;
        let error = history.record(line.as_bytes()).unwrap_err();
        for part in
            ["a line of the history is not valid\n  line 2 from the root host: ", cause, line]
        {
            assert_contains(&error, part);
        }
        history.record(br#"{"type":"ok"}"#)?;
        history.check()?;
    }
    Ok(())
}

#[test]
fn the_end_of_a_transaction_must_repeat_its_steps() {
    let invoke = r#"{"type":"invoke","f":"txn","value":[["r","x",null]]}"#;
    let cases = [
        (r#"[["r","y",[]]]"#, r#"the steps differ from those of the call under way: read "x""#),
        (r#"[["w","x",1]]"#, r#"a step must be ["append", key, element]"#),
        (r#"[["r","x","1,2"]]"#, "a list that was read must be an array"),
    ];
    for (value, cause) in cases {
        let text = format!("{invoke}\n{{\"type\":\"ok\",\"value\":{value}}}");
        assert_contains(read("serializable", &text).unwrap_err(), cause);
    }
}

#[test]
fn errors_stay_short_and_printable_whatever_the_line() {
    let history = JsonHistory::new("set").unwrap();
    let nested = "[".repeat(100_000);
    let long = format!(r#"{{"type":"{}"}}"#, "é".repeat(100_000));
    for line in [&b"\xff\x1b[2J\r\0"[..], nested.as_bytes(), long.as_bytes()] {
        let error = history.record(line).unwrap_err().to_string();
        assert!(error.len() < 1_200 && !error.contains(['\x1b', '\r', '\0']), "{error}");
    }
}

#[test]
fn the_size_of_a_history_is_bounded() {
    let history = JsonHistory::new("set").unwrap();
    history.record(br#"{"type":"invoke","f":"read"}"#).unwrap();
    let line = vec![0; 256 << 20];
    assert_contains(history.record(&line).unwrap_err(), "at most 256 MiB of lines");
}

#[sim::test]
async fn a_line_gets_the_time_and_host_of_its_writer_and_each_host_has_its_own_processes() {
    let (network, history) = (sim::net::Network::new(), JsonHistory::new("lock").unwrap());
    let hosts = ["a", "b"].map(|name| network.host(name));
    for line in [r#"{"process":0,"type":"invoke","f":"acquire"}"#, r#"{"process":0,"type":"ok"}"#] {
        for host in &hosts {
            sleep(ms(1)).await;
            host.enter(|| history.record(line.as_bytes())).unwrap();
        }
    }
    let error = history.check().unwrap_err();
    assert_contains(&error, "1ms to 3ms, a: acquire the lock as process 0\n");
    assert_contains(&error, "2ms to 4ms, b: acquire the lock as process 0\n");
}
