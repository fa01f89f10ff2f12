//! What `--dry-run` prints.

use crate::file::{Cluster, HostPlan, Program, Ready, name_of_fault};
use crate::report::shell_word;

/// Returns each host with its files and commands, and then the chaos.
pub fn describe(cluster: &Cluster) -> String {
    let names = |hosts: &[usize]| {
        Vec::from_iter(hosts.iter().map(|&it| &*cluster.hosts[it].name)).join(", ")
    };
    let mut text = String::new();
    for host in &cluster.hosts {
        text += &format!("{}, as user {} in {}\n", host.name, host.user, host.folder.display());
        let after = (!host.after.is_empty()).then(|| ("after", names(&host.after)));
        text.extend(
            after.into_iter().chain(rows(host)).map(|(key, value)| format!("  {key:5}  {value}\n")),
        );
    }
    if let Some(chaos) = &cluster.chaos {
        let mut kinds = Vec::from_iter(chaos.kinds.iter().map(|&kind| name_of_fault(kind)));
        kinds.sort_unstable();
        kinds.dedup();
        text += &format!(
            "chaos for {:?} against {}: {}\n",
            chaos.length,
            names(&chaos.hosts),
            kinds.join(", ")
        );
    }
    text.extend(
        cluster.histories.iter().map(|it| format!("{} is checked as: {}\n", it.device, it.check)),
    );
    text
}

fn words(program: &Program) -> String {
    Vec::from_iter(program.words.iter().map(shell_word)).join(" ")
}

fn rows(host: &HostPlan) -> Vec<(&'static str, String)> {
    let mut rows = Vec::new();
    for (key, placed) in [("mount", &host.mounts), ("file", &host.files)] {
        rows.extend(
            placed
                .iter()
                .map(|it| (key, format!("{} from {}", it.target.display(), it.real.display()))),
        );
    }
    let programs =
        |key, programs: &[Program]| Vec::from_iter(programs.iter().map(|it| (key, words(it))));
    rows.extend([programs("setup", &host.setup), programs("start", &host.start)].concat());
    rows.extend(match &host.ready {
        Ready::Running => None,
        Ready::Command(program) => Some(("ready", words(program))),
        Ready::Port(port) => Some(("ready", format!("when port {port} accepts"))),
        Ready::Output(pattern) => Some(("ready", format!("when a line matches `{pattern}`"))),
    });
    rows.extend([programs("run", &host.run), programs("check", &host.check)].concat());
    rows
}
