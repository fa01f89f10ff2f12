//! The parts of `/etc` that describe a host and its users, and so never come from the machine.

use std::rc::Rc;

use super::node::{Folder, Node, Viewer};
use super::real::number_at;

/// The names in the machine's `/etc` that are hidden although anyone may read them. They describe the machine, or
/// hold its proxies and the tokens of its package registries. A name followed by `-` or a dot is hidden too.
#[rustfmt::skip]
const HIDDEN: &[&str] = &[
    "NetworkManager", "adjtime", "apt", "cloud", "conda", "containers", "crypttab", "dnf", "docker", "environment",
    "fstab", "gai.conf", "gitconfig", "group", "gshadow", "host.conf", "hostid", "hostname", "hosts", "krb5",
    "kubernetes", "ld.so.preload", "machine", "mailname", "netplan", "netrc", "network", "npmrc", "nsswitch.conf",
    "passwd", "pip.conf", "profile.d", "resolv.conf", "resolvconf", "shadow", "ssh", "subgid", "subuid", "sudoers",
    "wgetrc", "yum",
];

/// The users that every host has, each with a group of the same name and number, and a home folder.
const USERS: [(&str, u32, &str); 5] = [
    ("root", 0, "/root"),
    ("daemon", 1, "/"),
    ("www-data", 33, "/var/www"),
    ("user", 1000, "/home/user"),
    ("nobody", 65534, "/"),
];

/// The machine's `/etc`, without what is [`HIDDEN`].
pub struct Public(pub Node);

impl Folder for Public {
    fn find(&self, viewer: Viewer<'_>, name: &[u8]) -> Option<Node> {
        let hides =
            |it: &&str| matches!(name.strip_prefix(it.as_bytes()), Some([] | [b'-' | b'.', ..]));
        if HIDDEN.iter().any(hides) { None } else { self.0.find(viewer, name) }
    }

    fn names(&self, viewer: Viewer<'_>) -> Vec<Vec<u8>> {
        self.0.names(viewer)
    }
}

/// Returns a line for each of [`USERS`], and one for the viewer's own id if that is none of theirs.
fn accounts(own: u32, line: impl Fn(&str, u32, &str) -> String) -> String {
    let mut text: String = USERS.iter().map(|&(name, id, home)| line(name, id, home)).collect();
    if USERS.iter().all(|it| it.1 != own) {
        text += &line(&format!("user{own}"), own, "/home/user");
    }
    text
}

/// Returns the files that an image may replace with its own.
pub fn defaults() -> [(&'static str, Node); 3] {
    let user = |name: &str, id, home: &str| format!("{name}:x:{id}:{id}:{name}:{home}:/bin/sh\n");
    let group = |name: &str, id, _: &str| format!("{name}:x:{id}:\n");
    [
        ("passwd", Node::text(move |viewer| Ok(accounts(viewer.owner().0, user).into()))),
        (
            "group",
            Node::text(move |viewer| {
                Ok((accounts(viewer.owner().1, group) + "nogroup:x:65534:\n").into())
            }),
        ),
        ("shells", Node::fixed("/bin/sh\n/bin/bash\n")),
    ]
}

/// Returns the files that are the model's even in an image.
pub fn of_host() -> [(&'static str, Node); 6] {
    let machine_id = |viewer: Viewer<'_>| {
        let host = viewer.process.host.as_bytes();
        let [first, second] = [b"1", b"2"].map(|salt| number_at(&[salt, host].concat()));
        Ok(format!("{first:016x}{second:016x}\n").into())
    };
    [
        ("hostname", Node::text(|viewer| Ok(format!("{}\n", viewer.process.host).into()))),
        ("localtime", Node::Text(Rc::new(|_| Ok(utc())))),
        ("machine-id", Node::text(machine_id)),
        ("mtab", Node::link("../proc/self/mounts")),
        (
            "nsswitch.conf",
            Node::fixed("passwd: files\ngroup: files\nshadow: files\nhosts: files dns\n"),
        ),
        ("timezone", Node::fixed("Etc/UTC\n")),
    ]
}

/// Returns UTC as a time zone file of version 2 (RFC 8536): no transitions, and one type of local time.
fn utc() -> Vec<u8> {
    let counts = [0_u32, 0, 0, 0, 1, 4].map(u32::to_be_bytes).concat();
    let part = [&b"TZif2"[..], &[0; 15], &counts, &[0; 6], b"UTC\0"].concat();
    [&part[..], &part, b"\nUTC0\n"].concat()
}
