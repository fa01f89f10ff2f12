//! Shrinking what the workload draws.

use rand::RngExt;
use sim::net::{Conditions, Network, UdpSocket};
use sim::rand::{rng, stream};
use sim::time::sleep;

use crate::common::{assert_contains, ms, scratch};
use crate::shrinking::statements;
use crate::{failing, lines_after, word_after};

/// Does up to 100 operations, each of a kind and a value. It fails at its end if, since the last `clear`, a value of
/// 500 or more has been put, then flushed, and the store then reopened. Its link draws too.
#[sim::test(seeds = 100)]
#[ignore = "another test runs it"]
async fn store() -> std::io::Result<()> {
    let network = Network::new();
    network.set_conditions(Conditions::new().jitter(ms(3)).loss(0.1))?;
    let socket = network.host("client").spawn(UdpSocket::bind("0.0.0.0:1")).await??;
    let (server, count, mut stage) = (network.host("server").ipv4(), rng().below(100), 0);
    for _ in 0..count {
        let kind = ["clear", "put", "flush", "reopen", "get", "scan"][rng().below(6) as usize];
        stage = match (kind, rng().below(1_000), stage) {
            ("clear", ..) => 0,
            ("put", 500.., 0) | ("flush", _, 1) | ("reopen", _, 2) => stage + 1,
            _ => stage,
        };
        socket.send_to(kind.as_bytes(), (server, 1)).await?;
    }
    assert!(stage < 3, "a value is lost in {count} operations");
    Ok(())
}

#[test]
fn a_list_of_random_operations_shrinks_to_those_that_matter() {
    let output = failing("workloads::store", &[]);
    let least = "draws 3 1 500 2 0 3 0";
    assert_eq!(statements(&output)[0], "twinclock case 2");
    assert_eq!(statements(&output)[4..], [least, "end"]);
    assert_contains(&output, " draws is shrunk to 7, with 5 above zero, in ");
    let again = failing("workloads::store", &[("SIM_CASE", word_after(&output, "SIM_CASE="))]);
    assert_contains(again, "a value is lost in 3 operations");

    // The report begins with the shrunk failure, and ends with the original and its seed.
    let report = output.rsplit_once("panicked at").unwrap().1;
    assert_eq!(report.lines().nth(1), Some("a value is lost in 3 operations"));
    let (story, original) = report.split_once("before it was shrunk, the failure was:\n").unwrap();
    assert_contains(story, least);
    let seed = ("SIM_SEED", word_after(original, "SIM_SEED="));
    assert_contains(failing("workloads::store", &[seed]), original.lines().next().unwrap().trim());
}

/// Two clients draw with the `rand` crate. The run fails if `a` has drawn a 7 and `b` a 9. Before that, a loop draws
/// until it gets a large value, and would never end on zeros alone.
#[sim::test(seeds = 100)]
#[ignore = "another test runs it"]
async fn clients() {
    while stream("start").fraction() < 0.5 {}
    let network = Network::new();
    let [a, b] = [("a", 7), ("b", 9)].map(|(name, wanted)| {
        network.host(name).spawn(async move {
            let mut has_drawn_it = false;
            for _ in 0..30 {
                sleep(ms(1)).await;
                has_drawn_it |= stream("keys").random_range(0..10) == wanted;
            }
            has_drawn_it
        })
    });
    assert!(!(a.await.unwrap() && b.await.unwrap()), "the keys collide");
}

#[test]
fn each_host_and_stream_has_a_list_of_its_own() {
    let case = statements(&failing("workloads::clients", &[])).join("\n");
    for (host, key) in [("a", 7), ("b", 9)] {
        let list = lines_after(&case, &format!("draws of \"keys\" on \"{host}\" "))[0];
        let bits: u128 = list.strip_suffix(" 0*29").expect(&case).parse().unwrap();
        assert_eq!((bits * 10) >> 64, key, "{case}");
    }
    assert!(!lines_after(&case, "draws of \"start\" ")[0].contains(' '), "{case}");
}

#[sim::test]
#[ignore = "another test runs it"]
async fn listed() {
    let mut own = sim::rand::Sequence::new(0, "dice");
    let bounds = [6, 6, 1, 3 << 62, u64::MAX, 1_000_000];
    let unlisted = bounds.map(|bound| own.below(bound))[5];
    let values = bounds.map(|bound| stream("dice").below(bound));
    assert_eq!(values, [0, 5, 0, (3 << 62) - 1, 1, unlisted]);
}

#[test]
fn listed_values_are_kept_below_their_bounds_and_then_the_seed_goes_on() {
    let path = scratch("listed-draws.case");
    let dice = format!("draws of \"dice\" 0 99 7 {} 1", u64::MAX);
    let run = |more: &str| {
        std::fs::write(&path, format!("twinclock case 2\nseed 0\n{dice}\n{more}\nend\n")).unwrap();
        crate::run("workloads::listed", &[("SIM_CASE", path.to_str().unwrap())])
    };
    let (has_passed, output) = run("");
    assert!(has_passed, "{output}");
    assert_contains(
        run("draws on \"gone\" 1").1,
        "`draws on \"gone\"`: the run has made no such draw",
    );
}
