//! Aiming a drawn fault when it begins, so that none is spent on something that the run does not use.
//!
//! Faults are drawn before the run has shown what it uses. With `Chaos::all_kinds`, one that would act on nothing
//! is replaced by another with the same start and length, and one that restarts hosts may be followed by a *relapse*:
//! a second fault during their recovery. The trial records the faults that are caused, and a listed fault is never
//! aimed. Aiming only reads counters, and draws from no stream of the run. So the list repeats the run.

use twinclock_fs::seam::counters_of_host;
use twinclock_net::Host;
use twinclock_net::seam::{has_sent, machine_of, socket_use};

use super::effects::Active;
use crate::case::{HostFault, Target};

/// Whether a fault has something to act on, to judge by what its hosts have done so far.
pub fn has_effect(active: &Active) -> bool {
    match active.target {
        Target::Hosts(fault) => active.hosts.iter().any(|host| affects(fault, host)),
        Target::Links { is_one_way, .. } => {
            active.ways(is_one_way).any(|(from, to)| has_sent(from, to))
        }
    }
}

fn affects(fault: HostFault, host: &Host) -> bool {
    let machine = machine_of(host);
    match fault {
        HostFault::SlowDisk(_) | HostFault::StalledDisk | HostFault::DiskErrors(_) => {
            let counters = counters_of_host(machine);
            counters.reads() + counters.operations() > 0
        }
        HostFault::FullDisk | HostFault::CrashAt(_) | HostFault::TornWrites => {
            counters_of_host(machine).operations() > 0
        }
        HostFault::CrashAtSync(_) => counters_of_host(machine).syncs() > 0,
        HostFault::SmallBuffers(_) | HostFault::ShortTransfers(_) => socket_use(host).has_connected,
        HostFault::Resets(_) => socket_use(host).has_had_peer,
        HostFault::AcceptErrors(_) => socket_use(host).has_listened,
        HostFault::Interrupts(_) => {
            let faults = machine.faults();
            faults.has_waited.get() || faults.has_run_executable.get()
        }
        HostFault::LookupErrors => machine.faults().has_looked_up.get(),
        _ => true,
    }
}
