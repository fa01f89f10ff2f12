//! `/sys`: the processors, the control group, huge pages and the network interfaces.

use std::rc::Rc;

use super::facts::line;
use crate::executable::files::{Folder, Node, Viewer};
use crate::host::PROCESSORS;
use crate::socket::adapters::{Adapter, QUEUE_LENGTH};

pub fn sys() -> Node {
    let huge_pages = Node::folder([
        ("enabled", line("always madvise [never]")),
        ("defrag", line("always defer defer+madvise madvise [never]")),
        ("hpage_pmd_size", line(2 << 20)),
    ]);
    let clock = Node::folder([
        ("available_clocksource", line("tsc")),
        ("current_clocksource", line("tsc")),
    ]);
    let system = Node::folder([
        ("cpu", processors()),
        ("clocksource", Node::folder([("clocksource0", clock)])),
    ]);
    Node::folder([
        ("class", Node::folder([("net", Node::Folder(Rc::new(Adapters)))])),
        ("devices", Node::folder([("system", system)])),
        ("fs", Node::folder([("cgroup", control_group())])),
        ("kernel", Node::folder([("mm", Node::folder([("transparent_hugepage", huge_pages)]))])),
    ])
}

pub fn all_processors() -> String {
    format!("0-{}", PROCESSORS - 1)
}

/// Each processor is a core of its own, in one package.
fn processors() -> Node {
    let one = |index: usize| {
        let topology = Node::folder([
            ("core_id", line(index)),
            ("core_siblings", line(format!("{:x}", (1 << PROCESSORS) - 1))),
            ("core_siblings_list", line(all_processors())),
            ("physical_package_id", line(0)),
            ("thread_siblings", line(format!("{:x}", 1 << index))),
            ("thread_siblings_list", line(index)),
        ]);
        (format!("cpu{index}").into(), Node::folder([("online", line(1)), ("topology", topology)]))
    };
    let lists = ["online", "possible", "present"].map(|name| (name, line(all_processors())));
    let others = [("offline", line("")), ("isolated", line("")), ("kernel_max", line(63))];
    Node::folder(lists.into_iter().chain(others)).with((0..PROCESSORS).map(one))
}

/// Every process is in one group, of version 2, which limits nothing.
fn control_group() -> Node {
    let unlimited = ["memory.high", "memory.max", "memory.swap.max", "pids.max"]
        .map(|name| (name, line("max")));
    Node::folder(unlimited.into_iter().chain([
        ("cgroup.controllers", line("cpuset cpu memory pids")),
        ("cpu.max", line("max 100000")),
        ("cpu.weight", line(100)),
        ("cpuset.cpus.effective", line(all_processors())),
        ("cpuset.mems.effective", line(0)),
    ]))
}

struct Adapters;

impl Folder for Adapters {
    fn find(&self, _: Viewer<'_>, name: &[u8]) -> Option<Node> {
        let adapter = Adapter::named(name)?;
        Some(Node::folder([
            (
                "address",
                line(adapter.hardware_address().map(|byte| format!("{byte:02x}")).join(":")),
            ),
            ("carrier", line(1)),
            ("ifindex", line(adapter.index)),
            ("mtu", line(adapter.mtu())),
            ("operstate", line(if adapter.is_loopback() { "unknown" } else { "up" })),
            ("tx_queue_len", line(QUEUE_LENGTH)),
            ("type", line(adapter.hardware_type())),
        ]))
    }

    fn names(&self, _: Viewer<'_>) -> Vec<Vec<u8>> {
        Adapter::all().iter().map(|it| it.name.into()).collect()
    }
}
