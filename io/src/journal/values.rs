//! How values go into a journal: in postcard's encoding.

use std::cell::Cell;
use std::net::SocketAddr;
use std::time::{Duration, SystemTime};
use std::{fmt, io};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use twinclock_executor::Config;
use twinclock_executor::time::Instant;

/// Appends a value. The error is a clause.
pub fn save<T: Serialize + ?Sized>(value: &T, bytes: &mut Vec<u8>) -> Result<(), String> {
    let encode = std::panic::AssertUnwindSafe(|| postcard::to_io(value, bytes).map(drop));
    let encoded = std::panic::catch_unwind(encode).map_err(|_| "its `Serialize` panicked")?;
    encoded.map_err(|error| format!("it cannot be encoded: {error}"))
}

/// Like [`save`], for a type of the user's. To learn only in the replay that it cannot be read would
/// be too late.
pub(crate) fn save_checked<T: Serialize + DeserializeOwned>(
    value: &T,
    bytes: &mut Vec<u8>,
) -> Result<(), String> {
    let start = bytes.len();
    save(value, bytes)?;
    let reads_back = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
        load_whole::<T>(&bytes[start..]).is_some()
    }));
    reads_back.is_ok_and(|it| it).then_some(()).ok_or_else(|| {
        "it does not read back. The encoding does not describe itself, so `serde_json::Value`, \
         `untagged`, `flatten` and `skip_serializing_if` do not work"
            .into()
    })
}

/// Takes a value off the front.
pub fn load<T: DeserializeOwned>(bytes: &mut &[u8]) -> Option<T> {
    let (value, rest) = postcard::take_from_bytes(bytes).ok()?;
    *bytes = rest;
    Some(value)
}

/// A value that is all of `bytes`.
pub(crate) fn load_whole<T: DeserializeOwned>(mut bytes: &[u8]) -> Option<T> {
    load(&mut bytes).filter(|_| bytes.is_empty())
}

/// A socket's address, saved as text. Serde's own form leaves out an IPv6 address's scope.
#[derive(Clone, Copy, Debug)]
pub struct Address(pub SocketAddr);

impl Address {
    /// A busy socket has the same peer again and again, and to format an address is slow.
    fn with_text<R>(self, look: impl FnOnce(&str) -> R) -> R {
        thread_local!(static LAST: Cell<Option<(SocketAddr, String)>> = const { Cell::new(None) });
        let last = LAST.try_with(Cell::take).ok().flatten().filter(|last| last.0 == self.0);
        let last = last.unwrap_or_else(|| (self.0, self.0.to_string()));
        let result = look(&last.1);
        let _ = LAST.try_with(|cell| cell.set(Some(last)));
        result
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.with_text(|text| f.write_str(text))
    }
}

impl Serialize for Address {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.with_text(|text| serializer.serialize_str(text))
    }
}

impl<'de> Deserialize<'de> for Address {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map(Self).map_err(serde::de::Error::custom)
    }
}

/// An `io::Error`: the system's number for it if it has one, the name of its kind, and its text.
pub struct SavedError(Option<i32>, String, String);

impl From<&io::Error> for SavedError {
    fn from(error: &io::Error) -> Self {
        Self(error.raw_os_error(), format!("{:?}", error.kind()), error.to_string())
    }
}

impl From<SavedError> for io::Error {
    fn from(SavedError(number, kind, text): SavedError) -> Self {
        use io::ErrorKind::*;
        const KINDS: [io::ErrorKind; 20] = [
            AddrInUse,
            AddrNotAvailable,
            AlreadyExists,
            BrokenPipe,
            ConnectionAborted,
            ConnectionRefused,
            ConnectionReset,
            HostUnreachable,
            Interrupted,
            InvalidData,
            InvalidInput,
            NetworkDown,
            NetworkUnreachable,
            NotConnected,
            NotFound,
            OutOfMemory,
            PermissionDenied,
            TimedOut,
            Unsupported,
            WouldBlock,
        ];
        // On another system the number may mean something else.
        number.map(Self::from_raw_os_error).filter(|it| it.to_string() == text).unwrap_or_else(
            || {
                Self::new(
                    KINDS.into_iter().find(|it| format!("{it:?}") == kind).unwrap_or(Other),
                    text,
                )
            },
        )
    }
}

impl Serialize for SavedError {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        (self.0, &self.1, &self.2).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for SavedError {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Deserialize::deserialize(deserializer).map(|(number, kind, text)| Self(number, kind, text))
    }
}

impl fmt::Debug for SavedError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.2.fmt(f)
    }
}

/// The seed, the time limit, the livelock limit, and the time of day at time zero: whether that is
/// before 1970, and how far from it. Then the speed. A reader leaves aside whatever follows.
type Settings = (u64, Instant, Option<u64>, bool, Duration, f64);

pub(super) fn save_settings(
    config: &Config,
    speed: f64,
    bytes: &mut Vec<u8>,
) -> Result<(), String> {
    let start = config.start_time.duration_since(SystemTime::UNIX_EPOCH);
    let (is_early, distance) = (start.is_err(), start.unwrap_or_else(|early| early.duration()));
    save::<Settings>(
        &(config.seed, config.time_limit, config.livelock_limit, is_early, distance, speed),
        bytes,
    )
}

/// A journal's settings in place of those of `config`, but for limits that this has of its own.
pub(super) fn load_settings(mut bytes: &[u8], config: Config) -> Option<(Config, f64)> {
    let (seed, time_limit, livelock_limit, is_early, distance, speed): Settings = load(&mut bytes)?;
    // Further off, adding the clock's time to it might overflow.
    let distance = Some(distance).filter(|it| it.as_secs() < 1 << 40)?;
    let epoch = SystemTime::UNIX_EPOCH;
    let start_time =
        if is_early { epoch.checked_sub(distance) } else { epoch.checked_add(distance) }?;
    let time_limit = if config.time_limit == Instant::MAX { time_limit } else { config.time_limit };
    let livelock_limit = config.livelock_limit.or(livelock_limit);
    (speed > 0.0)
        .then_some((Config { seed, time_limit, livelock_limit, start_time, ..config }, speed))
}
