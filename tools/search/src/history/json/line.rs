//! The fields of one line of a history.

use std::fmt;
use std::sync::Arc;

use serde_json::{Map, Value};

use crate::json_line::excerpt;

/// The only version of the format so far.
const VERSION: i64 = 1;

const FIELDS: [&str; 6] = ["type", "process", "f", "key", "value", "version"];
const IGNORED: [&str; 4] = ["error", "index", "node", "time"];

/// A process, a key, or a value that is stored.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Scalar {
    Number(i64),
    Text(Arc<str>),
}

impl fmt::Debug for Scalar {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number(number) => number.fmt(f),
            Self::Text(text) => excerpt(text).fmt(f),
        }
    }
}

impl Scalar {
    /// `what` names the value in an error.
    pub fn parse(what: &str, value: &Value) -> Result<Self, String> {
        match value {
            Value::String(text) => Ok(Self::Text(text.as_str().into())),
            _ => whole_number(value)
                .map(Self::Number)
                .ok_or_else(|| expected(what, "a string, or a whole number of 64 bits", value)),
        }
    }

    /// Like `parse`, but `null` is `None`.
    pub fn parse_optional(what: &str, value: &Value) -> Result<Option<Self>, String> {
        (!value.is_null()).then(|| Self::parse(what, value)).transpose()
    }
}

/// Returns a number that is whole. Some languages write 7 as `7.0`, which is exact only below 2^53.
pub fn whole_number(value: &Value) -> Option<i64> {
    let is_exact = |it: &f64| it.fract() == 0.0 && it.abs() < (1u64 << 53) as f64;
    value.as_i64().or_else(|| value.as_f64().filter(is_exact).map(|it| it as i64))
}

/// Returns the problem of a value that has the wrong form.
pub fn expected(what: &str, form: &str, found: &Value) -> String {
    format!("{what} must be {form}, but it is {}", excerpt(&found.to_string()))
}

/// Who has written a line.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Client {
    pub host: Option<Arc<str>>,
    pub process: Option<Scalar>,
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.process {
            Some(process) => write!(f, "process {process:?}"),
            None => f.write_str("the host's only process"),
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Invoke,
    Ok,
    Fail,
    Info,
}

pub struct Line {
    pub kind: Kind,
    pub process: Option<Scalar>,
    /// The field `f`.
    pub operation: Option<Scalar>,
    pub key: Option<Scalar>,
    /// This is `None` if the field is missing, which is not the same as `null`.
    pub value: Option<Value>,
}

impl Line {
    pub fn parse(mut fields: Map<String, Value>) -> Result<Self, String> {
        if let Some(version) = fields.get("version").filter(|it| whole_number(it) != Some(VERSION))
        {
            let form = format!("{VERSION}, which is the latest that this release reads");
            return Err(expected("`version`", &form, version));
        }
        let is_known = |name: &str| FIELDS.contains(&name) || IGNORED.contains(&name);
        if let Some(name) = fields.keys().find(|name| !is_known(name)) {
            let (name, known) = (excerpt(name), FIELDS.join(", "));
            return Err(format!("there is no field {name:?}: the fields are {known}"));
        }
        let kind = fields.get("type").ok_or("`type` is missing")?;
        let kind = match kind.as_str() {
            Some("invoke") => Kind::Invoke,
            Some("ok") => Kind::Ok,
            Some("fail") => Kind::Fail,
            Some("info") => Kind::Info,
            _ => return Err(expected("`type`", r#""invoke", "ok", "fail" or "info""#, kind)),
        };
        let scalar = |name: &str, what: &str| {
            Scalar::parse_optional(what, fields.get(name).unwrap_or(&Value::Null))
        };
        let (process, operation, key) =
            (scalar("process", "`process`")?, scalar("f", "`f`")?, scalar("key", "`key`")?);
        Ok(Self { kind, process, operation, key, value: fields.remove("value") })
    }

    /// Returns `f`, or an empty string if it is not a string.
    pub fn name(&self) -> &str {
        if let Some(Scalar::Text(name)) = &self.operation { name } else { "" }
    }

    /// Returns `value`, which must be there.
    pub fn required(&self) -> Result<&Value, String> {
        self.value.as_ref().ok_or_else(|| "`value` is missing".into())
    }

    /// Returns `value`, unless it is missing or `null`.
    pub fn optional(&self) -> Option<&Value> {
        self.value.as_ref().filter(|it| !it.is_null())
    }
}
