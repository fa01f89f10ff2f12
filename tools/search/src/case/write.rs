//! Writing a case as the text of its file.

use std::fmt;

use twinclock_executor::seam::text::json_string;

use super::{Case, Fault, Firings, HostFault, LinkFault, Order, Pct, Reordering, Steps, Target};

impl fmt::Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "twinclock case {}", self.version())?;
        self.test.iter().try_for_each(|test| writeln!(f, "test {}", json_string(test)))?;
        self.build.statement().iter().try_for_each(|build| writeln!(f, "{build}"))?;
        writeln!(f, "seed {}", self.seed)?;
        match self.order {
            Order::Fixed => writeln!(f, "order fixed")?,
            Order::Shuffled => writeln!(f, "order shuffled")?,
            Order::Priorities(Pct { depth, steps }) => match steps {
                Steps::Given(steps) => writeln!(f, "order pct {depth} steps {steps}")?,
                Steps::Guessed => writeln!(f, "order pct {depth} steps guessed")?,
                Steps::GuessedWithDrops => writeln!(f, "order pct {depth}")?,
            },
            Order::Listed(_) => writeln!(f, "order listed")?,
        }
        for Reordering { time, choice, pick, what } in self.reorderings() {
            writeln!(f, "reorder at {time} choice {choice} pick {pick} {}", json_string(what))?;
        }
        self.branches.iter().try_for_each(|branch| writeln!(f, "{branch}"))?;
        if let Some(preemptions) = &self.preemptions {
            writeln!(f, "preemptions listed")?;
            preemptions.iter().try_for_each(|preemption| writeln!(f, "{preemption}"))?;
        }
        self.draws.statements().try_for_each(|statement| writeln!(f, "{statement}"))?;
        if self.firings.is_none() {
            writeln!(f, "firings drawn")?;
        }
        for (label, firings) in self.firings.iter().flatten() {
            write!(f, "buggify {}", json_string(label))?;
            match firings {
                Firings::Drawn => f.write_str(" drawn")?,
                Firings::At(hits) => {
                    f.write_str(" at")?;
                    hits.iter().try_for_each(|hit| write!(f, " {hit}"))?;
                }
            }
            writeln!(f)?;
        }
        if self.faults.is_none() {
            writeln!(f, "faults drawn")?;
        }
        let mut call = 1;
        for fault in self.faults.iter().flatten() {
            if std::mem::replace(&mut call, fault.call) != fault.call {
                writeln!(f, "chaos {call}")?;
            }
            writeln!(f, "{fault}")?;
        }
        writeln!(f, "end")
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "after {:?} for {:?} ", self.after, self.length)?;
        let hosts = self.hosts.join(", ");
        match &self.target {
            Target::Hosts(fault) => match fault {
                HostFault::Crash => write!(f, "crash {hosts}"),
                HostFault::CrashAt(operation) => write!(f, "crash-at {operation} on {hosts}"),
                HostFault::Kill => write!(f, "kill {hosts}"),
                HostFault::Pause => write!(f, "pause {hosts}"),
                HostFault::ClockAhead(by) => write!(f, "clock-ahead {by:?} on {hosts}"),
                HostFault::ClockBehind(by) => write!(f, "clock-behind {by:?} on {hosts}"),
                HostFault::SlowDisk(latency) => write!(f, "slow-disk {latency:?} on {hosts}"),
                HostFault::StalledDisk => write!(f, "stall-disk on {hosts}"),
                HostFault::FullDisk => write!(f, "fill-disk on {hosts}"),
                HostFault::DiskErrors(percent) => write!(f, "disk-errors {percent}% on {hosts}"),
                HostFault::TornWrites => write!(f, "tear-writes on {hosts}"),
                HostFault::CrashAtSync(sync) => write!(f, "crash-at-sync {sync} on {hosts}"),
                HostFault::SmallBuffers(bytes) => write!(f, "small-buffers {bytes} on {hosts}"),
                HostFault::ShortTransfers(percent) => {
                    write!(f, "short-transfers {percent}% on {hosts}")
                }
                HostFault::Resets(percent) => write!(f, "reset {percent}% on {hosts}"),
                HostFault::AcceptErrors(percent) => {
                    write!(f, "accept-errors {percent}% on {hosts}")
                }
                HostFault::Interrupts(within) => write!(f, "interrupt {within:?} on {hosts}"),
                HostFault::LookupErrors => write!(f, "lookup-errors on {hosts}"),
                HostFault::Stop(grace) => write!(f, "stop {grace:?} on {hosts}"),
                HostFault::ClockDrift(rate) => write!(f, "clock-drift {rate}ppm on {hosts}"),
                HostFault::CallDelay(longest) => write!(f, "delay-calls {longest:?} on {hosts}"),
                HostFault::SlowHost(times) => write!(f, "slow-host {times} on {hosts}"),
                HostFault::StalledThread(step) => write!(f, "stall-thread {step} on {hosts}"),
            },
            Target::Links { fault, peers, is_one_way } => {
                match fault {
                    LinkFault::Partition => f.write_str("partition"),
                    LinkFault::Flap(period) => write!(f, "flap {period:?}"),
                    LinkFault::Loss(percent) => write!(f, "lose {percent}%"),
                    LinkFault::Delay(delay) => write!(f, "delay {delay:?}"),
                    LinkFault::Hold => f.write_str("hold"),
                }?;
                let peers = if peers.is_empty() { "*".into() } else { peers.join(", ") };
                match is_one_way {
                    true => write!(f, " from {hosts} to {peers}"),
                    false => write!(f, " between {hosts} and {peers}"),
                }
            }
        }
    }
}
