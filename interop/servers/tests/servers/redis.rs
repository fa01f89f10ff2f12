//! Redis, with a snapshot from a forked child, and with its append-only file.

use std::io::Result;

use crate::common::{attempt, command, lossy_hosts, power_cut, repeats, run, serve, wait_for};

const SERVER: &str = "/usr/bin/redis-server --protected-mode no --dir /data --save ''";

#[test]
fn redis_keeps_its_snapshot_and_each_synced_write_through_a_crash() {
    repeats(
        "redis",
        &[("/usr/bin/redis-server", "redis-server"), ("/usr/bin/redis-cli", "redis-tools")],
    );
}

#[sim::test(isolated)]
#[ignore = "the test above runs it"]
async fn scenario() -> Result<()> {
    let [cache, store, client] = lossy_hosts(["cache", "store", "client"]);
    for (host, options) in [(&cache, ""), (&store, "--appendonly yes --appendfsync always")] {
        host.disk().write("/data/.keep", [])?;
        serve(host, move || command(&format!("{SERVER} {options}")));
    }

    wait_for(&client, "redis-cli -h cache set saved yes", "OK").await?;
    assert_eq!(run(&client, "redis-cli -h cache bgsave").await?, "Background saving started");
    run(&client, "redis-cli -h cache set unsaved yes").await?;
    let report =
        wait_for(&client, "redis-cli -h cache info persistence", "rdb_bgsave_in_progress:0")
            .await?;
    assert!(report.contains("rdb_last_bgsave_status:ok"));
    power_cut(&[cache]).await;
    assert_eq!(wait_for(&client, "redis-cli -h cache keys *", "saved").await?, "saved");

    wait_for(&client, "redis-cli -h store incr count", "1").await?;
    sim::spawn(async { power_cut(&[store]).await });
    let (_, counts) = attempt(&client, "redis-cli -h store -r 100000 incr count").await?;
    let acknowledged: u64 = counts.lines().last().map_or(1, |it| it.parse().unwrap());
    wait_for(&client, "redis-cli -h store ping", "PONG").await?;
    let found = run(&client, "redis-cli -h store get count").await?.parse().unwrap();
    assert!((acknowledged..=acknowledged + 1).contains(&found), "{found} of {acknowledged}");
    Ok(())
}
