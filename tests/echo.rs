//! The `echo` example, run as a user would run it.
#![cfg(all(feature = "net", not(feature = "realtime")))]

mod common;

use common::{assert_contains, example};

fn simulated(settings: &[(&str, &str)]) -> String {
    let output = example("echo").arg("600").envs(settings.iter().copied()).output().unwrap();
    assert!(output.status.success());
    String::from_utf8(output.stdout).unwrap()
}

/// A closed system of 30 clients, with exponential thinking and one fixed-time server, is the
/// M/D/1//N queue. Takács's formula gives the chance that its server is idle.
#[test]
fn the_mean_response_time_is_what_queueing_theory_says() {
    let (clients, think, service) = (30.0, 1.0, 0.02_f64);
    let (mut term, mut sum) = (1.0, 1.0);
    for n in (1..30).map(f64::from) {
        term *= (clients - n) / n * (n * service / think).exp_m1();
        sum += term;
    }
    let idle = 1.0 / (1.0 + clients * service / think * sum);
    let expected = 1_000.0 * (clients * service / (1.0 - idle) - think);

    let report = simulated(&[]);
    assert_contains(&report, "in 600s, 0 unanswered");
    let mean: f64 =
        report.split("mean ").nth(1).unwrap().split("ms").next().unwrap().parse().unwrap();
    assert!((mean / expected - 1.0).abs() < 0.03, "{mean} ms against {expected} ms");
    assert_eq!(simulated(&[("SIM_QUEUE", "heap")]), report);
}

#[cfg(feature = "io")]
#[test]
fn live_an_outside_client_is_answered_and_never_sooner_than_the_service_time() {
    use std::io::{BufRead, BufReader};

    let mut command = example("echo");
    command.arg("60").env("SIM_CLOCK", "real").stdout(std::process::Stdio::piped());
    let mut child = command.spawn().unwrap();
    let mut output = BufReader::new(child.stdout.take().unwrap()).lines();
    let _end = common::on_drop(|| drop((child.kill(), child.wait())));
    let advice = output.nth(1).unwrap().unwrap();
    let client = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    client.connect(advice.split("UDP:").nth(1).unwrap()).unwrap();
    client.set_read_timeout(Some(common::ms(30_000))).unwrap();

    // Sent at once, they queue behind each other.
    let start = std::time::Instant::now();
    (1..=10).for_each(|number| assert_eq!(client.send(&[number]).unwrap(), 1));
    for number in 1..=10 {
        let mut reply = [0];
        client.recv(&mut reply).unwrap();
        assert_eq!(reply, [number]);
        assert!(start.elapsed() >= common::ms(20) * number.into());
    }
}
