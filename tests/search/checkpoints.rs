//! A branch of a checkpoint is the very run that its case gives from the start.
//!
//! Each model here ends by adding a line to a real file, with all that its run has seen. A sweep must write the same
//! lines with `SIM_CHECKPOINTS=0`, where every run starts a new program.
#![allow(
    unsafe_code,
    clippy::undocumented_unsafe_blocks,
    reason = "these call libc as C code does"
)]

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::io::Write;
use std::rc::Rc;
use std::sync::{Mutex, mpsc};
use std::time::Duration;

use futures::{AsyncReadExt, AsyncWriteExt};
use sim::net::{Network, UdpSocket};
use sim::process::{Command, run};
use sim::search::Chaos;
use sim::time::sleep;

use crate::common::{assert_contains, ms, on_drop, scratch, test_name};
use crate::{failing, lines_after, passing};

/// What a run has seen. Dropping it writes the line.
struct Diary {
    /// The real process in which the run began. Runs that share a checkpoint have the same one.
    began_in: String,
    seen: RefCell<String>,
}

impl Diary {
    fn new() -> Rc<Self> {
        let began_in = format!("{}-{:?}", std::process::id(), std::time::Instant::now());
        Rc::new(Self { began_in, seen: RefCell::default() })
    }

    fn note(&self, what: impl std::fmt::Debug) {
        *self.seen.borrow_mut() += &format!(" {} {what:?}", sim::time::now());
    }
}

impl Drop for Diary {
    fn drop(&mut self) {
        let line = format!("{}|{}\n", self.began_in, self.seen.borrow());
        let file = std::fs::File::options().append(true).open(std::env::var("DIARY").unwrap());
        file.unwrap().write_all(line.as_bytes()).unwrap();
    }
}

/// The diaries of one sweep.
struct Swept {
    output: String,
    runs: Vec<String>,
    starts: usize,
}

type Expect = fn(&str, &[(&str, &str)]) -> String;

fn sweep(expect: Expect, model: &str, settings: &[(&str, &str)]) -> Swept {
    let path = scratch(&test_name().replace("::", "-"));
    std::fs::write(&path, "").unwrap();
    let settings = [settings, &[("DIARY", path.to_str().unwrap())]].concat();
    let output = expect(&format!("checkpoints::{model}"), &settings);
    let text = std::fs::read_to_string(path).unwrap();
    let lines = text.lines().map(|line| line.split_once('|').unwrap());
    let (starts, mut runs): (BTreeSet<_>, Vec<_>) = lines.map(|(a, b)| (a, b.to_owned())).unzip();
    runs.sort();
    Swept { output, runs, starts: starts.len() }
}

/// Checks that `count` seeds each do something else, do the same as from the start, and share their set-ups.
fn assert_branches_repeat(model: &str, count: usize) {
    let cores = std::thread::available_parallelism().unwrap().get();
    let seeds = (count + cores).to_string();
    let forked = sweep(passing, model, &[("SIM_SEEDS", &seeds)]);
    let fresh = sweep(passing, model, &[("SIM_SEEDS", &seeds), ("SIM_CHECKPOINTS", "0")]);
    assert_eq!(forked.runs, fresh.runs);
    assert_eq!(BTreeSet::from_iter(&fresh.runs).len(), count + cores);
    assert!(forked.starts <= cores && fresh.starts == count + cores, "{}", forked.output);
    let alone = sweep(passing, model, &[("SIM_SEED", "3")]);
    assert!(forked.runs.contains(&alone.runs[0]));
}

/// Threads that are in the middle of everything at the checkpoint, and that end and start after it.
fn threads() -> Vec<String> {
    static SEEN: Mutex<Vec<String>> = Mutex::new(Vec::new());
    let see = || {
        let (block, id) = (Box::new(0u8), std::thread::current().id());
        let drawn = (fastrand::u32(..), std::collections::HashSet::from([1, 2, 3, 4]));
        SEEN.lock().unwrap().push(format!("{block:p} {id:?} {drawn:?}"));
    };
    let mut recursive = libc::PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP;
    assert_eq!(unsafe { libc::pthread_mutex_lock(&mut recursive) }, 0);
    let mut real_file = std::fs::File::open("/etc/passwd").unwrap();
    let (sender, receiver) = mpsc::channel();
    for wave in 0..4 {
        let sender = sender.clone();
        let early = std::thread::spawn(move || (see(), sender.send(wave)));
        let late = std::thread::spawn(move || (std::thread::sleep(ms(20)), see()));
        assert_eq!(receiver.recv(), Ok(wave));
        early.join().unwrap().1.and(Ok(late.join().unwrap())).unwrap();
        let mut bytes = [0; 4];
        std::io::Read::read_exact(&mut real_file, &mut bytes).unwrap();
        SEEN.lock()
            .unwrap()
            .push(format!("{bytes:?} {}", unsafe { libc::syscall(libc::SYS_gettid) }));
    }
    assert_eq!(unsafe { libc::pthread_mutex_unlock(&mut recursive) }, 0);
    SEEN.lock().unwrap().clone()
}

#[sim::test(isolated, shuffle)]
#[ignore = "another test runs it"]
async fn functions() {
    let diary = Diary::new();
    let process = Network::new().host("host").spawn(run(threads));
    diary.note(sim::spawn_blocking(|| 1).await.unwrap());
    sleep(ms(30)).await;
    assert_eq!(sim::rand::seed(), 0);
    sim::search::end_setup();
    diary.note((sim::rand::seed(), sim::spawn_blocking(|| 2).await.unwrap()));
    diary.note(process.await.unwrap());
}

#[test]
fn a_branch_has_the_threads_heaps_and_files_of_its_processes() {
    assert_branches_repeat("functions", 6);
}

/// Changes each kind of shared memory at random, in a parent and in its children, and prints what they hold.
fn sharer() {
    const PAGES: usize = 8;
    let map = |flags, fd| {
        let start = unsafe { libc::mmap(std::ptr::null_mut(), PAGES << 12, 3, flags, fd, 0) };
        unsafe { std::slice::from_raw_parts_mut(start.cast::<[u8; 4096]>(), PAGES) }
    };
    let file = std::fs::File::create_new("/tmp/mapped").unwrap();
    file.set_len((PAGES << 12) as u64).unwrap();
    let fd = std::os::fd::AsRawFd::as_raw_fd(&file);
    let mut areas = vec![
        map(libc::MAP_SHARED | libc::MAP_ANONYMOUS, -1),
        map(libc::MAP_PRIVATE | libc::MAP_ANONYMOUS, -1),
        map(libc::MAP_SHARED, fd),
        map(libc::MAP_PRIVATE, fd),
    ];
    let may_cut = std::env::var("CUTS").is_ok();
    for (step, line) in std::io::stdin().lines().enumerate() {
        let mut random = fastrand::Rng::with_seed(line.unwrap().parse().unwrap());
        let child = unsafe { libc::fork() };
        for _ in 0..4 {
            let area = random.usize(..areas.len());
            areas[area][random.usize(..PAGES)][usize::from(child == 0)] += random.u8(1..9);
        }
        if child == 0 {
            unsafe { libc::_exit(0) };
        }
        unsafe { libc::waitpid(child, std::ptr::null_mut(), 0) };
        match random.u8(..8) {
            // This also discards the pages that the private mapping has copied.
            0 if may_cut && step >= 6 => {
                file.set_len(4096).and_then(|()| file.set_len((PAGES << 12) as u64)).unwrap()
            }
            1 => areas.push(map(libc::MAP_SHARED | libc::MAP_ANONYMOUS, -1)),
            2 => _ = unsafe { libc::munmap(areas.remove(0).as_mut_ptr().cast(), PAGES << 12) },
            _ => {}
        }
        areas.extend((areas.len() < 2).then(|| map(libc::MAP_SHARED, fd)));
        let pages = areas.iter().flat_map(|area| area.iter());
        println!("{:?}", Vec::from_iter(pages.map(|page| [page[0], page[1]])));
    }
}

#[sim::test(isolated)]
#[ignore = "another test runs it"]
async fn executables() {
    let (diary, host) = (Diary::new(), Network::new().host("host"));
    let piped = std::process::Stdio::piped;
    let cuts = std::env::var("CUTS").map(|it| ("CUTS", it));
    let start =
        async move { Command::function(sharer).envs(cuts).stdin(piped()).stdout(piped()).spawn() };
    let mut sharer = host.spawn(start).await.unwrap().unwrap();
    let mut step = async |seed: u64| {
        let line = format!("{seed}\n");
        sharer.stdin.as_mut().unwrap().write_all(line.as_bytes()).await.unwrap();
        sleep(ms(1)).await;
    };
    for seed in 0..6 {
        step(seed).await;
    }
    sim::search::end_setup();
    // The simulator's own heap grows, and is partly given back.
    drop(vec![1u8; (sim::rand::rng().below(4) as usize) << 20]);
    for _ in 0..6 {
        step(sim::rand::rng().below(1 << 30)).await;
    }
    sharer.stdin.take();
    let mut printed = String::new();
    sharer.stdout.take().unwrap().read_to_string(&mut printed).await.unwrap();
    assert!(sharer.wait().await.unwrap().success() && printed.lines().count() == 12);
    let shell =
        async { Command::new("sh").args(["-c", "echo $$; cksum /tmp/mapped"]).output().await };
    diary.note((printed, host.spawn(shell).await.unwrap().unwrap()));
}

#[test]
fn a_branch_has_the_processes_and_shared_memory_of_its_executables() {
    assert_branches_repeat("executables", 6);
}

#[test]
fn a_branch_that_truncates_a_privately_mapped_file_does_not_change_the_next() {
    let runs = |forks| {
        sweep(
            passing,
            "executables",
            &[("SIM_SEEDS", "8"), ("CUTS", ""), ("SIM_CHECKPOINTS", forks)],
        )
        .runs
    };
    assert_eq!(runs("1"), runs("0"));
}

/// Three hosts under chaos, of which one fails once it has started three times, if `FAILS` is set.
#[sim::test(isolated, shuffle)]
#[ignore = "another test runs it"]
async fn attacked() {
    let (diary, network) = (Diary::new(), Network::new());
    let hosts = ["a", "b", "c"].map(|name| network.host(name));
    let starts = Rc::new(std::cell::Cell::new(0));
    for (host, peer) in hosts.iter().zip(["b:7", "c:7", "a:7"]) {
        let (diary, starts) = (Rc::downgrade(&diary), starts.clone());
        host.start(move || {
            let diary = diary.clone();
            starts.update(|count| count + u32::from(peer == "b:7"));
            sim::always!(starts.get() < 3 || std::env::var("FAILS").is_err(), "two starts at most");
            async move {
                let socket = UdpSocket::bind("0.0.0.0:7").await.unwrap();
                loop {
                    let _ = socket.send_to(&[sim::rand::rng().below(8) as u8], peer).await;
                    let mut byte = [0];
                    if sim::time::timeout(ms(900), socket.recv_from(&mut byte)).await.is_ok() {
                        sim::sometimes!(byte[0] < 2, "a low byte");
                        diary.upgrade().inspect(|diary| diary.note((peer, byte)));
                        sleep(ms(500)).await;
                    }
                }
            }
        });
    }
    // A checkpoint is made only where it saves wall time.
    std::thread::sleep(ms(15));
    sleep(ms(1_000)).await;
    Chaos::new(&hosts).mean_gap(ms(600)).run(Duration::from_secs(6)).await;
}

#[test]
fn a_guided_sweep_does_the_same_runs_from_checkpoints() {
    assert_guided_runs_repeat("sites");
}

#[test]
fn a_sweep_that_branches_by_time_does_the_same_runs_from_checkpoints() {
    assert_guided_runs_repeat("all");
}

fn assert_guided_runs_repeat(guide: &str) {
    let settings = [("SIM_GUIDED", guide), ("SIM_SEEDS", "40")];
    let fresh = sweep(passing, "attacked", &[&settings[..], &[("SIM_CHECKPOINTS", "0")]].concat());
    // The check makes every checkpoint that it can, and does each run again from the start.
    let mut checked = sweep(passing, "attacked", &[&settings[..], &[("SIM_CHECK", "1")]].concat());
    assert!(checked.starts < 80, "no run has gone on from a checkpoint");
    checked.runs = checked.runs.into_iter().step_by(2).collect();
    assert_eq!((fresh.starts, &fresh.runs), (40, &checked.runs));
}

#[test]
fn shrinking_gives_the_same_case_from_checkpoints() {
    let shrink = |setting| {
        let swept = sweep(failing, "attacked", &[("SIM_SEEDS", "100"), ("FAILS", ""), setting]);
        let path = lines_after(&swept.output, "SIM_CASE=")[0].split(' ').next().unwrap();
        (std::fs::read_to_string(path).unwrap(), swept)
    };
    let ((wanted, _), (case, checked)) =
        (shrink(("SIM_CHECKPOINTS", "0")), shrink(("SIM_CHECK", "1")));
    assert_eq!(case, wanted);
    assert!(checked.starts + 3 < checked.runs.len(), "few runs went on from a checkpoint");
    assert!(checked.runs.chunk_by(PartialEq::eq).all(|same| same.len() % 2 == 0));
}

/// A set-up after which, or in which, `MISHAP` happens.
#[sim::test(isolated)]
#[ignore = "another test runs it"]
async fn mishap() {
    let (diary, mishap) = (Diary::new(), std::env::var("MISHAP").unwrap());
    let host = Network::new().host("host");
    let folder = (mishap == "folder").then(|| {
        tempfile::Builder::new().prefix(&std::process::id().to_string()).tempdir().unwrap()
    });
    if mishap == "chaos" {
        let chaos = Chaos::new([host.clone()]).mean_gap(Duration::from_secs(100));
        sim::spawn(async move { chaos.run(Duration::from_secs(1_000)).await });
    }
    let _sealable = (mishap == "seals").then(|| unsafe {
        libc::memfd_create(c"".as_ptr(), libc::MFD_ALLOW_SEALING | libc::MFD_CLOEXEC)
    });
    if mishap == "mkdtemp" {
        let mut name = *b"/tmp/checkpoint-XXXXXX\0";
        assert_eq!(unsafe { libc::remove(libc::mkdtemp(name.as_mut_ptr().cast())) }, 0);
    }
    let _pipe = (mishap == "pipe").then(std::io::pipe);
    let _sleeper = host.spawn(async { Command::new("sleep").arg("100").status().await });
    sleep(ms(1)).await;
    sim::search::end_setup();
    let _check = on_drop(|| assert!(folder.iter().all(|it| it.path().is_dir())));
    match (&*mishap, sim::rand::seed()) {
        ("abort", 3) => std::process::abort(),
        ("exit", 3) => std::process::exit(0),
        ("hang", 3) => {
            sim::process::set_watchdog(ms(200));
            host.spawn(run(|| (0..u64::MAX).for_each(|it| _ = std::hint::black_box(it))))
                .await
                .unwrap()
        }
        ("twice", _) => sim::search::end_setup(),
        (_, seed) => diary.note(seed),
    }
}

#[test]
fn a_set_up_that_a_checkpoint_cannot_hold_is_run_again_with_a_note() {
    for (mishap, reason) in ["folder", "mkdtemp", "pipe", "seals"].into_iter().zip([
        "a real file",
        "a real file",
        "descriptor",
        "descriptor",
    ]) {
        let swept = sweep(passing, "mishap", &[("MISHAP", mishap), ("SIM_SEEDS", "3")]);
        let notes = lines_after(&swept.output, "note: each seed runs the set-up again, because ");
        assert!(notes.len() == 1 && notes[0].contains(reason), "{}", swept.output);
        assert_eq!((swept.runs.len(), swept.starts), (3, 3));
    }
}

#[test]
fn a_branch_that_is_lost_fails_its_own_seed_and_no_other() {
    for (mishap, message) in
        [("abort", "aborted"), ("exit", "ended early"), ("hang", "without a call")]
    {
        let settings = [("MISHAP", mishap), ("SIM_SEEDS", "8"), ("SIM_SHRINK", "off")];
        let swept = sweep(failing, "mishap", &settings);
        assert_contains(&swept.output, message);
        assert_contains(&swept.output, "seed 3 is the lowest of 8 that fails");
    }
}

#[sim::test(seeds = 2)]
#[ignore = "another test runs it"]
async fn unreached() {
    if sim::rand::seed() > 0 {
        sim::search::end_setup();
    }
}

#[sim::test]
#[ignore = "another test runs it"]
async fn unseen() {
    hidden_end();
}

fn hidden_end() {
    sim::search::end_setup();
}

#[test]
fn a_mark_that_is_missed_hidden_repeated_or_under_chaos_fails_the_run() {
    assert_contains(sweep(failing, "mishap", &[("MISHAP", "chaos")]).output, "chaos is running");
    assert_contains(
        failing("checkpoints::unreached", &[]),
        "without calling sim::search::end_setup",
    );
    assert_contains(failing("checkpoints::unseen", &[]), "in the body of the test");
    assert_contains(sweep(failing, "mishap", &[("MISHAP", "twice")]).output, "only one set-up");
}
