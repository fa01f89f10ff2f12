//! Keeping a host's servers running, and waiting until they are ready.

use std::cell::Cell;
use std::net::Ipv4Addr;
use std::rc::Rc;
use std::time::Duration;

use sim::net::TcpStream;
use sim::search::count;
use sim::time::{now, sleep, timeout};

use super::member::{Member, Role};
use crate::file::{Ready, Restart};

/// A host without `ready` is ready when its servers have run for this long.
const SETTLING: Duration = Duration::from_secs(1);

/// The longest that one probe may take.
const LONGEST_PROBE: Duration = Duration::from_secs(10);

/// The first and the longest time between two probes. Only that between commands grows, since each costs a process.
const GAPS: (Duration, Duration) = (Duration::from_millis(100), Duration::from_secs(1));

/// Starts the host's servers, now and after each restart of the host.
pub fn start(member: &Rc<Member>) {
    for index in 0..member.plan.start.len() {
        let server = member.clone();
        member.host.start(move || {
            // The task runs later in this instant, and no probe may see the state of an earlier life until then.
            note_start(&server, index);
            server.has_given_up.set(false);
            supervise(server.clone(), index)
        });
    }
}

fn note_start(member: &Member, index: usize) {
    member.working_since[index].set(Some(now()));
    member.has_said_ready[index].set(false);
}

async fn supervise(member: Rc<Member>, index: usize) {
    let (plan, program) = (member.plan, &member.plan.start[index]);
    loop {
        member.record('*', &format!("start {program}"));
        let ending = match member.execute(program, Role::Server(index)).await {
            // A failing disk can keep the program's own file from being read.
            Err(problem) if member.shared.has_had_a_fault.get() => {
                member.record('*', &problem);
                note_failure(&member, &problem);
                wait_to_restart(&member, index).await;
                continue;
            }
            started => member.or_fail(started).await,
        };
        let has_failed = !ending.status.success();
        member.record('*', &ending.to_string());
        let refusal = match &plan.allowed_exits {
            Some(allowed) => {
                (!allowed.contains(&ending.code())).then_some("that status is not in `allow_exits`")
            }
            None => (has_failed && !member.shared.has_had_a_fault.get())
                .then_some("no fault had happened yet"),
        };
        if let Some(reason) = refusal {
            return member.fail(format!("the server {ending}{}\n{reason}", ending.quote())).await;
        }
        count(&format!("exits.{}", ending.code()), 1);
        if has_failed {
            note_failure(&member, &ending.to_string());
        } else if plan.restart != Restart::Always {
            // It may have become a daemon, so the host can still be ready.
            return;
        }
        if plan.restart == Restart::Never {
            member.working_since[index].set(None);
            return member.has_given_up.set(plan.allowed_exits.is_some());
        }
        wait_to_restart(&member, index).await;
    }
}

fn note_failure(member: &Member, problem: &str) {
    let sentence = format!("at {} on {}, the server {problem}", now(), member.plan.name);
    member.latest_exit.set(Some(sentence));
}

async fn wait_to_restart(member: &Member, index: usize) {
    member.working_since[index].set(None);
    sleep(member.plan.restart_delay).await;
    note_start(member, index);
}

/// Waits until the host is ready, or fails the run. `when` goes into the failure's message.
pub async fn until_ready(member: &Rc<Member>, when: &str) {
    let (plan, began, mut gap) = (member.plan, now(), GAPS.0);
    while !member.has_given_up.get() {
        let Err(reason) = probe(member).await else { return };
        if now().duration_since(began) >= plan.ready_within {
            let (limit, output) = (plan.ready_within, member.latest_lines());
            return member
                .fail(format!("it is not ready{when}, within {limit:?}\n{reason}{output}"))
                .await;
        }
        sleep(gap).await;
        if matches!(plan.ready, Ready::Command(_)) {
            gap = GAPS.1.min(gap * 3 / 2);
        }
    }
}

/// Looks once whether the host is ready, and returns why it is not.
async fn probe(member: &Rc<Member>) -> Result<(), String> {
    if let Some(index) = member.working_since.iter().position(|it| it.get().is_none()) {
        return Err(format!("the server {} is not running", member.plan.start[index]));
    }
    let is_settled = || {
        member
            .working_since
            .iter()
            .all(|it| it.get().is_some_and(|since| now() >= since + SETTLING))
    };
    let prober = member.clone();
    let probe = match &member.plan.ready {
        Ready::Running if is_settled() => return Ok(()),
        Ready::Running => return Err(format!("a server does not stay up for {SETTLING:?}")),
        Ready::Output(_) if member.has_said_ready.iter().any(Cell::get) => return Ok(()),
        Ready::Output(pattern) => {
            return Err(format!("no server has printed a line that matches `{pattern}`"));
        }
        &Ready::Port(port) => member.host.spawn(async move {
            for address in [prober.host.ipv4(), Ipv4Addr::LOCALHOST] {
                if let Ok(Ok(_)) = timeout(LONGEST_PROBE, TcpStream::connect((address, port))).await
                {
                    return Ok(());
                }
            }
            Err(format!("nothing accepts connections on port {port}"))
        }),
        Ready::Command(program) => member.host.spawn(async move {
            match timeout(LONGEST_PROBE, prober.execute(program, Role::Probe)).await {
                Ok(Ok(ending)) if ending.status.success() => Ok(()),
                Ok(Ok(ending)) => Err(ending.to_string()),
                Ok(Err(problem)) => prober.fail(problem).await,
                Err(_) => Err(format!("{program} has not ended within {LONGEST_PROBE:?}")),
            }
        }),
    };
    probe.await.unwrap_or_else(|error| Err(error.to_string()))
}
