//! `/dev`.

use std::rc::Rc;

use super::line_devices::{self, LineDevices, Receive};
use super::terminal::{self, Terminals};
use crate::executable::files::{Folder, Node, Viewer};
use crate::file::File;
use crate::file::device::Device;

/// The major number of the devices that Linux has always had.
const MEMORY_DEVICES: u32 = 1;

pub fn dev() -> Node {
    let usual = usual_entries().into_iter().map(|(name, node)| (name.into(), node));
    Node::Folder(Rc::new(LineDevices)).with(usual)
}

/// Adds a device that passes each line to `receive`, unless its name is taken. Returns whether it has added it.
pub fn add_line_device(name: &[u8], receive: Rc<Receive>) -> bool {
    let is_usual = name == b"shm" || usual_entries().iter().any(|it| it.0.as_bytes() == name);
    !is_usual && line_devices::add(name, receive)
}

fn usual_entries() -> Vec<(&'static str, Node)> {
    let device = |minor, make: fn(Viewer<'_>) -> Device| {
        Node::device(MEMORY_DEVICES, minor, move |viewer, flags| {
            Ok(File::new(flags, |_| make(viewer)))
        })
    };
    let random = |viewer: Viewer<'_>| Device::Random(viewer.process.kernel.clone());
    vec![
        ("null", device(3, |_| Device::Null)),
        ("zero", device(5, |_| Device::Zero)),
        ("full", device(7, |_| Device::Full)),
        ("random", device(8, random)),
        ("urandom", device(9, random)),
        ("fd", Node::link("/proc/self/fd")),
        ("stdin", Node::link("/proc/self/fd/0")),
        ("stdout", Node::link("/proc/self/fd/1")),
        ("stderr", Node::link("/proc/self/fd/2")),
        (
            "tty",
            Node::device(5, 0, |viewer, flags| terminal::open_controlling(viewer.process, flags)),
        ),
        ("ptmx", Node::device(5, 2, |_, flags| terminal::open_master(flags))),
        ("pts", Node::Folder(Rc::new(Slaves))),
    ]
}

/// `/dev/pts`
struct Slaves;

impl Folder for Slaves {
    fn find(&self, _: Viewer<'_>, name: &[u8]) -> Option<Node> {
        let number = Terminals::of_current_host()
            .numbers()
            .into_iter()
            .find(|it| it.to_string().as_bytes() == name)?;
        Some(Node::device(terminal::MAJOR, number, move |viewer, flags| {
            terminal::open_slave(viewer.process, number, flags)
        }))
    }

    fn names(&self, _: Viewer<'_>) -> Vec<Vec<u8>> {
        Terminals::of_current_host().numbers().iter().map(|it| it.to_string().into()).collect()
    }
}
