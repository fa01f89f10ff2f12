//! A journal's first record: the settings that a replay must share with its run.

use std::time::{Duration, SystemTime};

use twinclock_executor::Config;
use twinclock_executor::time::Instant;

use super::values::{load, save};

/// A start time this far from 1970 is refused, since adding the clock's time to it might overflow.
const MAX_EPOCH_DISTANCE: Duration = Duration::from_secs(1 << 40);

/// The seed, the time limit, the livelock limit, and the time of day at time zero: whether that is
/// before 1970, and how far from it. Then the speed. A reader ignores whatever follows.
type Saved = (u64, Instant, Option<u64>, bool, Duration, f64);

pub(super) struct Settings {
    pub config: Config,
    pub speed: f64,
}

pub(super) fn save_settings(
    config: &Config,
    speed: f64,
    bytes: &mut Vec<u8>,
) -> Result<(), String> {
    let since_epoch = config.start_time.duration_since(SystemTime::UNIX_EPOCH);
    let is_before_epoch = since_epoch.is_err();
    let distance = since_epoch.unwrap_or_else(|before| before.duration());
    let saved: Saved =
        (config.seed, config.time_limit, config.livelock_limit, is_before_epoch, distance, speed);
    save(&saved, bytes)
}

/// A journal's settings in place of those of `config`. A limit that `config` sets itself stays.
pub(super) fn load_settings(mut bytes: &[u8], config: Config) -> Option<Settings> {
    let (seed, time_limit, livelock_limit, is_before_epoch, distance, speed): Saved =
        load(&mut bytes)?;
    let is_valid = distance < MAX_EPOCH_DISTANCE && speed > 0.0;
    if !is_valid {
        return None;
    }
    let start_time = if is_before_epoch {
        SystemTime::UNIX_EPOCH.checked_sub(distance)?
    } else {
        SystemTime::UNIX_EPOCH.checked_add(distance)?
    };
    let time_limit = if config.time_limit == Instant::MAX { time_limit } else { config.time_limit };
    let livelock_limit = config.livelock_limit.or(livelock_limit);
    let config = Config { seed, time_limit, livelock_limit, start_time, ..config };
    Some(Settings { config, speed })
}
