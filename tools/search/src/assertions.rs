//! The assertions that programs make through Antithesis's SDKs, as sites.
//!
//! An SDK writes a line when an assertion is first true, and when it is first false. It may also write a *catalogue*:
//! a line for each assertion of the program, in which `hit` is false.

use serde_json::Value;
use twinclock_executor::seam::bridge::in_runtime;
use twinclock_executor::seam::errors::{MakeError, MakeKind};
use twinclock_executor::seam::tasks::Group;
use twinclock_executor::{Error, ErrorKind};

use crate::json_line::{cut, excerpt, invalid, object, printable};
use crate::record::Declared;
use crate::site_kind::SiteKind;
use crate::trial::Trial;

/// A label is cut after this many characters, and so are the details in a failure's message.
const LONGEST_LABEL: usize = 1_000;
const LONGEST_DETAILS: usize = 4_000;

/// Counts a line that one of Antithesis's SDKs has written as a hit of a site, or as its declaration.
///
/// An SDK writes such lines to the file that `ANTITHESIS_SDK_LOCAL_OUTPUT` names. Pass this function to
/// `sim::process::receive_lines`, to make that file. Lines that are not assertions are ignored.
///
/// ```
/// # #[sim::main(clock = "virtual")] async fn main() {
/// let line = br#"{"antithesis_assert": {"assert_type": "always", "message": "it balances",
///     "hit": true, "must_hit": true, "condition": false, "details": {"sum": 3}}}"#;
/// let error = sim::search::record_assertion(line).unwrap_err();
/// assert!(error.to_string().contains(r#"always "it balances" is false"#));
/// # }
/// ```
///
/// # Errors
///
/// If an `always` is false, or an `unreachable` is reached. Also if the line is not valid, or the run's programs have
/// more than 10,000 different assertions.
pub fn record_assertion(line: &[u8]) -> Result<(), Error> {
    let record = || {
        let problem =
            match Assertion::parse(line).and_then(|it| it.map(Assertion::count).transpose()) {
                Ok(Some(Some(broken))) => broken,
                Ok(_) => return Ok(()),
                Err(problem) => invalid("a line of assertions is not valid", &problem, line),
            };
        let host = in_runtime(|| Group::of_host("an assertion").name()).flatten();
        let problem = problem + &host.map(|it| format!("\n  on {it}")).unwrap_or_default();
        Err(Error::here(ErrorKind::property(problem)))
    };
    in_runtime(record).unwrap_or_else(record)
}

struct Assertion {
    site: Declared,
    is_hit: bool,
    is_true: bool,
    /// Whether it is an `unreachable`, which counts as an `always` that is false.
    is_forbidden: bool,
    details: Option<String>,
}

impl Assertion {
    fn parse(line: &[u8]) -> Result<Option<Self>, String> {
        let fields = object(line)?.and_then(|mut it| it.remove("antithesis_assert"));
        let Some(fields) = fields else { return Ok(None) };
        let text = |name| fields[name].as_str().ok_or_else(|| format!("`{name}` must be a string"));
        let flag =
            |name| fields[name].as_bool().ok_or_else(|| format!("`{name}` must be true or false"));
        let (is_hit, must_be_hit) = (flag("hit")?, flag("must_hit")?);
        let (kind, is_true, is_forbidden) = match text("assert_type")? {
            "always" => (SiteKind::Always, is_hit && flag("condition")?, false),
            "sometimes" => (SiteKind::Sometimes, is_hit && flag("condition")?, false),
            "reachability" if must_be_hit => (SiteKind::Reachable, true, false),
            "reachability" => (SiteKind::Always, false, true),
            other => {
                let known = "always, sometimes or reachability";
                return Err(format!(
                    "`assert_type` must be {known}, but it is {:?}",
                    excerpt(other)
                ));
            }
        };
        let location = &fields["location"];
        let place = location["file"].as_str().filter(|it| !it.is_empty()).map(|file| {
            let line = location["begin_line"].as_u64().map(|it| format!(":{it}"));
            printable(&excerpt(file)) + &line.unwrap_or_default()
        });
        let label = cut(text("message")?, LONGEST_LABEL);
        let is_empty = |it: &Value| it.is_null() || it.as_object().is_some_and(|it| it.is_empty());
        let details = Some(&fields["details"]).filter(|it| !is_empty(it));
        let details = details.map(|it| cut(&it.to_string(), LONGEST_DETAILS));
        let site = Declared { kind, label, place, must_be_hit };
        Ok(Some(Self { site, is_hit, is_true, is_forbidden, details }))
    }

    /// Tells the run's trial about the assertion. Returns the failure's message if the assertion is broken.
    fn count(self) -> Result<Option<String>, String> {
        let Self { site, is_hit, is_true, is_forbidden, details } = self;
        if let Some(trial) = Trial::find().filter(|_| is_hit || !is_forbidden) {
            trial.declare(&site)?;
            if is_hit {
                trial.hit(site.kind, site.label.clone().into(), is_true);
            }
        }
        if !is_hit || is_true || site.kind != SiteKind::Always {
            return Ok(None);
        }
        let (name, verb) =
            if is_forbidden { ("unreachable", "reached") } else { ("always", "false") };
        let details = details.map(|it| format!("\n  {it}")).unwrap_or_default();
        Ok(Some(format!("{name} {:?} is {verb}{}{details}", site.label, site.in_brackets())))
    }
}
