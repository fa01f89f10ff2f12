//! What lies beneath each host's disk.
//!
//! A host's root is built from three parts, each over the one before: the machine's system folders or an image in
//! their place, the folders and files that every host has, and what the test has added.

use std::cell::{OnceCell, RefCell};
use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};
use std::rc::Rc;

use twinclock_executor::seam::runtime::extension;

use super::etc;
use super::node::{Folder, Node, Viewer};
use super::real::{Audience, Cache, Real};
use crate::executable::system;
use crate::host::HostId;
use crate::process::Process;

/// The folders of the machine that are visible, apart from `/etc`.
const SYSTEM_FOLDERS: [&str; 8] = ["bin", "lib", "lib32", "lib64", "libx32", "opt", "sbin", "usr"];

/// The folders at the root that hold only generated files, and in which the disk is not looked at.
pub const SEALED_FOLDERS: [&str; 3] = ["dev", "proc", "sys"];

/// The folder whose files are in the host's memory.
pub const SHARED_MEMORY: &[u8] = b"/dev/shm";

/// The empty folders that every host has, with their permissions.
const USUAL_FOLDERS: [(&str, u32); 10] = [
    ("home/user", 0o755),
    ("mnt", 0o755),
    ("root", 0o700),
    ("run/lock", 0o1777),
    ("srv", 0o755),
    ("tmp", 0o1777),
    ("var/cache", 0o755),
    ("var/lib", 0o755),
    ("var/log", 0o755),
    ("var/tmp", 0o1777),
];

/// Returns the generated files and folders, each with its path from the root.
fn generated() -> Vec<(&'static str, Node)> {
    let trees = [("dev", system::dev()), ("proc", system::proc()), ("sys", system::sys())];
    trees.into_iter().chain(system::etc()).collect()
}

/// The hosts that see an added file or folder.
#[derive(Clone, Copy, Debug)]
pub enum Hosts {
    /// Every host of the run.
    All,
    /// The host of the current task.
    Current,
}

struct Addition {
    /// `None` stands for every host.
    host: Option<HostId>,
    /// The names on the way from the root.
    names: Vec<Vec<u8>>,
    /// The real path, as the test gave it.
    given: PathBuf,
    real: Rc<Real>,
}

#[derive(Default)]
struct Layout {
    cache: Rc<Cache>,
    machine: OnceCell<Node>,
    additions: RefCell<Vec<Addition>>,
    /// The root of each host, until something is added.
    roots: RefCell<BTreeMap<HostId, Node>>,
}

/// An empty folder with these permissions.
struct Empty(u32);

impl Folder for Empty {
    fn find(&self, _: Viewer<'_>, _: &[u8]) -> Option<Node> {
        None
    }

    fn names(&self, _: Viewer<'_>) -> Vec<Vec<u8>> {
        Vec::new()
    }

    fn permissions(&self) -> u32 {
        self.0
    }
}

/// Returns `folder` with `node` at the end of `names`, and any missing folders on the way.
fn graft(viewer: Viewer<'_>, folder: Option<Node>, names: &[Vec<u8>], node: Node) -> Node {
    let [name, rest @ ..] = names else { return node };
    let folder = folder.filter(Node::is_folder).unwrap_or_else(|| Node::folder([]));
    let entry = graft(viewer, folder.find(viewer, name), rest, node);
    folder.with([(name.to_vec(), entry)])
}

/// Follows the symbolic links among a path's folders. Returns the names from the root, and what they lead to.
/// With `follows_last`, a link at the end is followed too. It looks only at the lower layer.
pub fn without_links(
    viewer: Viewer<'_>,
    root: &Node,
    path: &[u8],
    follows_last: bool,
) -> (Vec<Vec<u8>>, Option<Node>) {
    let split = |path: &[u8]| Vec::from_iter(path.rsplit(|&it| it == b'/').map(Vec::from));
    let (mut ahead, mut behind, mut links) =
        (split(path), Vec::<(Vec<u8>, Option<Node>)>::new(), 0..40);
    while let Some(name) = ahead.pop() {
        let folder = behind.last().map_or(Some(root), |(_, node)| node.as_ref());
        match &name[..] {
            b"" | b"." => {}
            b".." => drop(behind.pop()),
            _ => {
                let node = folder.and_then(|it| it.find(viewer, &name));
                let target = node
                    .as_ref()
                    .and_then(Node::target)
                    .filter(|_| follows_last || !ahead.is_empty());
                match target.filter(|_| links.next().is_some()) {
                    Some(target) => {
                        behind.truncate(if target.starts_with(b"/") { 0 } else { behind.len() });
                        ahead.extend(split(&target));
                    }
                    None => behind.push((name, node)),
                }
            }
        }
    }
    let node = behind.last().map_or(Some(root.clone()), |(_, node)| node.clone());
    (behind.into_iter().map(|(name, _)| name).collect(), node)
}

impl Layout {
    fn current() -> Rc<Self> {
        extension("an executable's files", Rc::default)
    }

    fn machine(&self) -> Node {
        let real = |name: &str| {
            let path = format!("/{name}");
            Real::new(&self.cache, path.clone().into(), path.into(), Audience::Anyone)
                .ok()
                .map(Node::Real)
        };
        let make = || {
            let folders = SYSTEM_FOLDERS.into_iter().filter_map(|name| Some((name, real(name)?)));
            let etc = real("etc").map(|it| ("etc", Node::Folder(Rc::new(etc::Public(it)))));
            Node::folder(folders.chain(etc))
        };
        self.machine.get_or_init(make).clone()
    }

    fn build(&self, viewer: Viewer<'_>, host: HostId) -> Node {
        let additions = self.additions.borrow();
        let additions = || additions.iter().filter(|it| it.host.is_none_or(|it| it == host));
        let image = additions().rfind(|it| it.names.is_empty());
        let mut root = image.map_or_else(|| self.machine(), |it| Node::Real(it.real.clone()));
        let mut put = |path: &[u8], node: Node, replaces: bool| {
            let (names, old) = without_links(viewer, &root, path, false);
            if replaces || old.is_none() {
                root = graft(viewer, Some(root.clone()), &names, node);
            }
        };
        for (path, permissions) in USUAL_FOLDERS {
            put(path.as_bytes(), Node::Folder(Rc::new(Empty(permissions))), false);
        }
        put(b"var/run", Node::link("/run"), false);
        put(b"var/lock", Node::link("/run/lock"), false);
        for (name, node) in etc::defaults() {
            put(format!("etc/{name}").as_bytes(), node, image.is_none());
        }
        for (name, node) in etc::of_host() {
            put(format!("etc/{name}").as_bytes(), node, true);
        }
        generated().into_iter().for_each(|(path, node)| put(path.as_bytes(), node, true));
        put(SHARED_MEMORY, Node::Folder(Rc::new(Empty(0o1777))), true);
        for Addition { names, real, .. } in additions().filter(|it| !it.names.is_empty()) {
            put(&names.join(&b'/'), Node::Real(real.clone()), true);
        }
        root
    }
}

/// Returns the root of the current host's lower layer.
pub fn root(viewer: Viewer<'_>) -> Node {
    let (layout, host) = (Layout::current(), HostId::current());
    let known = layout.roots.borrow().get(&host).cloned();
    known.unwrap_or_else(|| {
        let root = layout.build(viewer, host);
        layout.roots.borrow_mut().insert(host, root.clone());
        root
    })
}

/// Makes a real file or folder visible to executables at the absolute path `at`, read-only and beneath the disk. A
/// folder at `/` takes the place of the machine's system folders.
pub fn add(hosts: Hosts, real: &Path, at: &Path) -> io::Result<()> {
    add_for(hosts, real, at, Audience::Simulator)
}

/// Makes the file that the real link `link` leads to visible to the current host at `at`. The file is opened through
/// the link, so it need not have a name any more.
pub fn expose_as(_: &Process, link: &Path, at: &Path) -> io::Result<()> {
    add_for(Hosts::Current, link, at, Audience::Linked)
}

fn add_for(hosts: Hosts, real: &Path, at: &Path, audience: Audience) -> io::Result<()> {
    let refuse = |kind, problem: &dyn std::fmt::Display| {
        io::Error::new(
            kind,
            format!("could not mount {} at {}: {problem}", real.display(), at.display()),
        )
    };
    let invalid = |problem: &str| Err(refuse(ErrorKind::InvalidInput, &problem));
    if !at.is_absolute() || at.components().any(|it| it == Component::ParentDir) {
        return invalid("give an absolute path without `..`");
    }
    let names =
        Vec::from_iter(at.components().skip(1).map(|it| it.as_os_str().as_bytes().to_vec()));
    if names.first().is_some_and(|first| SEALED_FOLDERS.iter().any(|it| it.as_bytes() == first)) {
        return invalid("/dev, /proc and /sys hold only the model's files");
    }
    let (layout, visible_at) =
        (Layout::current(), names.iter().flat_map(|it| [b"/", &it[..]].concat()).collect());
    let known = layout
        .additions
        .borrow()
        .iter()
        .find(|it| it.names == names && it.given == real)
        .map(|it| it.real.clone());
    let look = || {
        let path = if audience == Audience::Linked { real.into() } else { real.canonicalize()? };
        Real::new(&layout.cache, path, visible_at, audience)
    };
    let (given, found) = (real.to_path_buf(), known.map_or_else(look, Ok));
    let real = found.map_err(|error| refuse(error.kind(), &error))?;
    if names.is_empty() && !Node::Real(real.clone()).is_folder() {
        return invalid("only a folder can be the root");
    }
    let (host, mut additions) =
        (matches!(hosts, Hosts::Current).then(HostId::current), layout.additions.borrow_mut());
    // A host that adds a folder at each boot must not make the list grow, or lose what is cached.
    let latest = additions
        .iter()
        .rfind(|it| it.names == names && (it.host.is_none() || host.is_none() || it.host == host));
    if latest.is_some_and(|it| it.host == host && it.given == given) {
        return Ok(());
    }
    additions.retain(|it| it.host != host || it.names != names);
    additions.push(Addition { host, names, given, real });
    layout.roots.borrow_mut().retain(|&it, _| host.is_some_and(|host| host != it));
    Ok(())
}

/// Makes one real file visible to the current host at its own absolute path, unless something is visible there.
pub fn expose(process: &Process, path: &Path) -> io::Result<()> {
    let viewer = Viewer::of(process);
    match without_links(viewer, &root(viewer), path.as_os_str().as_bytes(), true) {
        (_, Some(_)) => Ok(()),
        (names, None) => {
            let at = [&b"/"[..], &names.join(&b'/')].concat();
            add(Hosts::Current, path, std::ffi::OsStr::from_bytes(&at).as_ref())
        }
    }
}
