//! serde adapters for the fields whose own types cannot be serialised. An isolated run and its parent exchange
//! requests and records in this way.

/// An `Instant`, as nanoseconds. The public type has no serde support.
pub mod instant {
    use serde::{Deserialize, Deserializer, Serializer};
    use twinclock_executor::time::Instant;

    pub fn serialize<S: Serializer>(time: &Instant, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_u64(time.as_nanos())
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Instant, D::Error> {
        u64::deserialize(from).map(Instant::from_nanos)
    }
}

/// An optional `Instant`.
pub mod optional_instant {
    use serde::{Deserialize, Deserializer, Serialize, Serializer};
    use twinclock_executor::time::Instant;

    pub fn serialize<S: Serializer>(time: &Option<Instant>, to: S) -> Result<S::Ok, S::Error> {
        time.map(|it| it.as_nanos()).serialize(to)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Instant>, D::Error> {
        Ok(Option::deserialize(from)?.map(Instant::from_nanos))
    }
}

/// A list of texts, each with its `Instant`.
pub mod timeline {
    use serde::{Deserialize, Deserializer, Serializer};
    use twinclock_executor::time::Instant;

    pub fn serialize<S: Serializer>(
        entries: &[(Instant, String)],
        to: S,
    ) -> Result<S::Ok, S::Error> {
        to.collect_seq(entries.iter().map(|(time, text)| (time.as_nanos(), text)))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(
        from: D,
    ) -> Result<Vec<(Instant, String)>, D::Error> {
        let entries = Vec::<(u64, String)>::deserialize(from)?;
        Ok(entries.into_iter().map(|(nanos, text)| (Instant::from_nanos(nanos), text)).collect())
    }
}

/// An optional path, as an `OsString`. serde refuses a `PathBuf` that is not UTF-8.
pub mod path {
    use std::ffi::OsString;
    use std::path::{Path, PathBuf};

    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    pub fn serialize<S: Serializer>(path: &Option<PathBuf>, to: S) -> Result<S::Ok, S::Error> {
        path.as_deref().map(Path::as_os_str).serialize(to)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Option<PathBuf>, D::Error> {
        Ok(Option::<OsString>::deserialize(from)?.map(PathBuf::from))
    }
}

/// The warnings of a run. The executor has no serde support.
pub mod warnings {
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serialize, Serializer};
    use twinclock_executor::seam::warnings::{Kind, Noted, Warning};
    use twinclock_executor::time::Instant;

    type Fields = (usize, String, u64, String, Option<String>, u64);

    pub fn serialize<S: Serializer>(noted: &Noted, to: S) -> Result<S::Ok, S::Error> {
        let fields = |Warning { kind, host, time, text, site, count }| -> Fields {
            (kind as usize, host, time.as_nanos(), text, site, count)
        };
        (Vec::from_iter(noted.kept.iter().cloned().map(fields)), noted.unlisted).serialize(to)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Noted, D::Error> {
        let (kept, unlisted) = <(Vec<Fields>, u64)>::deserialize(from)?;
        let warning = |(kind, host, nanos, text, site, count): Fields| {
            let kind = *Kind::ALL.get(kind).ok_or_else(|| Error::custom("an unknown warning"))?;
            Ok(Warning { kind, host, time: Instant::from_nanos(nanos), text, site, count })
        };
        Ok(Noted { kept: kept.into_iter().map(warning).collect::<Result<_, _>>()?, unlisted })
    }
}
