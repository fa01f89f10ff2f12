//! The table of a host.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use regex_lite::Regex;

use super::conditions::DiskPlan;
use super::item::{Item, Table};
use super::keys;
use super::mistake::Result;
use super::names::{Entry, Names};
use super::paths::{Folders, Placed, on_host};
use super::words::{Program, Variables, is_variable};

/// The device to which Antithesis's SDKs write.
pub const ASSERTIONS: &str = "/dev/assertions";

const USUAL_USER: u32 = 1000;

/// What the file says about one host, with its variables replaced.
pub struct HostPlan {
    pub name: String,
    pub variables: Variables,
    pub folder: PathBuf,
    pub user: u32,
    pub files: Vec<Placed>,
    pub mounts: Vec<Placed>,
    /// The indices of the hosts that it waits for.
    pub after: Vec<usize>,
    pub setup: Vec<Program>,
    pub start: Vec<Program>,
    pub ready: Ready,
    pub ready_within: Duration,
    pub restart: Restart,
    pub restart_delay: Duration,
    pub allowed_exits: Option<Vec<i32>>,
    pub run: Vec<Program>,
    pub check: Vec<Program>,
    pub fail_on: Vec<Regex>,
    pub disk: DiskPlan,
    pub call_cost: Duration,
    /// Each real address to listen at, with the host's port that it leads to.
    pub exposed: Vec<(SocketAddr, u16)>,
}

impl HostPlan {
    /// Whether the host has no command at all.
    pub fn is_idle(&self) -> bool {
        let lists = [&self.setup, &self.start, &self.run, &self.check];
        lists.iter().all(|it| it.is_empty()) && !matches!(self.ready, Ready::Command(_))
    }
}

/// How to tell that a host is ready.
pub enum Ready {
    /// Its servers have run for a while.
    Running,
    Command(Program),
    Port(u16),
    Output(Regex),
}

/// When a server that has exited starts again.
#[derive(Clone, Copy, PartialEq)]
pub enum Restart {
    Always,
    OnFailure,
    Never,
}

/// The parts of the file, and of the command line, that every host depends on.
pub struct Surroundings<'a> {
    pub top: &'a Table<'a>,
    pub names: &'a Names<'a>,
    /// The real folder of the cluster file.
    pub folder: &'a Path,
    pub overrides: &'a [(String, String)],
    pub chaos_length: Duration,
}

/// Reads every host.
pub fn read_all(surroundings: &Surroundings<'_>) -> Result<Vec<HostPlan>> {
    let mut hosts = Vec::new();
    for entry in &surroundings.names.entries {
        check_keys(&entry.table)?;
        for index in entry.hosts.clone() {
            hosts.push(surroundings.host(entry, index)?);
        }
    }
    check_order(&hosts, surroundings.names)?;
    Ok(hosts)
}

/// Refuses keys that would have no effect.
fn check_keys(table: &Table<'_>) -> Result<()> {
    let of_servers =
        ["restart", "restart_delay", "allow_exits"].into_iter().find_map(|key| table.get(key));
    let of_output = || {
        table
            .get("ready")
            .filter(|it| it.entries().is_ok_and(|all| all.iter().any(|it| it.key() == "output")))
    };
    match of_servers.or_else(of_output).filter(|_| table.get("start").is_none()) {
        Some(item) => Err(item.mistake_in_key(format!(
            "this `{}` is about servers, but the host has no `start`",
            item.key()
        ))),
        None => Ok(()),
    }
}

/// Refuses hosts that would wait for each other.
fn check_order(hosts: &[HostPlan], names: &Names<'_>) -> Result<()> {
    let mut can_start = vec![false; hosts.len()];
    while let Some(next) = (0..hosts.len())
        .find(|&it| !can_start[it] && hosts[it].after.iter().all(|&it| can_start[it]))
    {
        can_start[next] = true;
    }
    let mut stuck =
        names.entries.iter().filter(|entry| entry.hosts.clone().any(|it| !can_start[it]));
    match stuck.find_map(|entry| entry.table.get("after")) {
        Some(after) => Err(after.mistake("this would wait forever, because hosts wait for each other in a circle").hint(
            "a host without a `start` waits for all that have one, unless it has an `after` of its own, such as `after = []`",
        )),
        None => Ok(()),
    }
}

impl Surroundings<'_> {
    fn host(&self, entry: &Entry<'_>, index: usize) -> Result<HostPlan> {
        let (table, place) = (&entry.table, index - entry.hosts.start);
        let user = table.read("user", user)?.unwrap_or(USUAL_USER);
        let variables = self.variables(entry, index, user)?;
        let folder = table.read("folder", |it| on_host(it, variables.expand(it)?.into()))?;
        let folder = folder.unwrap_or_else(|| "/home/user".into());
        let folders = Folders { real: self.folder, working: &folder, variables: &variables };
        let programs = |key| table.list(key, |it| variables.program(it));
        let (mut mounts, mut fail_on, mut disk) = (Vec::new(), Vec::new(), DiskPlan::default());
        for table in [self.top, table] {
            mounts.extend(table.list("mounts", |it| folders.mount(it))?);
            fail_on.extend(table.list("fail_on", Item::pattern)?);
            table.read("disk", |it| disk.change(it))?;
        }
        let usual_after =
            || if table.get("start").is_some() { Vec::new() } else { self.names.servers() };
        let policies = [
            ("always", Restart::Always),
            ("on-failure", Restart::OnFailure),
            ("never", Restart::Never),
        ];
        let statuses =
            |_: &Item<'_>| table.list("allow_exits", |it| Ok(it.integer(0..=255)? as i32));
        Ok(HostPlan {
            name: self.names.hosts[index].clone(),
            user,
            files: table.list("files", |it| folders.file(it))?,
            mounts,
            after: table.read("after", |it| self.names.resolve(it))?.unwrap_or_else(usual_after),
            setup: programs("setup")?,
            start: programs("start")?,
            ready: table.read("ready", |it| ready(it, &variables))?.unwrap_or(Ready::Running),
            ready_within: table
                .read("ready_within", Item::time_above_zero)?
                .unwrap_or(Duration::from_secs(60)),
            restart: table
                .read("restart", |it| it.choice(&policies))?
                .unwrap_or(Restart::OnFailure),
            restart_delay: table
                .read("restart_delay", Item::time_above_zero)?
                .unwrap_or(Duration::from_secs(1)),
            allowed_exits: table.read("allow_exits", statuses)?,
            run: programs("run")?,
            check: programs("check")?,
            fail_on,
            disk,
            call_cost: table.read("call_cost", Item::time)?.unwrap_or_default(),
            exposed: table.list("expose", |it| exposed(it, &variables, place as u16))?,
            folder,
            variables,
        })
    }

    fn variables(&self, entry: &Entry<'_>, index: usize, user: u32) -> Result<Variables> {
        let mut variables = Variables::default();
        let (name, home) = if user == 0 { ("root", "/root") } else { ("user", "/home/user") };
        variables.set("USER", name);
        variables.set("HOME", home);
        variables.set("LANG", "C.UTF-8");
        variables.set("PATH", "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin");
        variables.set("PYTHONUNBUFFERED", 1);
        variables.set("ANTITHESIS_SDK_LOCAL_OUTPUT", ASSERTIONS);
        variables.set("HOST", &self.names.hosts[index]);
        variables.set("INDEX", index - entry.hosts.start + 1);
        variables.set("ADDRESS", Ipv4Addr::new(10, 0, 0, index as u8 + 1));
        variables.set("CHAOS_SECONDS", self.chaos_length.as_secs_f64().ceil());
        for Entry { name, hosts, .. } in &self.names.entries {
            let name = format!("HOSTS_{}", name.to_uppercase().replace('-', "_"));
            variables.set(name, self.names.hosts[hosts.clone()].join(" "));
        }
        for table in [self.top, &entry.table] {
            for item in table.read("env", Item::entries)?.unwrap_or_default() {
                if !is_variable(item.key()) {
                    let problem = format!("{:?} cannot be the name of a variable", item.key());
                    return Err(item.mistake_in_key(problem).hint("use letters, digits and `_`"));
                }
                let value = match self.overrides.iter().rfind(|(name, _)| name == item.key()) {
                    Some((_, value)) => value.clone(),
                    None => variables.expand(&item)?,
                };
                variables.set(item.key(), value);
            }
        }
        Ok(variables)
    }
}

fn user(item: &Item<'_>) -> Result<u32> {
    let id = match item.as_text() {
        Some("root") => Some(0),
        Some("user") => Some(USUAL_USER),
        _ => item.as_integer().and_then(|it| it.try_into().ok()).filter(|&it| it != u32::MAX),
    };
    id.ok_or_else(|| item.expected("\"root\", \"user\" or the number of a user"))
}

fn ready(item: &Item<'_>, variables: &Variables) -> Result<Ready> {
    let wrong = || item.expected("a command, `{ port = 6379 }` or `{ output = \"a pattern\" }`");
    if item.as_text().is_some() {
        return variables.program(item).map(Ready::Command);
    } else if !item.is_table() {
        return Err(wrong());
    }
    let table = item.table(&keys::READY)?;
    match (table.get("port"), table.get("output")) {
        (Some(port), None) => Ok(Ready::Port(port.integer(1..=u16::MAX.into())? as u16)),
        (None, Some(output)) => output.pattern().map(Ready::Output),
        _ => Err(wrong()),
    }
}

/// Reads `[[ADDRESS:]OUTER:]INNER` for the host that is `place` hosts after the first of its entry.
fn exposed(item: &Item<'_>, variables: &Variables, place: u16) -> Result<(SocketAddr, u16)> {
    let text = variables.expand(item)?;
    let parse = || {
        let (outer, inner) = text.rsplit_once(':').unwrap_or((&text, &text));
        let on_loopback = |port| SocketAddr::from((Ipv4Addr::LOCALHOST, port));
        let mut outer = outer.parse().map(on_loopback).or_else(|_| outer.parse()).ok()?;
        if outer.port() != 0 {
            outer.set_port(outer.port().checked_add(place)?);
        }
        Some((outer, inner.parse().ok().filter(|&port| port != 0)?))
    };
    parse().ok_or_else(|| {
        item.expected("a port, \"OUTER:INNER\" or \"ADDRESS:OUTER:INNER\", with ports up to 65535")
    })
}
