//! `/proc/sys`: the kernel's settings, none of which can be changed.

use std::rc::Rc;

use twinclock_net::seam::has_ipv6;

use super::facts::{boot_id, line, new_uuid, text};
use crate::executable::files::{Folder, Node, Viewer};
use crate::host::{LAST_CAPABILITY, RELEASE, VERSION};

fn lines<'a>(values: &[(&'a str, &str)]) -> Vec<(&'a str, Node)> {
    values.iter().map(|&(name, value)| (name, line(value))).collect()
}

pub fn settings() -> Node {
    let mut random = lines(&[("entropy_avail", "256"), ("poolsize", "256")]);
    random.push(("boot_id", Node::text(|viewer| Ok((boot_id(viewer)? + "\n").into()))));
    random.push(("uuid", Node::text(|viewer| Ok((new_uuid(viewer)? + "\n").into()))));
    let mut kernel = lines(&[
        ("cap_last_cap", &LAST_CAPABILITY.to_string()),
        ("core_pattern", "core"),
        ("domainname", "(none)"),
        ("ngroups_max", "65536"),
        ("osrelease", RELEASE),
        ("ostype", "Linux"),
        ("overflowgid", "65534"),
        ("overflowuid", "65534"),
        ("pid_max", "4194304"),
        ("randomize_va_space", "0"),
        ("threads-max", "32768"),
        ("version", VERSION),
    ]);
    kernel.push(("hostname", text(|viewer| format!("{}\n", viewer.process.host))));
    kernel.push(("random", Node::folder(random)));
    let files =
        [("file-max", "9223372036854775807"), ("nr_open", "1048576"), ("pipe-max-size", "1048576")];
    let memory = [
        ("max_map_count", "65530"),
        ("mmap_min_addr", "65536"),
        ("nr_hugepages", "0"),
        ("overcommit_memory", "1"),
        ("overcommit_ratio", "50"),
        ("swappiness", "0"),
    ];
    Node::folder([
        ("fs", Node::folder(lines(&files))),
        ("kernel", Node::folder(kernel)),
        ("net", Node::Folder(Rc::new(Network))),
        ("vm", Node::folder(lines(&memory))),
    ])
}

/// `/proc/sys/net`, which has `ipv6` only if the host does.
struct Network;

impl Folder for Network {
    fn find(&self, _: Viewer<'_>, name: &[u8]) -> Option<Node> {
        Some(Node::folder(match name {
            b"core" => lines(&[
                ("optmem_max", "20480"),
                ("rmem_default", "212992"),
                ("rmem_max", "4194304"),
                ("somaxconn", "4096"),
                ("wmem_default", "212992"),
                ("wmem_max", "4194304"),
            ]),
            b"ipv4" => lines(&[
                ("ip_default_ttl", "64"),
                ("ip_forward", "0"),
                ("ip_local_port_range", "32768\t60999"),
                ("ip_unprivileged_port_start", "0"),
                ("tcp_keepalive_intvl", "75"),
                ("tcp_keepalive_probes", "9"),
                ("tcp_keepalive_time", "7200"),
                ("tcp_syn_retries", "6"),
            ]),
            b"ipv6" if has_ipv6() => {
                let all = Node::folder(lines(&[("disable_ipv6", "0")]));
                vec![("bindv6only", line(0)), ("conf", Node::folder([("all", all)]))]
            }
            _ => return None,
        }))
    }

    fn names(&self, _: Viewer<'_>) -> Vec<Vec<u8>> {
        ["core", "ipv4"].into_iter().chain(has_ipv6().then_some("ipv6")).map(Vec::from).collect()
    }
}
