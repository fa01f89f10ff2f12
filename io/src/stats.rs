//! How well a live run keeps time.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// Each power of two is split into `1 << PRECISION` buckets.
const PRECISION: u32 = 5;
const BUCKETS: usize = (u64::BITS as usize - PRECISION as usize + 1) << PRECISION;

/// The measures of a live run, from [`Control::stats`](crate::Control::stats). All are in wall
/// time, and all stay zero on the virtual clock.
#[derive(Clone, Debug, Default)]
pub struct Stats {
    pub(crate) timeliness: Histogram,
    pub(crate) responsiveness: Histogram,
    pub(crate) lag: Duration,
    pub(crate) overruns: u64,
    pub(crate) spinning: Duration,
}

impl Stats {
    /// How late each paced event ran. Under run-ahead pacing, those are the emulated ones.
    pub fn timeliness(&self) -> &Histogram {
        &self.timeliness
    }

    /// The time from each input's arrival until a task took it. An inlet's item arrives when it is
    /// sent, and a socket's data when the runtime reads it from the kernel.
    pub fn responsiveness(&self) -> &Histogram {
        &self.responsiveness
    }

    /// How late the latest event ran.
    pub fn lag(&self) -> Duration {
        self.lag
    }

    /// How many instants were already due when the work before them was done.
    pub fn overruns(&self) -> u64 {
        self.overruns
    }

    /// The time spent spinning before deadlines.
    pub fn spinning(&self) -> Duration {
        self.spinning
    }
}

impl fmt::Display for Stats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "timeliness:     {}", self.timeliness)?;
        writeln!(f, "responsiveness: {}", self.responsiveness)?;
        let Self { lag, overruns, spinning, .. } = self;
        write!(f, "lag {lag:.1?}, {overruns} overruns, {spinning:.1?} spent spinning")
    }
}

/// Durations, counted in 15 KiB however many there are. Quantiles are at most 1/32 too high.
#[derive(Clone)]
pub struct Histogram {
    buckets: Box<[u64]>,
    count: u64,
    total: u128,
    max: u64,
}

fn bucket_of(nanos: u64) -> usize {
    let shift = (nanos | 1).ilog2().saturating_sub(PRECISION);
    ((shift as usize) << PRECISION) + (nanos >> shift) as usize
}

fn top_of(bucket: usize) -> u64 {
    let shift = (bucket >> PRECISION).saturating_sub(1);
    let leading = (bucket - (shift << PRECISION)) as u64;
    (leading << shift) | ((1 << shift) - 1)
}

fn nanos(duration: Duration) -> u64 {
    duration.as_nanos().try_into().unwrap_or(u64::MAX)
}

impl Histogram {
    pub(crate) fn record(&mut self, duration: Duration) {
        let nanos = nanos(duration);
        self.buckets[bucket_of(nanos)] += 1;
        self.count += 1;
        self.total += u128::from(nanos);
        self.max = self.max.max(nanos);
    }

    /// How many durations there are.
    pub fn count(&self) -> u64 {
        self.count
    }

    /// Their mean, or zero if there are none.
    pub fn mean(&self) -> Duration {
        Duration::from_nanos((self.total / u128::from(self.count.max(1))) as u64)
    }

    /// The longest, or zero if there are none.
    pub fn max(&self) -> Duration {
        Duration::from_nanos(self.max)
    }

    /// The duration that this share of them do not exceed, or zero if there are none.
    ///
    /// # Panics
    ///
    /// Unless `share` is from 0 to 1.
    #[track_caller]
    pub fn quantile(&self, share: f64) -> Duration {
        assert!((0.0..=1.0).contains(&share), "a quantile is from 0 to 1, and {share} is not");
        let (rank, mut seen) = ((share * self.count as f64).ceil() as u64, 0);
        let found = self.buckets().find(|&(_, count)| {
            seen += count;
            seen >= rank
        });
        found.unwrap_or_default().0
    }

    /// The share that are known to be at most `limit`, or 1 if there are none.
    pub fn share_within(&self, limit: Duration) -> f64 {
        let over: u64 = self.buckets().filter(|it| it.0 > limit).map(|it| it.1).sum();
        1.0 - over as f64 / self.count.max(1) as f64
    }

    /// The buckets that are not empty, shortest first: each one's upper end, and its count.
    pub fn buckets(&self) -> impl Iterator<Item = (Duration, u64)> {
        let used = self.buckets.iter().enumerate().filter(|(_, count)| **count > 0);
        used.map(|(bucket, &count)| (Duration::from_nanos(top_of(bucket).min(self.max)), count))
    }
}

impl Default for Histogram {
    fn default() -> Self {
        Self { buckets: vec![0; BUCKETS].into(), count: 0, total: 0, max: 0 }
    }
}

impl fmt::Display for Histogram {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (median, p99, max) = (self.quantile(0.5), self.quantile(0.99), self.max());
        write!(f, "median {median:.1?}, p99 {p99:.1?}, max {max:.1?}, of {}", self.count)
    }
}

impl fmt::Debug for Histogram {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Histogram({self})")
    }
}

/// The measures as a journal has them.
pub(crate) struct SavedStats(pub Stats);

/// The buckets that are not empty, each with its count; the total; and the longest.
type SavedHistogram = (Vec<(usize, u64)>, u128, u64);

impl Serialize for SavedStats {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Stats { timeliness, responsiveness, lag, overruns, spinning } = &self.0;
        let save = |it: &Histogram| -> SavedHistogram {
            (
                it.buckets.iter().copied().enumerate().filter(|it| it.1 > 0).collect(),
                it.total,
                it.max,
            )
        };
        (save(timeliness), save(responsiveness), lag, overruns, spinning).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for SavedStats {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (timeliness, responsiveness, lag, overruns, spinning) =
            Deserialize::deserialize(deserializer)?;
        let load = |(buckets, total, max): SavedHistogram| {
            let mut histogram = Histogram { total, max, ..Histogram::default() };
            for (bucket, count) in buckets {
                histogram.count = histogram.count.checked_add(count)?;
                *histogram.buckets.get_mut(bucket)? += count;
            }
            Some(histogram)
        };
        let both = load(timeliness).zip(load(responsiveness));
        let (timeliness, responsiveness) =
            both.ok_or(serde::de::Error::custom("a bad histogram"))?;
        Ok(Self(Stats { timeliness, responsiveness, lag, overruns, spinning }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantiles_are_at_most_a_thirty_second_above_those_of_the_sorted_values() {
        let values: Vec<u64> =
            (0..1_000).map(|n| 1.045_f64.powi(n) as u64).chain([u64::MAX]).collect();
        let mut histogram = Histogram::default();
        values.iter().for_each(|&value| histogram.record(Duration::from_nanos(value)));
        for (rank, &exact) in values.iter().enumerate() {
            let share = (rank as f64 + 0.5) / values.len() as f64;
            let found = nanos(histogram.quantile(share));
            assert!(found >= exact && found - exact <= exact / 32, "{found} for {exact}");
            assert!(histogram.share_within(Duration::from_nanos(found)) >= share);
        }
    }
}
