//! A cluster of three etcds, which loses first one member and then all of them.

use std::io::Result;

use crate::common::{attempt, command, lossy_hosts, power_cut, repeats, serve, stagger, wait_for};

const CLUSTER: &str = "a=http://a:2380,b=http://b:2380,c=http://c:2380";
const CONTROL: &str = "/usr/bin/etcdctl --endpoints a:2379,b:2379,c:2379";

#[test]
fn three_etcds_keep_each_acknowledged_key_through_crashes() {
    repeats("etcd", &[("/usr/bin/etcd", "etcd-server"), ("/usr/bin/etcdctl", "etcd-client")]);
}

#[sim::test(isolated)]
#[ignore = "the test above runs it"]
async fn scenario() -> Result<()> {
    let [members @ .., client] = lossy_hosts(["a", "b", "c", "client"]);
    for member in &members {
        let name = member.name();
        let line = format!(
            "/usr/bin/etcd --name {name} --data-dir /data --initial-cluster {CLUSTER} \
             --listen-peer-urls http://0.0.0.0:2380 --initial-advertise-peer-urls http://{name}:2380 \
             --listen-client-urls http://0.0.0.0:2379 --advertise-client-urls http://{name}:2379"
        );
        serve(member, move || command(&line));
        stagger().await;
    }
    wait_for(&client, &format!("{CONTROL} endpoint health"), "").await?;
    // etcd 3.4 never syncs the folders that it makes when it first starts, and an early crash may lose them.
    members.iter().for_each(|member| member.disk().sync());

    let (mut acknowledged, mut keys) = (Vec::new(), (0..).map(|number| format!("key{number}")));
    let one = members[sim::rand::rng().below(3) as usize].clone();
    for victims in [vec![one], members.to_vec()] {
        let cut = sim::spawn(async move { power_cut(&victims).await });
        while !cut.is_finished() {
            let key = keys.next().unwrap();
            let (status, _) = attempt(&client, &format!("{CONTROL} put {key} value")).await?;
            acknowledged.extend(status.success().then_some(key));
            sim::time::sleep(std::time::Duration::from_millis(300)).await;
        }
        let key = keys.next().unwrap();
        wait_for(&client, &format!("{CONTROL} put {key} value"), "OK").await?;
        acknowledged.push(key);
    }
    for member in members {
        let list = format!(
            "/usr/bin/etcdctl --endpoints {}:2379 get --prefix --keys-only key",
            member.name()
        );
        let found = wait_for(&client, &list, "key").await?;
        let lost =
            Vec::from_iter(acknowledged.iter().filter(|key| found.lines().all(|it| it != *key)));
        assert!(lost.is_empty(), "{} has lost {lost:?}", member.name());
    }
    Ok(())
}
