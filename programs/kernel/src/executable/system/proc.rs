//! `/proc`, and its files about the host as a whole. `proc(5)` has their formats.

use std::net::Ipv4Addr;
use std::rc::Rc;
use std::time::Duration;

use twinclock_net::seam::has_ipv6;

use super::facts::{FREE_MEMORY, PAGE, line, text, thread_count, ticks};
use super::processes::Task;
use super::settings::settings;
use crate::clock::Clock;
use crate::executable::files::{Folder, Node, Viewer};
use crate::executable::process::ProcessTable;
use crate::host::{MEMORY, PROCESSORS, RELEASE, VERSION};
use crate::socket::adapters::{Adapter, NETMASK};

/// The source, the mount point and the type of each file system.
const MOUNTS: [[&str; 3]; 7] = [
    ["/dev/root", "/", "ext4"],
    ["proc", "/proc", "proc"],
    ["sysfs", "/sys", "sysfs"],
    ["cgroup2", "/sys/fs/cgroup", "cgroup2"],
    ["devtmpfs", "/dev", "devtmpfs"],
    ["devpts", "/dev/pts", "devpts"],
    ["tmpfs", "/dev/shm", "tmpfs"],
];

/// The features of x86-64-v2, which a program may take for granted.
const FEATURES: &str = "fpu tsc cx8 cmov mmx fxsr sse sse2 syscall nx rdtscp lm constant_tsc nonstop_tsc pni ssse3 \
                        cx16 sse4_1 sse4_2 popcnt lahf_lm";

pub fn proc() -> Node {
    let of_every_process = Node::folder([
        ("cgroup", line("0::/")),
        ("mountinfo", text(|_| (1..).zip(MOUNTS).map(mount_information).collect())),
        ("mounts", text(|_| MOUNTS.map(|it| it.join(" ") + " rw 0 0\n").concat())),
        ("net", Node::Folder(Rc::new(Network))),
        ("root", Node::link("/")),
    ]);
    let file_systems = |_: Viewer<'_>| {
        let entry = |[_, at, kind]: [&str; 3]| {
            format!("{}\t{kind}\n", if at == "/" { "" } else { "nodev" })
        };
        MOUNTS.map(entry).concat()
    };
    let files = [
        ("cmdline", line("root=/dev/root")),
        ("cpuinfo", text(|_| (0..PROCESSORS).map(processor).collect())),
        ("filesystems", text(file_systems)),
        ("loadavg", text(|_| load_average())),
        ("meminfo", text(|_| memory())),
        ("mounts", Node::link("self/mounts")),
        ("net", Node::link("self/net")),
        ("stat", text(|_| statistics())),
        ("swaps", line("Filename\t\t\t\tType\t\tSize\t\tUsed\t\tPriority")),
        ("sys", settings()),
        ("uptime", text(|_| uptime())),
        (
            "vmstat",
            line(format!(
                "nr_free_pages {}\npgpgin 0\npgpgout 0\npgfault 0",
                FREE_MEMORY / PAGE as u64
            )),
        ),
        ("version", line(format!("Linux version {RELEASE} (twinclock) (rustc) {VERSION}"))),
    ];
    Node::Folder(Rc::new(Processes { of_every_process }))
        .with(files.map(|(name, it)| (name.into(), it)))
}

/// The entries of `/proc` that are the host's processes.
struct Processes {
    /// The entries of a process's folder that are the same for all.
    of_every_process: Node,
}

impl Folder for Processes {
    fn find(&self, viewer: Viewer<'_>, name: &[u8]) -> Option<Node> {
        match name {
            b"self" => Some(Node::link(viewer.process.id.to_string())),
            b"thread-self" => {
                Some(Node::link(format!("{}/task/{}", viewer.process.id, viewer.thread)))
            }
            _ => Task::named(name, &self.of_every_process),
        }
    }

    fn names(&self, _: Viewer<'_>) -> Vec<Vec<u8>> {
        let ids = ProcessTable::of_current_host().all().into_iter().map(|it| it.id().to_string());
        ["self", "thread-self"].map(String::from).into_iter().chain(ids).map(Vec::from).collect()
    }
}

fn mount_information((id, [source, at, kind]): (u32, [&str; 3])) -> String {
    format!("{id} 1 0:{id} / {at} rw - {kind} {source} rw\n")
}

fn processor(index: usize) -> String {
    format!(
        "processor\t: {index}\nvendor_id\t: twinclock\ncpu family\t: 6\nmodel\t\t: 0\n\
         model name\t: Simulated processor\nstepping\t: 0\ncpu MHz\t\t: 1000.000\ncache size\t: 1024 KB\n\
         physical id\t: 0\nsiblings\t: {PROCESSORS}\ncore id\t\t: {index}\ncpu cores\t: {PROCESSORS}\n\
         fpu\t\t: yes\nflags\t\t: {FEATURES}\nbogomips\t: 2000.00\nclflush size\t: 64\ncache_alignment\t: 64\n\
         address sizes\t: 46 bits physical, 48 bits virtual\n\n"
    )
}

fn load_average() -> String {
    let latest = ProcessTable::of_current_host().all().last().map_or(1, |it| it.id());
    format!("0.00 0.00 0.00 1/{} {latest}\n", thread_count())
}

fn memory() -> String {
    let unused = "Buffers Cached SwapCached Active Inactive SwapTotal SwapFree Dirty Writeback AnonPages Mapped Shmem \
                  Slab SReclaimable SUnreclaim Committed_AS AnonHugePages";
    let sizes =
        [("MemTotal", MEMORY), ("MemFree", FREE_MEMORY), ("MemAvailable", FREE_MEMORY)].into_iter();
    let sizes =
        sizes.chain(unused.split(' ').map(|name| (name, 0))).chain([("Hugepagesize", 2 << 20)]);
    let sizes =
        sizes.map(|(name, bytes)| format!("{:16}{:8} kB\n", format!("{name}:"), bytes >> 10));
    String::from_iter(sizes) + "HugePages_Total:       0\nHugePages_Free:        0\n"
}

/// Code takes no simulated time, so the processors have always been idle.
fn statistics() -> String {
    let uptime = Clock::Monotonic.read();
    let times =
        |name: &str, idle: Duration| format!("cpu{name} 0 0 0 {} 0 0 0 0 0 0\n", ticks(idle));
    let each = String::from_iter((0..PROCESSORS).map(|index| times(&index.to_string(), uptime)));
    let (all, boot) =
        (times(" ", uptime * PROCESSORS as u32), Clock::Realtime.read().saturating_sub(uptime));
    format!(
        "{all}{each}intr 0\nctxt 0\nbtime {}\nprocesses {}\nprocs_running 1\nprocs_blocked 0\n",
        boot.as_secs(),
        thread_count(),
    )
}

fn uptime() -> String {
    let up = ticks(Clock::Monotonic.read());
    [up, up * PROCESSORS as u128].map(|it| format!("{}.{:02}", it / 100, it % 100)).join(" ") + "\n"
}

/// `/proc/net`, which has `if_inet6` only if the host has IPv6.
struct Network;

impl Folder for Network {
    fn find(&self, _: Viewer<'_>, name: &[u8]) -> Option<Node> {
        let (heading, entry): (&str, fn(&Adapter) -> Option<String>) = match name {
            b"dev" => (
                "Inter-|   Receive                                                |  Transmit\n \
                 face |bytes    packets errs drop fifo frame compressed multicast|\
                 bytes    packets errs drop fifo colls carrier compressed\n",
                |it| Some(format!("{:>6}:{}\n", it.name, " 0".repeat(16))),
            ),
            b"if_inet6" if has_ipv6() => ("", |it| {
                let (prefix, scope) =
                    (it.address(libc::AF_INET6)?.1, if it.is_loopback() { 0x10 } else { 0 });
                let bits = it.ipv6?.to_bits();
                Some(format!(
                    "{bits:032x} {:02x} {prefix:02x} {scope:02x} 80 {:>8}\n",
                    it.index, it.name
                ))
            }),
            b"route" => (
                "Iface\tDestination\tGateway \tFlags\tRefCnt\tUse\tMetric\tMask\t\tMTU\tWindow\tIRTT\n",
                |it| {
                    let route = |mask: Ipv4Addr| {
                        let [to, mask] =
                            [it.ipv4 & mask, mask].map(|ip| u32::from_ne_bytes(ip.octets()));
                        format!(
                            "{}\t{to:08X}\t00000000\t0001\t0\t0\t0\t{mask:08X}\t0\t0\t0\n",
                            it.name
                        )
                    };
                    (!it.is_loopback())
                        .then(|| [Ipv4Addr::UNSPECIFIED, NETMASK].map(route).concat())
                },
            ),
            _ => return None,
        };
        Some(text(move |_| {
            heading.to_owned() + &String::from_iter(Adapter::all().iter().filter_map(entry))
        }))
    }

    fn names(&self, _: Viewer<'_>) -> Vec<Vec<u8>> {
        ["dev", "route"]
            .into_iter()
            .chain(has_ipv6().then_some("if_inet6"))
            .map(Vec::from)
            .collect()
    }
}
