//! Saved cases as regression tests. `tools/search/tests/` tests the file format.

use sim::net::Network;
use sim::search::Chaos;

use crate::common::{Log, assert_contains, ms, scratch};
use crate::exhaustive::interleave;
use crate::{failing, passing};

#[sim::test(case = "tests/search/version-1.case")]
async fn stored() {
    let (network, log) = (Network::new(), Log::default());
    let hosts = ["a", "b", "c"].map(|name| network.host(name));
    for host in &hosts {
        let (log, name) = (log.clone(), host.name().to_owned());
        host.start(move || {
            log.note(&name);
            async {}
        });
    }
    Chaos::new(&hosts).run(ms(500)).await;
    Chaos::new(&hosts).run(ms(500)).await;
    assert_eq!(log.take()[3..], ["65ms a", "65ms b", "85ms a"]);
    assert_eq!((sim::rand::seed(), interleave(&[1, 1]).await), (41, "ba".into()));
    sim::reachable!("halfway");
    assert_eq!(sim::rand::rng().below(1_000_000), 695_278);
    assert_eq!(Vec::from_iter((1..=20).filter(|_| sim::buggify!("stored"))), [2, 5]);
}

#[sim::test]
#[ignore = "another test runs it"]
async fn fixed() {
    let network = Network::new();
    Chaos::new(["a", "b", "c"].map(|name| network.host(name))).minority_down().run(ms(100)).await;
    interleave(&[1, 1]).await;
    let _ = sim::buggify!("still there");
}

/// Writes a case file with the given statements, and returns its path.
fn case(name: &str, statements: &str) -> String {
    let path = scratch(&format!("{name}.case"));
    std::fs::write(&path, format!("twinclock case 1\nseed 0\n{statements}\nend\n")).unwrap();
    path.to_str().unwrap().into()
}

#[test]
fn a_case_passes_once_its_bug_is_fixed() {
    let statements = "after 1ms for 1ms crash a\nbuggify \"still there\" at 1\n\
                      order listed\nreorder at 100ms choice 1 pick 1 \"task b\"";
    passing("cases::fixed", &[("SIM_CASE", &case("applies", statements))]);
}

#[test]
fn a_case_that_no_longer_applies_says_why() {
    for (statements, reason) in [
        ("after 1ms for 1ms crash d", "the chaos has no host d"),
        ("after 1ms for 1ms hold from a to d", "the network has no host d"),
        ("after 1ms for 1ms hold between a and a", "a is on both sides"),
        ("after 1ms for 9ms flap 1ns from a to b", "more than 100000 times"),
        ("after 1s for 1ms crash a", "the chaos lasts only 100ms"),
        ("after 1ms for 1ms crash a, b", "2 would be down, and the limit is 1"),
        ("chaos 2\nafter 1ms for 1ms crash a", "call 2 of Chaos::run, which never came"),
        ("buggify \"gone\" at 1", "buggify! \"gone\" was never reached"),
        ("buggify \"still there\" at 1 2", "had only 1 hit"),
        ("order listed\nreorder at 100ms choice 1 pick 1 \"task z\"", "no choice 1 with task z"),
        ("reseed 1 after \"gone\" count 1 at 0s", "never got to a count of 1"),
    ] {
        let output = failing("cases::fixed", &[("SIM_CASE", &case("stale", statements))]);
        assert_contains(&output, "no longer applies");
        assert_contains(&output, reason);
    }
}

#[test]
fn a_file_that_cannot_be_used_is_named_with_the_reason() {
    let files = [
        ("missing.case".into(), "it cannot be read"),
        (case("misspelt", "after 1ms for 1ms crush a"), "on line 3, \"crush\" is not one of"),
        (case("foreign", "test \"other\""), "it is a case of the test other"),
        (
            "tests/search/version-2.case".into(),
            "this one is not instrumented: run it with `twinclock test --release`",
        ),
    ];
    for (file, reason) in files {
        let output = failing("cases::fixed", &[("SIM_CASE", &file)]);
        assert_contains(&output, &format!("{file:?}"));
        assert_contains(&output, reason);
    }
}

#[sim::test]
#[ignore = "another test runs it"]
async fn writer() {
    let host = Network::new().host("a");
    let writing = host.spawn(async {
        while sim::fs::write("/file", "text").await.is_ok() {
            sim::time::sleep(ms(10)).await;
        }
    });
    sim::spawn(async { Chaos::new([host]).run(ms(100)).await });
    sim::always!(writing.await.is_ok(), "it is not stopped");
}

#[test]
fn the_story_has_the_time_at_which_a_crash_point_is_reached() {
    let file = case("point", "after 15ms for 50ms crash-at 1 on a");
    assert_contains(
        failing("cases::writer", &[("SIM_CASE", &file)]),
        "20ms  a crashes at that operation\n",
    );
}

#[test]
fn a_fault_that_its_chaos_was_dropped_before_is_not_passed_over() {
    let file = case("dropped", "after 30ms for 1ms crash a");
    assert_contains(
        failing("cases::impatient", &[("SIM_CASE", &file)]),
        "the chaos ended before it",
    );
}

#[sim::test]
#[ignore = "another test runs it"]
async fn impatient() {
    let chaos = Chaos::new([Network::new().host("a")]);
    assert!(sim::time::timeout(ms(5), chaos.run(ms(60))).await.is_err());
}

#[sim::test]
#[ignore = "another test runs it"]
async fn busy() {
    let network = Network::new();
    let hosts = ["a", "b", "c"].map(|name| network.host(name));
    for (host, peer) in hosts.iter().zip(["b:1", "c:1", "a:1"]) {
        host.start(move || async move {
            let socket = sim::net::UdpSocket::bind("0.0.0.0:1").await?;
            while socket.send_to(b"!", peer).await.is_ok() {
                let _ = (sim::time::system_time(), sim::fs::write("/file", "text").await);
                sim::time::sleep(ms(10)).await;
            }
            Ok(())
        });
    }
    Chaos::new(&hosts).run(ms(100)).await;
    sim::time::sleep(ms(100)).await;
}

#[test]
fn the_longest_durations_do_not_overflow() {
    let kinds = ["delay", "flap", "clock-ahead", "clock-behind", "slow-disk"];
    for longest in ["18446744073709551615s999999999ns", "18446744073709551615ns", "500y"] {
        let fault = |kind: &str| {
            let place = if kind.contains('-') { "on a" } else { "between a and *" };
            format!("after 5ms for {longest} {kind} {longest} {place}\n")
        };
        let file = case("longest", &String::from_iter(kinds.map(fault)));
        passing("cases::busy", &[("SIM_CASE", &file)]);
    }
}

/// If the work grew with the square of either count, this would take minutes.
#[test]
fn a_case_may_have_very_many_faults_at_once_and_very_many_names() {
    let kinds =
        ["partition between a and b", "pause c", "delay 3ms from b to a", "crash-at 9 on a"];
    let fault =
        |index: usize| format!("after {index}ns for {}us {}\n", 50_000 + index, kinds[index % 4]);
    let names = |name| vec![name; 100_000].join(",");
    let many_names = format!("after 1ms for 1ms hold between {} and {}", names("a"), names("b"));
    let file = case("crowded", &(String::from_iter((0..10_000).map(fault)) + &many_names));
    let start = std::time::Instant::now();
    passing("cases::busy", &[("SIM_CASE", &file)]);
    assert!(start.elapsed().as_secs() < 60);
}

#[sim::test(seeds = 50)]
#[ignore = "another test runs it"]
async fn binary_message() {
    let has_fired = (0..20).any(|_| sim::buggify!("a torn file"));
    assert!(!has_fired, "it read \0\0\x1b\x0c");
}

#[test]
fn a_failure_whose_message_has_control_characters_saves_a_case_that_loads() {
    let output = failing("cases::binary_message", &[]);
    let path = crate::word_after(&output, "SIM_CASE=").trim_matches('\'');
    assert_contains(std::fs::read_to_string(path).unwrap(), r"it read \0\0\u{1b}");
    assert_contains(failing("cases::binary_message", &[("SIM_CASE", path)]), "it read \0\0");
}
