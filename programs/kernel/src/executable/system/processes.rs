//! The folders `/proc/PID` and `/proc/PID/task/TID`.
//!
//! A folder holds only ids, and looks its process up for each use. So an open one keeps no process alive, and once
//! the process has been reaped it is empty.

use std::cell::Cell;
use std::fmt::Write;
use std::io::{IoSlice, IoSliceMut};
use std::rc::Rc;

use twinclock_executor::time::now;

use super::facts::{FREE_MEMORY, PAGE, ticks};
use super::sys::all_processors;
use super::terminal::Terminals;
use crate::clock::Clock;
use crate::credentials::Ids;
use crate::executable::files::{Folder, Node, Viewer};
use crate::executable::memory::{Backing, Region};
use crate::executable::process::{ExeProcess, ProcessTable};
use crate::executable::thread::ExeThread;
use crate::failure::{Errno, INVALID, Result, require};
use crate::file::{Events, File, IN, OUT, Object, Received, gather, scatter, total};
use crate::host::{LAST_CAPABILITY, PROCESSORS};
use crate::processor::User;
use crate::socket::address::Address;
use crate::thread::NAME_SIZE;

/// The key under which a process's options hold its `oom_score_adj`. No request of `prctl` has this number.
const OOM_SCORE_ADJ: i32 = -1;

const NAMES: &str =
    "auxv cmdline comm cwd environ exe fd limits maps oom_score_adj smaps stat statm status";

/// The name and the unit of each resource that has a limit, in the order of their numbers.
const RESOURCES: [(&str, &str); 16] = [
    ("cpu time", "seconds"),
    ("file size", "bytes"),
    ("data size", "bytes"),
    ("stack size", "bytes"),
    ("core file size", "bytes"),
    ("resident set", "bytes"),
    ("processes", "processes"),
    ("open files", "files"),
    ("locked memory", "bytes"),
    ("address space", "bytes"),
    ("file locks", "locks"),
    ("pending signals", "signals"),
    ("msgqueue size", "bytes"),
    ("nice priority", ""),
    ("realtime priority", ""),
    ("realtime timeout", "us"),
];

fn number(name: &[u8]) -> Option<i32> {
    let text = str::from_utf8(name).ok()?;
    text.parse().ok().filter(|number: &i32| *number >= 0 && number.to_string() == text)
}

/// The folder of a process, or of one of its threads.
#[derive(Clone)]
pub struct Task {
    process: i32,
    /// `None` for the folder of a whole process.
    thread: Option<i32>,
    /// The entries that are the same for every process.
    common: Node,
}

impl Task {
    /// Returns the folder `/proc/NAME`. As in Linux, each thread has one too, which is not listed.
    pub fn named(name: &[u8], common: &Node) -> Option<Node> {
        let (id, table) = (number(name)?, ProcessTable::of_current_host());
        let (process, thread) = match table.get(id) {
            Some(_) => (id, None),
            None => (table.thread(id)?.process.id(), Some(id)),
        };
        Some(Node::Folder(Rc::new(Self { process, thread, common: common.clone() })))
    }

    fn subject(&self) -> Result<Subject> {
        let process =
            ProcessTable::of_current_host().get(self.process).ok_or(Errno(libc::ESRCH))?;
        let id = self.thread.unwrap_or(self.process);
        let thread = process.thread(id);
        require(thread.is_some() || id == self.process, libc::ESRCH)?;
        Ok(Subject { process, thread, id, is_whole: self.thread.is_none() })
    }

    fn file<T: Into<Vec<u8>>>(
        &self,
        generate: impl Fn(&Subject, Viewer<'_>) -> T + 'static,
    ) -> Node {
        let task = self.clone();
        Node::text(move |viewer| Ok(generate(&task.subject()?, viewer).into()))
    }

    fn setting(&self, get: fn(&Subject) -> String, set: fn(&Subject, &str) -> Result<()>) -> Node {
        let task = self.clone();
        let open = move |_: Viewer<'_>, flags| {
            Ok(File::new(flags, |_| Setting {
                task: task.clone(),
                get,
                set,
                flags,
                position: Cell::new(0),
            }))
        };
        Node::Special { mode: libc::S_IFREG | 0o666, device: (0, 0), open: Rc::new(open) }
    }
}

impl Folder for Task {
    fn find(&self, viewer: Viewer<'_>, name: &[u8]) -> Option<Node> {
        let Subject { process, .. } = self.subject().ok()?;
        let is_running = !process.has_ended();
        Some(match name {
            b"auxv" => self.file(|it, _| {
                it.process.mappings().auxiliary_vector.get().cloned().unwrap_or_default()
            }),
            b"cmdline" => self.file(|it, _| it.strings(&it.process.image.borrow().arguments)),
            b"comm" => self.setting(|it| it.name(), Subject::set_name),
            b"cwd" if is_running => process
                .base
                .directory
                .entered
                .borrow()
                .clone()
                .map_or_else(|| Node::link("/"), Node::Open),
            b"environ" => self.file(|it, _| it.strings(&it.process.image.borrow().environment)),
            b"exe" if is_running => Node::link(&process.image.borrow().path),
            b"fd" => Node::Folder(Rc::new(Descriptors(self.clone()))),
            b"limits" => self.file(|it, _| it.limits()),
            b"maps" => self.file(|it, _| it.maps(false)),
            b"oom_score_adj" => {
                self.setting(|it| it.oom_score_adj().to_string(), Subject::set_oom_score_adj)
            }
            b"smaps" => self.file(|it, _| it.maps(true)),
            b"stat" => self.file(Subject::stat),
            b"statm" => self.file(|it, _| it.statm()),
            b"status" => self.file(Subject::status),
            b"task" if self.thread.is_none() => Node::Folder(Rc::new(Threads(self.clone()))),
            _ => return self.common.find(viewer, name),
        })
    }

    fn names(&self, viewer: Viewer<'_>) -> Vec<Vec<u8>> {
        let own = NAMES.split(' ').chain(self.thread.is_none().then_some("task"));
        own.map(Vec::from).chain(self.common.names(viewer)).collect()
    }
}

struct Threads(Task);

impl Folder for Threads {
    fn find(&self, _: Viewer<'_>, name: &[u8]) -> Option<Node> {
        let task = Task { thread: Some(number(name)?), ..self.0.clone() };
        task.subject().is_ok().then(|| Node::Folder(Rc::new(task)))
    }

    fn names(&self, _: Viewer<'_>) -> Vec<Vec<u8>> {
        let ids = self.0.subject().map(|it| it.thread_ids()).unwrap_or_default();
        ids.iter().map(|id| id.to_string().into()).collect()
    }
}

struct Descriptors(Task);

impl Folder for Descriptors {
    fn find(&self, _: Viewer<'_>, name: &[u8]) -> Option<Node> {
        self.0.subject().ok()?.process.base.descriptors.own_file(number(name)?).map(Node::Open)
    }

    fn names(&self, _: Viewer<'_>) -> Vec<Vec<u8>> {
        let numbers = self.0.subject().map(|it| it.process.base.descriptors.numbers());
        numbers.unwrap_or_default().iter().map(|fd| fd.to_string().into()).collect()
    }
}

/// An open file of one line, which a write replaces.
struct Setting {
    task: Task,
    get: fn(&Subject) -> String,
    set: fn(&Subject, &str) -> Result<()>,
    flags: i32,
    position: Cell<usize>,
}

impl Object for Setting {
    fn readiness(&self) -> Events {
        IN | OUT
    }

    fn file_type(&self) -> u32 {
        libc::S_IFREG
    }

    fn access(&self) -> i32 {
        self.flags & libc::O_ACCMODE
    }

    fn read(&self, buffers: &mut [IoSliceMut<'_>], _: bool) -> Result<Received> {
        require(self.access() != libc::O_WRONLY, libc::EBADF)?;
        let line = (self.get)(&self.task.subject()?) + "\n";
        let count =
            scatter(line.as_bytes().get(self.position.get()..).unwrap_or_default(), buffers).count;
        self.position.update(|position| position + count);
        Ok(count.into())
    }

    fn write(&self, buffers: &[IoSlice<'_>], _: Option<&Address>) -> Result<usize> {
        require(self.access() != libc::O_RDONLY, libc::EBADF)?;
        let bytes = gather(buffers, NAME_SIZE - 1);
        let text =
            String::from_utf8_lossy(bytes.split(|&byte| byte == 0).next().unwrap_or_default());
        (self.set)(&self.task.subject()?, &text).map(|()| total(buffers))
    }
}

/// What a file of a [`Task`] describes.
struct Subject {
    process: Rc<ExeProcess>,
    /// `None` for a main thread that has ended.
    thread: Option<Rc<ExeThread>>,
    id: i32,
    is_whole: bool,
}

/// The sizes of a process's mappings, in bytes.
#[derive(Default)]
struct Sizes {
    all: usize,
    resident: usize,
    code: usize,
    data: usize,
    stack: usize,
}

/// Which pages the machine has in memory does not repeat. So every page that can be written counts as resident,
/// apart from those of the main stack, which is mapped in full from the start.
fn resident(region: &Region) -> usize {
    let counts = region.prot & libc::PROT_WRITE != 0 && !matches!(region.backing, Backing::Stack);
    if counts { region.range.len() } else { 0 }
}

impl Subject {
    fn name(&self) -> String {
        let of_program = || self.process.image.borrow().name.clone().into();
        let name = self.thread.as_ref().map_or_else(of_program, |it| it.base.name().to_vec());
        let length = name.iter().take(NAME_SIZE - 1).take_while(|&&byte| byte != 0).count();
        String::from_utf8_lossy(&name[..length]).into()
    }

    fn set_name(&self, name: &str) -> Result<()> {
        self.thread.as_ref().ok_or(Errno(libc::ESRCH)).map(|it| it.base.set_name(name.into()))
    }

    fn oom_score_adj(&self) -> isize {
        self.process
            .base
            .attributes
            .options
            .borrow()
            .get(&OOM_SCORE_ADJ)
            .map_or(0, |&it| it as isize)
    }

    fn set_oom_score_adj(&self, text: &str) -> Result<()> {
        let value = text
            .trim()
            .parse::<isize>()
            .ok()
            .filter(|it| (-1000..=1000).contains(it))
            .ok_or(INVALID)?;
        require(value >= 0, libc::EACCES)?;
        self.process.base.attributes.options.borrow_mut().insert(OOM_SCORE_ADJ, value as usize);
        Ok(())
    }

    /// The main thread is among them until the process is reaped.
    fn thread_ids(&self) -> Vec<i32> {
        let (main, threads) = (self.process.id(), self.process.threads());
        [main]
            .into_iter()
            .chain(threads.iter().map(|it| it.base.id).filter(|&id| id != main))
            .collect()
    }

    /// Returns arguments or variables, each ended by a null. A zombie has none.
    fn strings(&self, strings: &[Vec<u8>]) -> Vec<u8> {
        let strings = if self.process.has_ended() { &[] } else { strings };
        strings.iter().flat_map(|it| it.iter().chain(&[0])).copied().collect()
    }

    fn state(&self, viewer: Viewer<'_>) -> &'static str {
        match &self.thread {
            None => "Z (zombie)",
            Some(_) if self.process.signals.is_stopped() => "T (stopped)",
            Some(thread) if self.id == viewer.thread || thread.base.is_ready() => "R (running)",
            Some(_) => "S (sleeping)",
        }
    }

    fn sizes(&self) -> Sizes {
        let mut sizes = Sizes::default();
        for region in self.process.mappings().regions() {
            sizes.all += region.range.len();
            sizes.resident += resident(&region);
            match region.backing {
                Backing::Stack => sizes.stack += region.range.len(),
                _ if region.prot & libc::PROT_EXEC != 0 => sizes.code += region.range.len(),
                _ if !region.is_shared => sizes.data += resident(&region),
                _ => {}
            }
        }
        Sizes { resident: sizes.resident.min(FREE_MEMORY as usize), ..sizes }
    }

    fn maps(&self, has_details: bool) -> String {
        let mut text = String::new();
        for region in self.process.mappings().regions() {
            let may = |bit, letter| if region.prot & bit != 0 { letter } else { '-' };
            let kind = if region.is_shared { 's' } else { 'p' };
            let access = [
                may(libc::PROT_READ, 'r'),
                may(libc::PROT_WRITE, 'w'),
                may(libc::PROT_EXEC, 'x'),
                kind,
            ];
            let (range, inode, name) = (&region.range, region.inode(), region.name());
            let (offset, device) = if inode == 0 { (0, "00:00") } else { (region.offset, "00:01") };
            let access = String::from_iter(access);
            let start = format!(
                "{:08x}-{:08x} {access} {offset:08x} {device} {inode} ",
                range.start, range.end
            );
            let width = if name.is_empty() { 0 } else { 73 };
            let _ = writeln!(
                text,
                "{start:width$}{}",
                String::from_utf8_lossy(&name).replace('\n', "\\012")
            );
            if has_details {
                let all = resident(&region);
                let (shared, private) = if region.is_shared { (all, 0) } else { (0, all) };
                let names = "Size KernelPageSize MMUPageSize Rss Pss Shared_Clean Shared_Dirty Private_Clean \
                             Private_Dirty Referenced Anonymous AnonHugePages Swap";
                let sizes =
                    [range.len(), PAGE, PAGE, all, all, 0, shared, 0, private, all, private, 0, 0];
                for (name, bytes) in names.split(' ').zip(sizes) {
                    let _ = writeln!(text, "{:16}{:8} kB", format!("{name}:"), bytes >> 10);
                }
            }
        }
        text
    }

    fn limits(&self) -> String {
        let row = |[name, soft, hard, unit]: [&str; 4]| {
            format!("{name:25} {soft:20} {hard:20} {unit:10}\n")
        };
        let mut text = row(["Limit", "Soft Limit", "Hard Limit", "Units"]);
        for (resource, (name, unit)) in (0..).zip(RESOURCES) {
            let Some(limit) = self.process.base.attributes.limit(resource) else { continue };
            let show =
                |it| if it == libc::RLIM_INFINITY { "unlimited".into() } else { format!("{it}") };
            text +=
                &row([&format!("Max {name}"), &show(limit.rlim_cur), &show(limit.rlim_max), unit]);
        }
        text
    }

    fn statm(&self) -> String {
        let Sizes { all, resident, code, data, stack } = self.sizes();
        [all, resident, 0, code, 0, data + stack, 0].map(|it| (it / PAGE).to_string()).join(" ")
            + "\n"
    }

    /// Returns the signals that are pending for the thread and for the process, and those that are blocked, ignored
    /// and caught.
    fn signals(&self) -> [u64; 5] {
        let [shared, ignored, caught] = self.process.signals.summary();
        let own = self.thread.as_ref().map(|it| (it.signals.own_pending(), it.signals.mask()));
        let (pending, blocked) = own.unwrap_or_default();
        [pending, shared, blocked, ignored, caught]
    }

    fn stat(&self, viewer: Viewer<'_>) -> String {
        let (process, family, id) = (&self.process, &self.process.family, self.id);
        let (name, state, parent) = (self.name(), &self.state(viewer)[..1], process.parent_id());
        let (group, session) = (family.group.get(), family.session.get());
        let terminal = Terminals::of_current_host().controlling(session);
        let (terminal, foreground) =
            terminal.map_or((0, -1), |it| (it.device(), it.foreground.get()));
        let user = if self.is_whole { User::Process } else { User::Thread(id) };
        let [time, of_children] =
            [process.base.processor_time.of(user), family.time_of_children.get()].map(ticks);
        let attributes = &process.base.attributes;
        let [nice, policy] = [&attributes.nice, &attributes.policies]
            .map(|it| it.borrow().get(&id).map_or(0, |&it| it));
        let (priority, threads) = (20 + nice, self.thread_ids().len());
        let start = ticks(Clock::Monotonic.read() - (now() - process.started));
        let (Sizes { all, resident, .. }, heap) = (self.sizes(), process.mappings().heap().start);
        let [pending, _, blocked, ignored, caught] = self.signals().map(|set| set & 0x7fff_ffff);
        let (pages, most, exit_signal) = (resident / PAGE, u64::MAX, family.exit_signal.get());
        let status =
            family.change.get().filter(|_| process.has_ended()).map_or(0, |it| it.wait_status());
        format!(
            "{id} ({name}) {state} {parent} {group} {session} {terminal} {foreground} 0 0 0 0 0 {time} 0 \
             {of_children} 0 {priority} {nice} {threads} 0 {start} {all} {pages} {most} 0 0 0 0 0 {pending} {blocked} \
             {ignored} {caught} 0 0 0 {exit_signal} 0 0 {policy} 0 0 0 0 0 {heap} 0 0 0 0 {status}\n"
        )
    }

    fn status(&self, viewer: Viewer<'_>) -> String {
        let (process, mut text) = (&self.process, String::new());
        let mut add =
            |name: &str, value: &dyn ToString| text += &format!("{name}:\t{}\n", value.to_string());
        add("Name", &self.name().replace('\\', "\\\\").replace('\n', "\\n"));
        add("Umask", &format!("{:04o}", process.base.directory.umask.get()));
        add("State", &self.state(viewer));
        let ids =
            [("Tgid", process.id()), ("Ngid", 0), ("Pid", self.id), ("PPid", process.parent_id())];
        ids.into_iter().chain([("TracerPid", 0)]).for_each(|(name, id)| add(name, &id));
        if let Some(credentials) = process.base.credentials() {
            let show =
                |it: Ids| format!("{}\t{}\t{}\t{}", it.real, it.effective, it.saved, it.files);
            add("Uid", &show(credentials.user));
            add("Gid", &show(credentials.group));
            add(
                "Groups",
                &(Vec::from_iter(credentials.groups.iter().map(u32::to_string)).join(" ") + " "),
            );
        }
        let highest = process.base.descriptors.numbers().last().map_or(0, |&fd| fd as u32);
        add("FDSize", &(highest + 1).next_power_of_two().max(64));
        if !process.has_ended() {
            let Sizes { all, resident, code, data, stack } = self.sizes();
            let names = "VmPeak VmSize VmLck VmHWM VmRSS RssAnon RssFile RssShmem VmData VmStk VmExe VmLib VmSwap";
            let sizes = [all, all, 0, resident, resident, resident, 0, 0, data, stack, code, 0, 0];
            names
                .split(' ')
                .zip(sizes)
                .for_each(|(name, bytes)| add(name, &format!("{:8} kB", bytes >> 10)));
        }
        add("Threads", &self.thread_ids().len());
        let names = "SigPnd ShdPnd SigBlk SigIgn SigCgt CapInh CapPrm CapEff CapBnd CapAmb";
        let sets = self.signals().into_iter().chain([0, 0, 0, (2 << LAST_CAPABILITY) - 1, 0]);
        names.split(' ').zip(sets).for_each(|(name, set)| add(name, &format!("{set:016x}")));
        let options = process.base.attributes.options.borrow();
        add("NoNewPrivs", options.get(&libc::PR_SET_NO_NEW_PRIVS).unwrap_or(&0));
        add("Seccomp", &0);
        let allowed =
            self.thread.as_ref().map_or((1 << PROCESSORS) - 1, |it| it.scheduling.get().processors);
        add("Cpus_allowed", &format!("{allowed:x}"));
        add(
            "Cpus_allowed_list",
            &if allowed.is_power_of_two() { allowed.ilog2().to_string() } else { all_processors() },
        );
        for name in ["Mems_allowed_list", "voluntary_ctxt_switches", "nonvoluntary_ctxt_switches"] {
            add(name, &0);
        }
        text
    }
}
