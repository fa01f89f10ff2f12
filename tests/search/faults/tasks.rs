//! What tasks see through `sim::net`, `sim::fs` and `sim::time`.

use std::collections::BTreeSet;
use std::io::{ErrorKind, Result};

use sim::net::{Host, Network, TcpListener, TcpStream, lookup_host};
use sim::search::Chaos;
use sim::time::{Duration, now, sleep, sleep_until, system_time};

use super::{attacked, listing, run};
use crate::common::{Log, at_ms, kind, ms, on_drop, pattern};

/// Returns the ends of a new connection: that on `host`, and that on `peer`.
async fn connect(host: &Host, peer: &Host) -> Result<(TcpStream, TcpStream)> {
    let listener = peer.spawn(TcpListener::bind("0.0.0.0:0")).await??;
    let near =
        host.spawn(TcpStream::connect((peer.ipv4(), listener.local_addr()?.port()))).await??;
    Ok((near, listener.accept().await?.0))
}

/// Writes until no more bytes are taken, and returns how many were.
async fn fill(stream: &TcpStream) -> usize {
    let mut total = 0;
    for _ in 0..50 {
        total += std::iter::from_fn(|| stream.try_write(&[0; 4096]).ok()).sum::<usize>();
        sleep(ms(10)).await;
    }
    total
}

async fn read(stream: &TcpStream, buffer: &mut [u8]) -> Result<usize> {
    stream.readable().await?;
    stream.try_read(buffer)
}

#[sim::test(case = "tests/search/faults/one-each.case")]
async fn small_buffers_bound_both_directions_until_they_are_healed() -> Result<()> {
    let (host, peer) = attacked("buffers");
    peer.set_tcp_buffers(2048, 2048)?;
    let (old, _far) = connect(&host, &peer).await?;
    sleep(ms(1_500)).await;
    let (near, far) = connect(&host, &peer).await?;
    for stream in [&old, &near, &far] {
        assert!((4096..=4096 + 2048).contains(&fill(stream).await));
    }
    sleep_until(at_ms(11_001)).await;
    assert!(fill(&near).await > 50_000 && fill(&far).await > 50_000);
    Ok(())
}

#[test]
fn a_stream_arrives_whole_through_small_buffers_and_short_transfers() {
    let faults = "after 3ms for 40ms small-buffers 2048 on a\nafter 9ms for 90ms small-buffers 4096 on b\n\
                  after 1ms for 1s short-transfers 50% on a, b\nafter 2ms for 30ms lose 5% between a and b";
    for seed in 0..12 {
        let model = async {
            let network = Network::new();
            let hosts = ["a", "b"].map(|name| network.host(name));
            let chaos = Chaos::new(&hosts);
            sim::spawn(async move { chaos.run(ms(2_000)).await });
            sleep(ms(seed)).await;
            // Every third connection is on the loopback.
            let (near, far) = connect(&hosts[0], &hosts[usize::from(seed % 3 > 0)]).await?;
            sim::spawn(async move {
                let mut rest = &pattern(200_000)[..];
                while !rest.is_empty() {
                    near.writable().await.unwrap();
                    rest = &rest[near.try_write(rest).unwrap_or(0)..];
                }
            });
            let (mut received, mut buffer) = (Vec::new(), [0; 9000]);
            while let count @ 1.. = read(&far, &mut buffer).await? {
                received.extend_from_slice(&buffer[..count]);
            }
            Result::Ok((received == pattern(200_000), now()))
        };
        let (is_whole, end) = run(&listing(seed, faults), model).0.unwrap();
        assert!(is_whole && end < at_ms(3_000), "seed {seed} ends at {end}");
    }
}

#[sim::test(case = "tests/search/faults/one-each.case")]
async fn transfers_are_short_only_where_linux_could_cut_them() -> Result<()> {
    let (host, peer) = attacked("short");
    let ((near, far), mut buffer) = (connect(&host, &peer).await?, [0; 9000]);
    sleep(ms(1_500)).await;
    assert_eq!(near.try_write(&[1; 100])?, 100, "nothing was queued");
    assert!((1..100).contains(&near.try_write(&[1; 100])?));
    sleep(ms(500)).await;
    assert!((1024..5000).contains(&near.try_write(&[1; 5000])?));

    far.try_write(&[2; 100])?;
    let first = read(&near, &mut buffer).await?;
    assert!((1..100).contains(&first));
    assert_eq!(near.peek(&mut buffer).await?, 100 - first);
    assert_eq!(near.try_read(&mut buffer)?, 100 - first, "it has seen that they are there");

    sleep(ms(500)).await;
    while far.try_read(&mut buffer).is_ok() {}
    far.try_write(&[3; 100])?;
    drop(far);
    sleep(ms(500)).await;
    assert_eq!(near.try_read(&mut buffer)?, 100, "the end of the stream has arrived");
    sleep_until(at_ms(11_001)).await;
    Ok(())
}

#[sim::test(case = "tests/search/faults/one-each.case")]
async fn a_reset_reaches_both_ends_and_spares_the_loopback() -> Result<()> {
    let (host, peer) = attacked("resets");
    let ((near, far), local) = (connect(&host, &peer).await?, connect(&host, &host).await?);
    assert_eq!(kind(read(&near, &mut [0]).await), Some(ErrorKind::ConnectionReset));
    assert_eq!(now(), at_ms(1_000));
    assert_eq!(kind(read(&far, &mut [0]).await), Some(ErrorKind::ConnectionReset));
    assert_eq!(kind(near.try_write(&[1])), Some(ErrorKind::BrokenPipe));
    local.0.try_write(&[1])?;
    assert_eq!(read(&local.1, &mut [0]).await?, 1);

    let mut outcomes = BTreeSet::new();
    for _ in 0..20 {
        let (near, far) = connect(&host, &peer).await?;
        far.try_write(&[1])?;
        outcomes.insert(read(&near, &mut [0]).await.map_err(|it| it.kind()));
        assert_eq!(kind(read(&far, &mut [0]).await), Some(ErrorKind::ConnectionReset));
    }
    assert_eq!(outcomes, [Ok(1), Err(ErrorKind::ConnectionReset)].into());
    sleep_until(at_ms(11_001)).await;
    let (near, far) = connect(&host, &peer).await?;
    far.try_write(&[1])?;
    near.try_write(&[1])?;
    assert_eq!((read(&near, &mut [0]).await?, read(&far, &mut [0]).await?), (1, 1));
    Ok(())
}

#[sim::test(case = "tests/search/faults/one-each.case")]
async fn a_failed_accept_aborts_the_connection_or_leaves_it_waiting_once() -> Result<()> {
    let (host, peer) = attacked("accept");
    let listener = host.spawn(TcpListener::bind("0.0.0.0:1")).await??;
    sleep(ms(1_500)).await;
    let mut shortages = 0;
    for _ in 0..20 {
        let client = peer.spawn(TcpStream::connect("accept:1")).await??;
        let mut error = listener.accept().await.unwrap_err();
        if error.kind() != ErrorKind::ConnectionAborted {
            assert!(error.to_string().to_lowercase().starts_with("too many open files in system"));
            (shortages, error) = (shortages + 1, listener.accept().await.unwrap_err());
        }
        assert_eq!(error.kind(), ErrorKind::ConnectionAborted);
        assert_eq!(kind(read(&client, &mut [0]).await), Some(ErrorKind::ConnectionReset));
    }
    assert!((1..20).contains(&shortages));
    sleep_until(at_ms(11_001)).await;
    let _client = peer.spawn(TcpStream::connect("accept:1")).await??;
    listener.accept().await.map(drop)
}

#[sim::test(case = "tests/search/faults/one-each.case")]
async fn only_the_names_of_other_hosts_fail() -> Result<()> {
    let (host, peer) = attacked("lookups");
    let finds = |host: &Host, name| host.spawn(async move { lookup_host((name, 1)).await.is_ok() });
    sleep(ms(1_500)).await;
    assert!(!finds(&host, "peer").await? && finds(&peer, "lookups").await?);
    for name in ["lookups", "localhost", "10.0.0.1"] {
        assert!(finds(&host, name).await?, "{name}");
    }
    sleep_until(at_ms(11_001)).await;
    assert!(finds(&host, "peer").await?);
    Ok(())
}

#[sim::test(case = "tests/search/faults/one-each.case")]
async fn a_stop_ends_tasks_at_once_if_there_is_no_executable_and_loses_nothing() {
    let ((host, _), log) = (attacked("stop"), Log::default());
    let noted = log.clone();
    host.start(move || {
        let log = noted.clone();
        async move {
            log.note(sim::fs::read_to_string("/file").await.unwrap_or("none".into()));
            sim::fs::write("/file", "unsynced").await.unwrap();
            let _guard = on_drop(log.noter("ended"));
            std::future::pending::<()>().await;
        }
    });
    sleep(ms(12_000)).await;
    assert_eq!(log.take(), ["0s none", "1s ended", "11s unsynced"]);
}

#[sim::test(case = "tests/search/faults/one-each.case")]
async fn the_time_of_day_gains_through_a_restart_and_is_set_right_at_the_end() {
    let (host, _) = attacked("drift");
    let mut gains = Vec::new();
    for time in [500, 2_000, 6_000, 11_500] {
        sleep_until(at_ms(time)).await;
        host.restart();
        gains.push(host.enter(system_time).duration_since(system_time()).unwrap());
    }
    assert_eq!(gains, [Duration::ZERO, ms(100), ms(500), Duration::ZERO]);
}

/// Overwrites 64 bytes and syncs them, over and over from 5 ms on. Returns them as they are after the chaos.
async fn overwritten() -> Vec<u8> {
    let host = Network::new().host("a");
    host.disk().write("/file", [0; 64]).unwrap();
    host.disk().sync();
    host.spawn(async {
        sleep(ms(5)).await;
        for round in 1..=9 {
            let file = sim::fs::OpenOptions::new().write(true).open("/file").await.unwrap();
            file.write_all_at(&[round; 64], 0).await.unwrap();
            file.sync_all().await.unwrap();
        }
    });
    Chaos::new(&host).run(ms(20)).await;
    host.disk().read("/file").unwrap()
}

#[test]
fn a_crash_at_a_sync_tears_a_sector_at_one_word_only_under_that_fault() {
    let outcomes = |faults: &str| {
        BTreeSet::from_iter((0..150).map(|seed| run(&listing(seed, faults), overwritten()).0))
    };
    let crash = "after 1ms for 9ms crash-at-sync 3 on a";
    assert_eq!(outcomes(crash), [vec![2; 64], vec![3; 64]].into());
    let halves = |cut, front, back| [vec![front; cut], vec![back; 64 - cut]].concat();
    let torn = (8..64).step_by(8).flat_map(|cut| [halves(cut, 2, 3), halves(cut, 3, 2)]);
    assert_eq!(outcomes(&format!("after 1ms for 9ms tear-writes on a\n{crash}")), torn.collect());
}

#[test]
fn removing_a_fault_does_not_change_the_draws_of_another() {
    let model = async || {
        let (network, mut counts) = (Network::new(), Vec::new());
        let (host, peer) = (network.host("a"), network.host("b"));
        let (near, far) = connect(&host, &peer).await.unwrap();
        let work = async {
            for _ in 0..20 {
                sleep(ms(50)).await;
                far.try_write(&[0; 1000]).unwrap();
                sleep(ms(50)).await;
                counts.push(near.try_read(&mut [0; 1000]).unwrap());
                while near.try_read(&mut [0; 1000]).is_ok() {}
            }
        };
        let chaos = Chaos::new(&host);
        sim::join!(work, chaos.run(ms(3_000)));
        (counts.split_off(10), sim::rand::rng().below(u64::MAX))
    };
    let late = "after 1020ms for 1s short-transfers 100% on a";
    let alone = run(&listing(0, late), model()).0;
    let both = format!("after 1ms for 900ms short-transfers 100% on a\n{late}");
    assert_eq!(run(&listing(0, &both), model()).0, alone);
    assert!(alone.0.iter().all(|&count| count < 1000));
}
