//! One run of a cluster: building its hosts, and taking them through the phases that the manual lists.
//!
//! | File | Its job |
//! |---|---|
//! | `world/shared.rs` | What all tasks of the run share: its first failure, and where its output goes |
//! | `world/member.rs` | One host, and running a program on it |
//! | `world/provision.rs` | Giving a host its files and the settings of its disk |
//! | `world/servers.rs` | Keeping servers running, and waiting until they are ready |

mod member;
mod provision;
mod servers;
mod shared;

use std::cell::Cell;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use futures::future::join_all;
use sim::net::Network;
use sim::process::receive_lines;
use sim::search::{Chaos, JsonHistory, count, record_assertion};
use sim::sync::watch;
use sim::time::{sleep, timeout};

use self::member::Member;
pub use self::shared::Outputs;
use self::shared::Shared;
use crate::file::{ASSERTIONS, Cluster, HISTORY, name_of_fault};
use crate::report::{WITH_A_FAULT, WITH_A_FAULT_DURING_CLIENTS};

const UNCHECKED_HISTORY: &str = "a program writes to /dev/history, which nothing checks\n\
    name its check at the top of the file, as in `history = \"set\"`";

/// A cluster in the current runtime. Dropping it saves the disks, if they are to be kept.
pub struct World {
    cluster: &'static Cluster,
    network: Network,
    members: Vec<Rc<Member>>,
    histories: Vec<JsonHistory>,
    shared: Rc<Shared>,
}

impl World {
    /// Creates the hosts and their links. Nothing runs on them yet.
    pub fn new(cluster: &'static Cluster, outputs: &'static Outputs) -> io::Result<Self> {
        let network = if cluster.network.has_ipv6 { Network::new() } else { Network::ipv4_only() };
        let shared = Shared::new(cluster, outputs);
        let members =
            cluster.hosts.iter().map(|plan| Member::new(plan, network.host(&plan.name), &shared));
        let members: Vec<_> = members.collect::<io::Result<_>>()?;
        network.set_conditions(cluster.network.conditions)?;
        for &(from, to, conditions) in &cluster.network.links {
            network
                .link(&members[from].host, &members[to].host)
                .forward()
                .set_conditions(conditions)?;
        }
        receive_lines(ASSERTIONS, record_assertion)?;
        let mut histories = Vec::new();
        for plan in &cluster.histories {
            let history = JsonHistory::new(plan.check)?;
            histories.push(history.clone());
            receive_lines(&plan.device, move |line| history.record(line))?;
        }
        // Without the device, a script would print an error at each line, and the run would pass with no check.
        if cluster.histories.iter().all(|it| it.device != HISTORY) {
            let shared = shared.clone();
            receive_lines(HISTORY, move |_| {
                shared.set_failure(UNCHECKED_HISTORY.into());
                Ok(())
            })?;
        }
        Ok(Self { cluster, network, members, histories, shared })
    }

    pub fn network(&self) -> &Network {
        &self.network
    }

    /// Does the whole run, and returns the message of its failure.
    pub async fn run(&self) -> Result<(), String> {
        let phases = async {
            self.bring_up().await;
            if self.cluster.shares_setup {
                sim::search::end_setup();
            }
            let attack = async {
                self.attack().await;
                self.cluster.chaos.iter().for_each(|_| self.shared.announce("all is healed"));
            };
            let clients = async {
                join_all(self.members.iter().map(run_clients)).await;
                self.shared.has_had_a_fault.get()
            };
            let ((), clients_met_a_fault) = sim::join!(attack, clients);
            self.count_reach(clients_met_a_fault);
            let healed = self.members.iter().filter(|it| !it.plan.start.is_empty());
            let healed = healed.filter(|_| self.shared.has_had_a_fault.get());
            join_all(healed.map(|it| servers::until_ready(it, " again after the chaos"))).await;
            join_all(self.members.iter().map(|it| it.run_in_order("check", &it.plan.check))).await;
            // This lets the last lines of output reach `fail_on`.
            sleep(member::DRAINING).await;
        };
        let in_time = timeout(self.cluster.time_limit, self.unless_failed(phases)).await;
        in_time.map_err(|_| self.describe_overtime())??;
        // A last line that has no newline reaches `fail_on` only when its program ends.
        self.unless_failed(self.stop()).await?;
        self.histories.iter().try_for_each(|history| history.check().map_err(|it| it.to_string()))
    }

    /// Brings the servers up, calls `on_ready`, and then attacks them for `length`, or else forever.
    pub async fn run_live(
        &self,
        length: Option<Duration>,
        on_ready: impl FnOnce(),
    ) -> Result<(), String> {
        self.unless_failed(async {
            self.bring_up().await;
            on_ready();
            let attacks = async {
                while self.cluster.chaos.is_some() {
                    self.attack().await;
                }
                std::future::pending::<()>().await;
            };
            let _waits_for_input = sim::keep_alive();
            let _ = timeout(length.unwrap_or(Duration::MAX), attacks).await;
        })
        .await
    }

    /// Runs `work` until it ends, or until any task reports a failure.
    async fn unless_failed(&self, work: impl Future<Output = ()>) -> Result<(), String> {
        let mut message = sim::select! {
            biased;
            message = self.shared.failure() => message,
            () = work => return Ok(()),
        };
        let exits = self.members.iter().flat_map(|it| it.latest_exit.take());
        message.extend(exits.map(|exit| format!("\nearlier, {exit}")));
        self.stop().await;
        Err(message)
    }

    /// Ends all programs. Otherwise the report of a failure would list what each of their threads waits for, which
    /// helps only with a hang. It also lists threads that have ended in the same instant, so time must pass.
    async fn stop(&self) {
        self.members.iter().filter(|it| it.host.is_up()).for_each(|it| it.host.kill());
        sleep(member::DRAINING).await;
    }

    async fn bring_up(&self) {
        let is_ready = Vec::from_iter(self.members.iter().map(|_| watch::Sender::new(false)));
        let bring_up = async |(member, own): (&Rc<Member>, &watch::Sender<bool>)| {
            member.or_fail(provision::add_files(member).await).await;
            for &other in &member.plan.after {
                let _ = is_ready[other].subscribe().wait_for(|&it| it).await;
            }
            member.run_in_order("setup", &member.plan.setup).await;
            member.or_fail(provision::finish_disk(member)).await;
            servers::start(member);
            servers::until_ready(member, "").await;
            own.send_replace(true);
        };
        join_all(self.members.iter().zip(&is_ready).map(bring_up)).await;
        self.members.iter().for_each(|it| it.host.disk().sync());
        self.shared.announce("all hosts are ready");
    }

    async fn attack(&self) {
        let Some(plan) = &self.cluster.chaos else { return };
        let hosts =
            Vec::from_iter(plan.hosts.iter().map(|&index| self.members[index].host.clone()));
        let (shared, members) = (self.shared.clone(), self.members.clone());
        let chaos =
            Chaos::new(hosts).all_kinds().only(&plan.kinds).down_limit(plan.down_limit).on_fault(
                move |kind, text| {
                    count(&format!("faults.{}", name_of_fault(kind)), 1);
                    shared.has_had_a_fault.set(true);
                    shared.announce(text);
                    members.iter().for_each(|it| it.write_to_log('*', text));
                },
            );
        let chaos = plan.mean_gap.into_iter().fold(chaos, Chaos::mean_gap);
        chaos.run(plan.length).await;
    }

    /// Counts what the chaos has reached, so that a sweep in which it has tested nothing gets a warning.
    fn count_reach(&self, clients_met_a_fault: bool) {
        let Cluster { chaos: Some(_), hosts, .. } = self.cluster else { return };
        count(WITH_A_FAULT, self.shared.has_had_a_fault.get().into());
        if hosts.iter().any(|it| !it.run.is_empty()) && hosts.iter().all(|it| it.check.is_empty()) {
            count(WITH_A_FAULT_DURING_CLIENTS, clients_met_a_fault.into());
        }
    }

    fn describe_overtime(&self) -> String {
        let busy =
            Vec::from_iter(self.members.iter().filter_map(|it| Some((it, it.busy_with.get()?))));
        let limit = self.cluster.time_limit;
        let Some((first, program)) = busy.first() else {
            return format!(
                "the run has reached its `time_limit` of {limit:?} while it waited for a host to be ready"
            );
        };
        let others =
            busy[1..].iter().map(|(it, program)| format!("\n{}: nor has {program}", it.plan.name));
        let (name, output, others) =
            (&first.plan.name, first.latest_lines(), String::from_iter(others));
        format!(
            "{name}: {program} has not ended within the `time_limit` of {limit:?}{output}{others}"
        )
    }
}

impl Drop for World {
    fn drop(&mut self) {
        for history in &self.histories {
            count("operations.ok", history.succeeded());
            count("operations.failed", history.failed());
            count("operations.unknown", history.unknown());
        }
        if let Some(folder) = &self.shared.outputs.disks {
            self.members.iter().for_each(|member| provision::save_disk(member, folder));
        }
    }
}

/// Runs a host's `run` commands. After a restart of the host, it goes on with the one that was interrupted.
async fn run_clients(member: &Rc<Member>) {
    let (done, next) = (Rc::new(watch::Sender::new(false)), Rc::new(Cell::new(0)));
    let (mut is_done, client) = (done.subscribe(), member.clone());
    member.host.start(move || {
        let (client, done, next) = (client.clone(), done.clone(), next.clone());
        async move {
            while let Some(program) = client.plan.run.get(next.get()) {
                client.run_to_success("run", program).await;
                next.update(|it| it + 1);
            }
            done.send_replace(true);
        }
    });
    let _ = is_done.wait_for(|&it| it).await;
}
