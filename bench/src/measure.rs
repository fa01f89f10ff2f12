//! What the benchmarks share.

use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime};

/// The value that this share of `values` is at or below.
pub fn quantile(values: &mut [f64], share: f64) -> f64 {
    values.sort_by(f64::total_cmp);
    values[((values.len() - 1) as f64 * share).round() as usize]
}

/// Runs each contender once a round, in turn, so that the machine's moods hit all alike.
pub fn interleave<C, T>(rounds: usize, contenders: &[C], run: impl Fn(&C) -> T) -> Vec<Vec<T>> {
    let mut results: Vec<Vec<T>> = contenders.iter().map(|_| Vec::new()).collect();
    for _ in 0..rounds {
        results.iter_mut().zip(contenders).for_each(|(results, it)| results.push(run(it)));
    }
    results
}

/// The share of one core that the whole process uses during `work`.
pub fn core_share<T>(work: impl FnOnce() -> T) -> (T, f64) {
    let used = || Duration::try_from(clock_gettime(ClockId::ProcessCPUTime)).unwrap();
    let (before, start) = (used(), Instant::now());
    let output = work();
    (output, (used() - before).div_duration_f64(start.elapsed()))
}

/// A generator that is the same for every contender, and too cheap to matter.
pub struct XorShift(u64);

impl XorShift {
    pub fn new(stream: u64) -> Self {
        Self((stream + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15))
    }

    #[inline]
    pub fn below(&mut self, bound: u64) -> u64 {
        self.0 ^= self.0 << 13;
        self.0 ^= self.0 >> 7;
        self.0 ^= self.0 << 17;
        ((u128::from(self.0) * u128::from(bound)) >> 64) as u64
    }
}

pub fn real_clock() -> sim::Builder {
    sim::Runtime::builder().clock(sim::Clock::Real)
}

/// Keeps the processor busy.
pub fn burn(length: Duration) {
    let start = Instant::now();
    while start.elapsed() < length {
        std::hint::spin_loop();
    }
}

/// The bytes of this process that are in memory now.
pub fn resident_bytes() -> f64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).unwrap();
    1024.0 * line.trim_end_matches("kB").trim().parse::<f64>().unwrap()
}

/// Runs one of `main`'s children in a fresh process, so that its memory is its own.
pub fn in_child(name: &str, size: u32) -> Vec<f64> {
    let mut command = std::process::Command::new(std::env::current_exe().unwrap());
    figures(command.args(["--child", name, &size.to_string()])).expect("the child failed")
}

/// The numbers that a program prints, or `None` if it cannot be run or fails.
pub fn figures(command: &mut std::process::Command) -> Option<Vec<f64>> {
    let output = command.output().ok().filter(|output| output.status.success())?;
    String::from_utf8_lossy(&output.stdout).split_whitespace().map(|it| it.parse().ok()).collect()
}
