//! Which faults a seed draws, and where they go.

use std::cell::RefCell;
use std::collections::HashSet;
use std::rc::Rc;

use sim::net::{Host, Network, TcpListener, TcpStream};
use sim::search::{Chaos, FaultKind};
use sim::time::{Duration, now, sleep, timeout};
use twinclock_search::Case;
use twinclock_search::case::{Fault, HostFault, Order, Target};

use super::run;
use crate::common::{assert_contains, at_ms, ms};
use crate::{failing, lines_after};

/// A client sends bytes to a server, which syncs each to its disk. A third host does nothing. Returns all that has
/// happened, and the kinds of the faults.
async fn model(choose: impl FnOnce(Chaos) -> Chaos) -> (Vec<String>, HashSet<FaultKind>) {
    let (network, seen) = (Network::new(), Rc::new(RefCell::new((Vec::new(), HashSet::new()))));
    let hosts = ["server", "client", "idle"].map(|name| network.host(name));
    let (log, faults) = (seen.clone(), seen.clone());
    hosts[0].start(move || {
        let log = log.clone();
        async move {
            let listener = TcpListener::bind("0.0.0.0:1").await.unwrap();
            loop {
                let stored = async {
                    listener.accept().await?.0.readable().await?;
                    sim::fs::File::create("/file").await?.sync_all().await
                };
                let stored = timeout(ms(100), stored).await;
                log.borrow_mut().0.push(format!("{} {stored:?}", now()));
            }
            #[expect(unreachable_code, reason = "it gives the output's type")]
            ()
        }
    });
    hosts[1].start(|| async {
        for _ in 0..100 {
            if let Ok(Ok(stream)) = timeout(ms(50), TcpStream::connect("server:1")).await {
                let _ = stream.try_write(b"byte");
            }
            sleep(ms(50)).await;
        }
    });
    sleep(ms(100)).await;
    let chaos = choose(Chaos::new(&hosts)).on_fault(move |kind, text| {
        let (log, kinds) = &mut *faults.borrow_mut();
        log.push(format!("{} {text}", now()));
        kinds.insert(kind);
    });
    chaos.run(ms(1_000)).await;
    assert!(hosts.iter().all(|host| host.is_up() && !host.is_paused()));
    seen.take()
}

fn faults_of(seeds: u64, choose: impl Fn(Chaos) -> Chaos) -> Vec<Vec<Fault>> {
    let listed = |seed| run(&Case::of_seed(seed, Order::Fixed), model(&choose)).1.faults.unwrap();
    (0..seeds).map(listed).collect()
}

fn kinds_of(choose: impl Fn(Chaos) -> Chaos) -> HashSet<FaultKind> {
    (0..25).flat_map(|seed| run(&Case::of_seed(seed, Order::Fixed), model(&choose)).0.1).collect()
}

#[test]
fn without_the_further_kinds_a_seed_has_the_faults_that_it_had_before_them() {
    let sentences = Rc::new(RefCell::new(Vec::new()));
    for seed in 0..100 {
        let sentences = sentences.clone();
        run(&Case::of_seed(seed, Order::Fixed), async {
            let network = Network::new();
            let chaos = Chaos::new(["a", "b", "c", "d", "e"].map(|name| network.host(name)));
            let note =
                move |_, text: &str| sentences.borrow_mut().push(format!("{} {text}", now()));
            chaos.minority_down().on_fault(note).run(ms(10_000)).await;
        });
    }
    let sentences = sentences.take();
    let digest = sentences
        .concat()
        .bytes()
        .fold(0u64, |sum, it| sum.wrapping_mul(31).wrapping_add(it.into()));
    assert_eq!((sentences.len(), digest), (2270, 3521929622385155752));
}

#[test]
fn only_and_without_choose_among_the_further_kinds() {
    use FaultKind::*;
    assert_eq!(kinds_of(|it| it.only([Resets, Pause])), [Resets, Pause].into());
    assert_eq!(kinds_of(|it| it.only([Stop])), [Stop].into());
    assert_eq!(kinds_of(|it| it.only([TornWrites])), [TornWrites, Crash].into());
    assert_eq!(kinds_of(|it| it.without([Resets])).len(), 12);
    let kinds = kinds_of(|it| it.without([Crash, Resets]).all_kinds().mean_gap(ms(20)));
    assert!([Crash, TornWrites, Resets].iter().all(|it| !kinds.contains(it)), "{kinds:?}");
    for kind in [SmallBuffers, ShortTransfers, AcceptErrors, LookupErrors, Stop, ClockDrift, Loss] {
        assert!(kinds.contains(&kind), "{kind:?}");
    }
}

#[test]
fn no_fault_is_spent_on_what_is_never_used() {
    let is_wasted = |fault: &Fault| {
        let has = |names: &[String], name: &str| names.iter().any(|it| it == name);
        let statement = fault.to_string();
        match &fault.target {
            Target::Links { peers, .. } => ["server", "client"].iter().all(|one| {
                let other = if *one == "server" { "client" } else { "server" };
                !(has(&fault.hosts, one)
                    && (peers.is_empty() || has(peers, other))
                    && !has(&fault.hosts, other))
            }),
            _ if statement.contains("disk") || statement.contains("crash-at") => {
                !has(&fault.hosts, "server")
            }
            Target::Hosts(HostFault::AcceptErrors(_)) => !has(&fault.hosts, "server"),
            Target::Hosts(HostFault::LookupErrors) => !has(&fault.hosts, "client"),
            Target::Hosts(fault) => matches!(fault, HostFault::Interrupts(_)),
        }
    };
    let wasted =
        |faults: Vec<Vec<Fault>>| faults.concat().iter().filter(|it| is_wasted(it)).count();
    assert!(wasted(faults_of(20, |it| it)) > 50);
    let aimed = faults_of(60, Chaos::all_kinds);
    assert!(aimed.concat().len() > 500);
    assert_eq!(wasted(aimed), 0);
}

#[test]
fn the_listed_faults_repeat_a_run_whose_faults_were_aimed() {
    for seed in 0..40 {
        let order = if seed % 2 == 0 { Order::Fixed } else { Order::Shuffled };
        let choose = |chaos: Chaos| chaos.all_kinds().down_limit(1 + seed as usize % 3);
        let (seen, listed) = run(&Case::of_seed(seed, order), model(choose));
        let saved = Case::parse(&listed.to_string()).unwrap();
        assert_eq!(run(&saved, model(choose)), (seen, listed), "with seed {seed}");
    }
}

#[sim::test(seeds = 40)]
async fn the_further_kinds_keep_to_the_limit_on_hosts_that_are_down() {
    let network = Network::new();
    let hosts = ["a", "b", "c"].map(|name| network.host(name));
    let life = Rc::new(());
    for host in &hosts {
        let life = Rc::downgrade(&life);
        host.start(move || {
            let life = life.upgrade();
            async move {
                sim::fs::write("/file", "bytes").await.unwrap();
                std::future::pending::<()>().await;
                drop(life);
            }
        });
    }
    let kinds = [FaultKind::Stop, FaultKind::TornWrites, FaultKind::Kill];
    let chaos = Chaos::new(&hosts).only(kinds).minority_down();
    let watch = async {
        while now() < at_ms(1_000) {
            assert!(Rc::strong_count(&life) > 2, "fewer than two hosts run their programs");
            sleep(ms(2)).await;
        }
    };
    sim::join!(chaos.run(ms(1_000)), watch);
    assert_eq!(Rc::strong_count(&life), 4);
}

/// A store whose recovery rewrites its file in place, which is safe unless it crashes just then.
#[sim::test(seeds = 300)]
#[ignore = "another test runs it"]
async fn unsafe_recovery() {
    let host: Host = Network::new().host("store");
    host.disk().write("/state", "precious").unwrap();
    host.disk().sync();
    host.start(|| async {
        let Ok(state) = sim::fs::read("/state").await else { return };
        assert_eq!(state, b"precious", "the state is lost");
        sim::fs::write("/state", state).await.unwrap();
        sim::fs::File::open("/state").await.unwrap().sync_all().await.unwrap();
    });
    sleep(ms(1)).await;
    let broken_disks = [FaultKind::DiskErrors, FaultKind::FullDisk, FaultKind::SlowDisk];
    let slow_code = [FaultKind::CallDelay, FaultKind::SlowHost, FaultKind::StalledThread];
    Chaos::new(&host)
        .all_kinds()
        .without(broken_disks)
        .without(slow_code)
        .run(Duration::from_secs(10))
        .await;
    sleep(ms(1)).await;
}

#[test]
fn a_crash_during_a_recovery_that_takes_no_time_is_found_and_shrunk() {
    let output = failing("faults::placing::unsafe_recovery", &[]);
    assert_contains(&output, "the state is lost");
    assert!(lines_after(&output, "shrunk from")[0].contains("to 2 faults"), "{output}");
    assert_contains(&output, "store crashes at that operation");
}
