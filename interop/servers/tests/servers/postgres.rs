//! PostgreSQL, from `initdb` to the recovery after a crash in the middle of `pgbench`.

use std::io::Result;

use crate::common::{attempt, command, lossy_hosts, power_cut, repeats, run, serve, wait_for};

const BIN: &str = "/usr/lib/postgresql/15/bin";

/// Without keepalives, a client that waits for an answer would never learn of the crash.
const DATABASE: &str = "'host=server dbname=postgres keepalives_idle=3'";

const CLIENTS: u64 = 3;

/// Each transaction adds one amount to an account, a teller and a branch, and records it in the history.
const AUDIT: &str = "select count(*), sum(delta) = all(select sum(abalance) from pgbench_accounts \
                     union select sum(tbalance) from pgbench_tellers \
                     union select sum(bbalance) from pgbench_branches) from pgbench_history";

#[test]
fn postgres_keeps_each_committed_transaction_through_a_crash() {
    repeats("postgres", &[(&format!("{BIN}/postgres"), "postgresql-15")]);
}

#[sim::test(isolated)]
#[ignore = "the test above runs it"]
async fn scenario() -> Result<()> {
    let [server, client] = lossy_hosts(["server", "client"]);
    run(&server, &format!("{BIN}/initdb --auth trust --no-instructions /data")).await?;
    server.disk().write("/data/pg_hba.conf", "host all all samenet trust\n")?;
    serve(&server, || command(&format!("{BIN}/postgres -D /data -h * -k /tmp")));
    let query = |text| format!("{BIN}/psql --no-align --tuples-only --command '{text}' {DATABASE}");
    wait_for(&client, &query("select 6 * 7"), "42").await?;
    run(&client, &format!("{BIN}/pgbench --initialize --init-steps tGp {DATABASE}")).await?;

    let bench =
        |length| format!("{BIN}/pgbench --no-vacuum --client {CLIENTS} {length} {DATABASE}");
    let processed = |report: &str| -> u64 {
        let (_, rest) = report.split_once("actually processed: ").expect("pgbench has reported");
        rest.split(['/', '\n']).next().unwrap().parse().unwrap()
    };
    assert_eq!(processed(&run(&client, &bench("--transactions 5")).await?), 5 * CLIENTS);
    sim::spawn(async {
        // This gives all clients the time to connect, even if they lose packets.
        sim::time::sleep(std::time::Duration::from_secs(10)).await;
        power_cut(&[server]).await;
    });
    let (status, report) = attempt(&client, &bench("--time 600")).await?;
    assert!(!status.success());

    let committed = 5 * CLIENTS + processed(&report);
    let audit = wait_for(&client, &query(AUDIT), "|").await?;
    let found = audit.strip_suffix("|t").expect("the balances agree").parse().unwrap();
    assert!((committed..=committed + CLIENTS).contains(&found), "{found} of {committed}");
    Ok(())
}
