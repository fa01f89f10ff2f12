//! The simulator's thread goes on in the OS processes of executables. Nothing but speed may show that.

use std::os::unix::process::CommandExt;
use std::process::Stdio;

use futures::{AsyncReadExt, AsyncWriteExt};
use sim::process::{Child, Command};

use crate::common::{assert_contains, ms, run_ignored};
use crate::harness::seeds;

const PAGE: usize = 4096;

/// A `cat`. After an exchange with it, the calling task runs in its OS process.
struct Echo(Child);

impl Echo {
    fn new() -> Self {
        Self(Command::new("cat").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap())
    }

    async fn exchange(&mut self) {
        let mut answer = [0];
        self.0.stdin.as_mut().unwrap().write_all(b"x").await.unwrap();
        self.0.stdout.as_mut().unwrap().read_exact(&mut answer).await.unwrap();
        assert_eq!(&answer, b"x");
    }
}

/// A mapping, with the byte that each of its pages must begin with.
struct Block(*mut u8, Vec<u8>);

impl Block {
    fn map(at: *mut u8, pages: usize, flags: i32) -> *mut u8 {
        let flags = flags
            | libc::MAP_ANONYMOUS
            | if flags & libc::MAP_SHARED == 0 { libc::MAP_PRIVATE } else { 0 };
        let start = unsafe { libc::mmap(at.cast(), pages * PAGE, 3, flags, -1, 0) };
        assert_ne!(start, libc::MAP_FAILED);
        start.cast()
    }

    fn new(pages: usize, flags: i32) -> Self {
        Self(Self::map(std::ptr::null_mut(), pages, flags), vec![0; pages])
    }

    fn change(&mut self, random: &mut fastrand::Rng) {
        let (pages, page) = (self.1.len(), random.usize(..self.1.len()));
        let at = self.0.wrapping_add(page * PAGE);
        match random.u8(..8) {
            0 => {
                self.1[page] = unsafe { libc::madvise(at.cast(), PAGE, libc::MADV_DONTNEED) as u8 }
            }
            1 => {
                Self::map(self.0, pages, libc::MAP_FIXED);
                self.1.fill(0);
            }
            2 => {
                self.1.resize(random.usize(1..9), 0);
                self.0 = unsafe {
                    libc::mremap(
                        self.0.cast(),
                        pages * PAGE,
                        self.1.len() * PAGE,
                        libc::MREMAP_MAYMOVE,
                    )
                }
                .cast();
            }
            // A stack is not shared, so using it sends the thread home.
            3 => *self = Self::new(pages, if random.bool() { libc::MAP_STACK } else { 0 }),
            _ => {
                self.1[page] = random.u8(1..);
                unsafe { at.write_volatile(self.1[page]) };
            }
        }
    }

    fn check(&self) {
        let found =
            (0..self.1.len()).map(|page| unsafe { self.0.add(page * PAGE).read_volatile() });
        assert_eq!(Vec::from_iter(found), self.1);
    }
}

impl Drop for Block {
    fn drop(&mut self) {
        assert_eq!(unsafe { libc::munmap(self.0.cast(), self.1.len() * PAGE) }, 0);
    }
}

/// Forks, and has the child overwrite its copy of `block`.
fn fork_and_scribble(block: &Block) {
    let (mut command, address) = (std::process::Command::new("true"), block.0 as usize);
    let scribble = move || {
        unsafe { (address as *mut u8).write_volatile(0xff) };
        Ok(())
    };
    assert!(unsafe { command.pre_exec(scribble) }.status().unwrap().success());
}

#[sim::test(isolated, strict)]
async fn the_models_memory_is_the_same_in_every_os_process_and_after_a_fork() {
    let mut blocks = [(); 4].map(|()| Block::new(4, 0));
    blocks.iter_mut().for_each(|block| block.change(&mut fastrand::Rng::with_seed(4)));
    let (mut echoes, mut heap, steps) = ([Echo::new(), Echo::new()], Vec::new(), seeds(600));
    for step in steps.clone() {
        let mut random = fastrand::Rng::with_seed(step);
        echoes[random.usize(..2)].exchange().await;
        blocks.iter().for_each(Block::check);
        blocks[random.usize(..4)].change(&mut random);
        heap.push((step as u8, vec![step as u8; 1 << random.u8(..20)]));
        if heap.len() > 20 {
            let (byte, mut bytes) = heap.swap_remove(random.usize(..20));
            bytes.resize(2 * bytes.len(), byte);
            assert_eq!([bytes[0], bytes[bytes.len() / 3], bytes[bytes.len() - 1]], [byte; 3]);
        }
        if step == steps.end * 2 / 3 {
            fork_and_scribble(&blocks[0]);
        }
    }
}

#[sim::test(isolated)]
async fn other_threads_allocate_and_fork_while_the_thread_is_away() {
    let (stop, stopped) = std::sync::mpsc::channel::<()>();
    // This thread is already busy when the memory is shared.
    let worker = std::thread::spawn(move || {
        let (mut lists, mut sum) = (vec![Vec::new(); 16], 0);
        for step in (0..50_000_000usize).take_while(|_| stopped.try_recv().is_err()) {
            lists[step % 16].push(step as u8);
            sum += 1;
        }
        assert_eq!(lists.iter().map(Vec::len).sum::<usize>(), sum);
    });
    let mut echo = Echo::new();
    echo.exchange().await;
    let _ = stop.send(());
    worker.join().unwrap();

    let list = sim::task::spawn_blocking(|| vec![7; 1 << 20]).await.unwrap();
    echo.exchange().await;
    assert_eq!(sim::process::run(move || [list, vec![8; 1 << 20]]).await.map(|it| it[99]), [7, 8]);
    let forker = std::thread::spawn(|| {
        let block = Block::new(1, 0);
        fork_and_scribble(&block);
        block.check();
    });
    for _ in (0..1_000_000).take_while(|_| !forker.is_finished()) {
        echo.exchange().await;
    }
    forker.join().unwrap();
    echo.exchange().await;
}

fn context_switches() -> i64 {
    let mut usage = unsafe { std::mem::zeroed() };
    unsafe { libc::getrusage(libc::RUSAGE_THREAD, &mut usage) };
    usage.ru_nvcsw + usage.ru_nivcsw
}

#[sim::test(isolated, strict)]
#[ignore = "other tests run it"]
async fn model() {
    let mut echo = Echo::new();
    echo.exchange().await;
    if std::env::var_os("STUCK").is_some() {
        sim::process::set_watchdog(ms(100));
        while std::hint::black_box(true) {}
    }
    let before = context_switches();
    for _ in 0..500 {
        echo.exchange().await;
    }
    println!("\nat home: {}", context_switches() - before >= 1000);
    let script =
        "echo result $$ $(date +%N) $(head -c 8 /dev/urandom | od -x) $(cksum </proc/self/maps)";
    crate::command::shell(script).status().await.unwrap();
}

#[test]
fn travel_saves_the_switches_of_calls_and_changes_no_result() {
    let results = [("0", "at home: true"), ("1", "at home: false")].map(|(travels, place)| {
        let (has_passed, output) = run_ignored("travel::model", &[("SIM_TRAVEL", travels)]);
        assert!(has_passed, "{output}");
        assert_contains(&output, place);
        output.lines().find(|line| line.starts_with("result ")).unwrap().to_owned()
    });
    assert_eq!(results[0], results[1]);
}

#[test]
fn a_task_that_is_stuck_away_from_home_is_reported_with_its_backtrace() {
    let (has_passed, output) = run_ignored("travel::model", &[("STUCK", "1"), ("SIM_SHRINK", "0")]);
    assert!(!has_passed, "{output}");
    assert_contains(&output, "without an await that lets others run");
    assert_contains(&output, "travel::model");
}

#[test]
fn strace_shows_each_call_and_its_result() {
    let (has_passed, output) = run_ignored("travel::model", &[("SIM_STRACE", "1")]);
    assert!(has_passed, "{output}");
    for part in [
        "[0s localhost 1000] openat(-100, \"/etc/ld.so.cache\", ",
        "] write(1, \"x\", 1, ",
        " = ENOENT\n",
        ") ...\n",
    ] {
        assert_contains(&output, part);
    }
}
