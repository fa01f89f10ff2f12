//! The work that every contender does. Each is a program that takes a workload's name and sizes,
//! and prints numbers. `ns3.cc` and `simpy_models.py` do the same in their languages.

pub mod lateness;
pub mod portable;

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

const MILLISECOND: u64 = 1_000_000;

/// The M/M/c queue, with mean times in seconds. Its servers are busy 90% of the time.
pub mod mmc {
    /// How many servers there are.
    pub const SERVERS: usize = 4;
    /// The mean time between arrivals.
    pub const GAP: f64 = 1.0;
    /// The mean time that a service takes.
    pub const SERVICE: f64 = 3.6;
}

/// A generator that is the same for every contender, and too cheap to matter.
pub struct XorShift(pub u64);

impl XorShift {
    /// The generator with this number.
    pub fn new(stream: u64) -> Self {
        Self((stream + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15))
    }

    /// A number from zero to just under `bound`.
    #[inline]
    pub fn below(&mut self, bound: u64) -> u64 {
        self.0 ^= self.0 << 13;
        self.0 ^= self.0 >> 7;
        self.0 ^= self.0 << 17;
        ((u128::from(self.0) * u128::from(bound)) >> 64) as u64
    }
}

/// The shapes that a hold's delays can have. A command line gives the position.
pub const SHAPES: [&str; 5] = ["milliseconds", "nanoseconds", "bursty", "bimodal", "all equal"];

static SHAPE: AtomicU64 = AtomicU64::new(0);
static EVENTS: AtomicU64 = AtomicU64::new(0);
static DONE: AtomicU64 = AtomicU64::new(0);
static START: OnceLock<Duration> = OnceLock::new();

/// The command line's workload and its sizes.
pub fn arguments() -> (String, Vec<u64>) {
    let mut arguments = std::env::args().skip(1).filter(|argument| !argument.starts_with("--"));
    (arguments.next().unwrap(), arguments.map(|size| size.parse().unwrap()).collect())
}

/// Sets up `hold TASKS EVENTS SHAPE`, and gives each task's generator.
pub fn hold() -> impl Iterator<Item = XorShift> {
    let sizes = arguments().1;
    EVENTS.store(sizes[1], Relaxed);
    SHAPE.store(sizes[2], Relaxed);
    (0..sizes[0]).map(XorShift::new)
}

/// A task's next delay, in nanoseconds.
#[inline]
pub fn nanos(rng: &mut XorShift) -> u64 {
    match SHAPE.load(Relaxed) {
        0 => (1 + rng.below(2_000)) * MILLISECOND,
        1 => 1 + rng.below(2_000 * MILLISECOND),
        2 if rng.below(5) == 0 => 1_000 * MILLISECOND,
        2 => 1 + rng.below(1_000),
        3 if rng.below(10) == 0 => 10_000 * MILLISECOND + rng.below(1_000 * MILLISECOND),
        3 => 1 + rng.below(MILLISECOND),
        _ => MILLISECOND,
    }
}

/// A task's next delay.
#[inline]
pub fn delay(rng: &mut XorShift) -> Duration {
    Duration::from_nanos(nanos(rng))
}

/// Counts the end of a sleep. The first starts the stopwatch. The last ends the process, which
/// prints the events, the simulated nanoseconds, the nanoseconds an event and its peak megabytes.
#[inline]
pub fn event(now: impl FnOnce() -> Duration) {
    // Every contender runs on one thread, so this need not be one atomic step.
    let done = DONE.load(Relaxed) + 1;
    DONE.store(done, Relaxed);
    if done == 1 || done == EVENTS.load(Relaxed) {
        first_or_last(done, now());
    }
}

#[cold]
fn first_or_last(done: u64, now: Duration) {
    // Not std's clock, which madsim replaces with the simulated one.
    let wall = Duration::try_from(clock_gettime(ClockId::Monotonic)).unwrap();
    let each = (wall - *START.get_or_init(|| wall)).as_nanos() as f64 / done as f64;
    if done > 1 {
        println!("{done} {} {each} {}", now.as_nanos(), memory("VmHWM:") / 1e6);
        std::process::exit(0);
    }
}

/// The bytes on one line of this process's status, such as `VmRSS:`.
pub fn memory(label: &str) -> f64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix(label)).unwrap();
    1024.0 * line.trim_end_matches("kB").trim().parse::<f64>().unwrap()
}
