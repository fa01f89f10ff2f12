//! The signals that faults send to all executables of a host.

use std::rc::Rc;

use libc::{SIGCHLD, SIGTERM};
use twinclock_executor::seam::runtime::extension;
use twinclock_host::{Attachment, Disturbance, Host, HostId, attach};

use super::family::INIT;
use super::process::ProcessTable;
use super::signals::Info;

struct Executables;

/// Lets faults reach the current run's executables. Only the first call does anything.
pub fn admit() {
    extension("a process", || {
        attach(&Executables);
        Rc::new(Executables)
    });
}

impl Attachment for Executables {
    fn disturb(&self, host: HostId, disturbance: Disturbance) -> bool {
        Host::with_id(host).enter(|| {
            let mut processes = ProcessTable::existing().map_or_else(Vec::new, |it| it.all());
            processes.retain(|it| !it.has_ended());
            for process in &processes {
                let [.., caught] = process.signals.summary();
                let signal = match disturbance {
                    Disturbance::Terminate => {
                        process.family.is_terminated.set(true);
                        SIGTERM
                    }
                    // A handler of this signal must expect to find nothing to do, since signals merge.
                    Disturbance::Interrupt if caught & 1 << (SIGCHLD - 1) != 0 => SIGCHLD,
                    Disturbance::Interrupt => continue,
                };
                process.signals.send(Info::user(signal, INIT, 0));
            }
            !processes.is_empty()
        })
    }
}
