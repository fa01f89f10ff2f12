//! The entries of `[hosts]`, and the hosts that each stands for.

use std::ops::Range;

use super::item::{Item, Table};
use super::keys;
use super::mistake::{Result, suggestion};

/// The most hosts in a cluster.
const MOST_HOSTS: usize = 250;

/// One `[hosts.NAME]`.
pub struct Entry<'a> {
    pub name: &'a str,
    pub table: Table<'a>,
    /// The indices of its hosts.
    pub hosts: Range<usize>,
}

/// All entries, and the names of all hosts, in the order of the file.
pub struct Names<'a> {
    pub entries: Vec<Entry<'a>>,
    pub hosts: Vec<String>,
}

impl<'a> Names<'a> {
    pub fn read(hosts: &Item<'a>) -> Result<Self> {
        let mut names = Self { entries: Vec::new(), hosts: Vec::new() };
        let mut taken = vec!["localhost".to_string()];
        for item in hosts.entries()? {
            item.check_name("a host")?;
            if !item.is_table() {
                let problem = format!(
                    "`{}` is directly in [hosts], which holds only the tables of hosts",
                    item.key()
                );
                return Err(item
                    .mistake_in_key(problem)
                    .hint("give the host a name, as in [hosts.server]"));
            }
            let (name, table, first) = (item.key(), item.table(&keys::HOST)?, names.hosts.len());
            let count = table.read("count", |it| it.integer(1..=MOST_HOSTS as u64))?;
            let numbered =
                Vec::from_iter((1..=count.unwrap_or(0)).map(|index| format!("{name}{index}")));
            for new in numbered.iter().map(String::as_str).chain([name]) {
                if taken.contains(&new.to_lowercase()) {
                    return Err(item.mistake_in_key(format!("the name `{new}` is taken already")));
                }
                taken.push(new.to_lowercase());
            }
            names.hosts.extend(if count.is_some() { numbered } else { vec![name.into()] });
            if names.hosts.len() > MOST_HOSTS {
                return Err(
                    item.mistake_in_key(format!("a cluster may have at most {MOST_HOSTS} hosts"))
                );
            }
            names.entries.push(Entry { name, table, hosts: first..names.hosts.len() });
        }
        if names.hosts.is_empty() {
            return Err(hosts
                .mistake("there are no hosts")
                .hint("add a table such as [hosts.server]"));
        }
        Ok(names)
    }

    /// Returns the hosts that a list of names stands for, each once.
    pub fn resolve(&self, list: &Item<'_>) -> Result<Vec<usize>> {
        let mut indices = Vec::new();
        for item in list.items() {
            let name = item.text()?;
            let entry = self.entries.iter().find(|it| it.name == name).map(|it| it.hosts.clone());
            let host = || self.hosts.iter().position(|it| it == name).map(|index| index..index + 1);
            indices.extend(entry.or_else(host).ok_or_else(|| {
                let numbered =
                    self.hosts.iter().filter(|_| name.ends_with(|it: char| it.is_ascii_digit()));
                let known = Vec::from_iter(
                    self.entries.iter().map(|it| it.name).chain(numbered.map(String::as_str)),
                );
                item.mistake(format!("there is no host `{name}`")).hint(suggestion(name, &known))
            })?);
        }
        indices.sort_unstable();
        indices.dedup();
        Ok(indices)
    }

    /// Returns the hosts that have a `start`.
    pub fn servers(&self) -> Vec<usize> {
        self.entries
            .iter()
            .filter(|it| it.table.get("start").is_some())
            .flat_map(|it| it.hosts.clone())
            .collect()
    }
}
