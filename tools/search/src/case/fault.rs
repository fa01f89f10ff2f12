//! One fault, as data and in words.

use std::time::Duration;

/// Something that is wrong for a while, and is then healed.
#[derive(Clone, Debug, PartialEq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Fault {
    /// Which of the run's calls of `Chaos::run` the fault belongs to, from 1.
    pub call: u64,
    /// When the fault begins, measured from the start of that call.
    pub after: Duration,
    /// How long the fault lasts.
    pub length: Duration,
    /// The names of the affected hosts. For a fault of links, these are the hosts on one side.
    pub hosts: Vec<String>,
    /// What the fault does.
    pub target: Target,
}

/// What a fault affects, and how.
#[derive(Clone, Debug, PartialEq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub enum Target {
    /// The hosts themselves.
    Hosts(HostFault),
    /// The links from the hosts to other hosts.
    Links {
        /// What is wrong with the links.
        fault: LinkFault,
        /// The hosts on the other side. An empty list means every other host of the network.
        peers: Vec<String>,
        /// Whether only the packets to `peers` are affected, and not the packets from them.
        is_one_way: bool,
    },
}

/// What may be wrong with a link.
#[derive(Clone, Copy, Debug, PartialEq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub enum LinkFault {
    /// The link drops all packets.
    Partition,
    /// The link drops all packets for this long, then works for as long, and so on.
    Flap(Duration),
    /// The link loses this percentage of packets.
    Loss(u8),
    /// The link delays each packet by at most this time, and by at least half of it.
    Delay(Duration),
    /// The link keeps its packets, and delivers them when the fault ends.
    Hold,
}

/// What may be wrong with a host.
#[derive(Clone, Copy, Debug, PartialEq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub enum HostFault {
    /// The host loses power.
    Crash,
    /// The host loses power in place of the disk operation with this number, from 1, if its disk gets
    /// that far.
    CrashAt(u64),
    /// The host's programs are killed.
    Kill,
    /// The host's programs stall.
    Pause,
    /// The host's time of day is this much ahead.
    ClockAhead(Duration),
    /// The host's time of day is this much behind.
    ClockBehind(Duration),
    /// Each call to the host's disk takes this long.
    SlowDisk(Duration),
    /// No call to the host's disk returns.
    StalledDisk,
    /// The host's disk has no free space.
    FullDisk,
    /// This percentage of the calls to the host's disk fail.
    DiskErrors(u8),
    /// If the host loses power, an unsynced write to each file is torn inside a sector.
    TornWrites,
    /// Like `CrashAt`, but only syncs are counted.
    CrashAtSync(u64),
    /// No buffer of the host's TCP connections takes more than this many bytes.
    SmallBuffers(u32),
    /// This percentage of the host's reads and writes on TCP connections are cut short.
    ShortTransfers(u8),
    /// Each of the host's TCP connections is reset with this chance in percent: at the start, and whenever it
    /// receives data.
    Resets(u8),
    /// This percentage of the host's attempts to accept a waiting connection fail.
    AcceptErrors(u8),
    /// The waits of the host's processes fail with `EINTR` within this time, where Linux allows that.
    Interrupts(Duration),
    /// The host cannot look up the names of other hosts.
    LookupErrors,
    /// The host's executables get `SIGTERM`, and all of its programs are killed after this time.
    Stop(Duration),
    /// The host's clocks run fast, by this many parts per million.
    ClockDrift(u32),
    /// A quarter of the host's steps are delayed, each by up to this time. A step is a call of a thread, or a turn of
    /// a task.
    CallDelay(Duration),
    /// The host's steps and computations take this many times as long. A step counts as a microsecond at least.
    SlowHost(u32),
    /// The thread or task that takes the host's step with this number, from 1, stops.
    StalledThread(u64),
}

impl HostFault {
    /// Whether the fault counts toward the limit on the hosts that are down.
    pub fn takes_down(self) -> bool {
        matches!(
            self,
            Self::Crash
                | Self::CrashAt(_)
                | Self::CrashAtSync(_)
                | Self::Kill
                | Self::Pause
                | Self::Stop(_)
        )
    }

    /// Returns variants of the fault that are simpler or milder, for shrinking to try in this order.
    pub fn weaker(self) -> Vec<Self> {
        match self {
            Self::CrashAt(_) | Self::CrashAtSync(_) => vec![Self::Crash],
            Self::SmallBuffers(bytes @ ..65_536) => vec![Self::SmallBuffers(bytes * 2)],
            Self::ClockDrift(rate @ 10..) => [10, 2].map(|by| Self::ClockDrift(rate / by)).into(),
            Self::SlowHost(times @ 4..) => vec![Self::SlowHost(times / 2)],
            Self::CallDelay(longest) if longest.as_micros() >= 2 => {
                vec![Self::CallDelay(Duration::from_micros(longest.as_micros() as u64 / 2))]
            }
            _ => Vec::new(),
        }
    }
}

impl Fault {
    /// Returns when the fault ends, measured from the start of its call of `Chaos::run`.
    pub fn end(&self) -> Duration {
        self.after.saturating_add(self.length)
    }

    /// Whether the fault's hosts count as down.
    pub fn takes_down(&self) -> bool {
        matches!(self.target, Target::Hosts(fault) if fault.takes_down())
    }

    /// Returns a sentence that says what happens when the fault begins.
    pub fn describe(&self) -> String {
        let (hosts, length) = (self.hosts.join(", "), self.length);
        match &self.target {
            Target::Hosts(fault) => self.describe_hosts(*fault, &hosts),
            Target::Links { fault, peers, is_one_way } => {
                let peers = if peers.is_empty() { "all others".into() } else { peers.join(", ") };
                let way = match is_one_way {
                    true => format!("from {hosts} to {peers}"),
                    false => format!("between {hosts} and {peers}"),
                };
                match fault {
                    LinkFault::Partition => format!("no packet gets through {way} for {length:?}"),
                    LinkFault::Flap(period) => {
                        format!(
                            "the links {way} fail and come back every {period:?}, for {length:?}"
                        )
                    }
                    LinkFault::Loss(percent) => {
                        format!("{percent}% of the packets {way} are lost for {length:?}")
                    }
                    LinkFault::Delay(delay) => {
                        format!("packets {way} are up to {delay:?} late for {length:?}")
                    }
                    LinkFault::Hold => format!("packets {way} are held back for {length:?}"),
                }
            }
        }
    }

    fn describe_hosts(&self, fault: HostFault, hosts: &str) -> String {
        let length = self.length;
        let (crashes, restarts, is, pauses) = match self.hosts.len() {
            1 => ("crashes", "restarts", "is", "pauses"),
            _ => ("crash", "restart", "are", "pause"),
        };
        match fault {
            HostFault::Crash => format!("{hosts} {crashes}, and {restarts} {length:?} later"),
            HostFault::CrashAt(operation) => format!(
                "{hosts} {is} set to crash at disk operation {operation} from now, and to restart in {length:?}"
            ),
            HostFault::Kill => format!("{hosts} {is} killed, and {restarts} {length:?} later"),
            HostFault::Pause => format!("{hosts} {pauses} for {length:?}"),
            HostFault::ClockAhead(by) => {
                format!("the clock of {hosts} jumps {by:?} ahead for {length:?}")
            }
            HostFault::ClockBehind(by) => {
                format!("the clock of {hosts} jumps {by:?} back for {length:?}")
            }
            HostFault::SlowDisk(latency) => {
                format!("the disk of {hosts} takes {latency:?} a call for {length:?}")
            }
            HostFault::StalledDisk => format!("the disk of {hosts} stalls for {length:?}"),
            HostFault::FullDisk => format!("the disk of {hosts} is full for {length:?}"),
            HostFault::DiskErrors(percent) => {
                format!("the disk of {hosts} fails {percent}% of its calls for {length:?}")
            }
            HostFault::TornWrites => format!(
                "if {hosts} {crashes} within {length:?}, unsynced writes are torn inside a sector"
            ),
            HostFault::CrashAtSync(sync) => format!(
                "{hosts} {is} set to crash at sync {sync} from now, and to restart in {length:?}"
            ),
            HostFault::SmallBuffers(bytes) => {
                format!("the TCP buffers of {hosts} hold only {bytes} bytes for {length:?}")
            }
            HostFault::ShortTransfers(percent) => {
                format!(
                    "{percent}% of the TCP reads and writes of {hosts} are short for {length:?}"
                )
            }
            HostFault::Resets(percent) => format!(
                "each connection of {hosts} is reset with a chance of {percent}%, now and whenever it receives data in the next {length:?}"
            ),
            HostFault::AcceptErrors(percent) => {
                format!("{percent}% of the calls of accept on {hosts} fail for {length:?}")
            }
            HostFault::Interrupts(within) => {
                format!(
                    "the waits of {hosts} are interrupted within {within:?}, by SIGCHLD if that is handled, for {length:?}"
                )
            }
            HostFault::LookupErrors => format!("{hosts} cannot look up names for {length:?}"),
            HostFault::Stop(grace) => format!(
                "{hosts} {is} sent SIGTERM, {is} killed within {:?}, and {restarts} after {length:?}",
                grace.min(length)
            ),
            HostFault::CallDelay(longest) => {
                format!("some calls and turns on {hosts} are up to {longest:?} late for {length:?}")
            }
            HostFault::SlowHost(times) => {
                format!("{hosts} {is} {times} times as slow for {length:?}")
            }
            HostFault::StalledThread(step) => format!(
                "the thread or task of {hosts} that makes call or turn {step} from now stalls, until {length:?} from now"
            ),
            HostFault::ClockDrift(rate) => {
                format!("the clocks of {hosts} run {rate} ppm fast for {length:?}")
            }
        }
    }
}
