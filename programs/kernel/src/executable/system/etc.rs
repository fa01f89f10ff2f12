//! The files of `/etc` by which a program learns the names of hosts.

use twinclock_net::seam::{addresses_of_name, names_of_network};

use super::facts::{line, text};
use crate::executable::files::Node;
use crate::socket::resolver;

/// How many hosts `/etc/hosts` lists. Each lookup reads the whole file, and the resolver knows the others.
const MOST_LISTED: usize = 256;

/// Returns each file with its path from the root.
pub fn etc() -> Vec<(&'static str, Node)> {
    vec![
        ("etc/hosts", text(|_| hosts())),
        ("etc/resolv.conf", line(format!("nameserver {}", resolver::ADDRESS))),
        ("etc/host.conf", line("multi on")),
        // IPv4 comes first, as it does for tasks and functions. Unlike musl and Go, glibc must be told.
        ("etc/gai.conf", line("precedence ::/0 40\nprecedence ::ffff:0:0/96 100")),
    ]
}

fn hosts() -> String {
    let local = ("localhost".into(), addresses_of_name("localhost").unwrap_or_default());
    let all = [local].into_iter().chain(names_of_network(MOST_LISTED));
    all.flat_map(|(name, addresses)| addresses.into_iter().map(move |ip| format!("{ip}\t{name}\n")))
        .collect()
}
