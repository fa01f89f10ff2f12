//! A report as JUnit's XML. It has a test case for each cause of failure, and one for the runs that have passed.

use super::text::in_full;
use super::{Report, counted};

/// Escapes text for an attribute or an element. XML cannot hold most control characters in any form.
fn escaped(text: &str) -> String {
    let escape = |character: char| match character {
        '&' => "&amp;".into(),
        '<' => "&lt;".into(),
        '>' => "&gt;".into(),
        '"' => "&quot;".into(),
        '\n' | '\t' => character.to_string(),
        '\0'..' ' | '\u{fffe}' | '\u{ffff}' => character.escape_default().to_string(),
        _ => character.to_string(),
    };
    text.chars().map(escape).collect()
}

pub fn document(report: &Report) -> String {
    let (file, seconds, mut cases) = (escaped(&report.file), report.seconds, Vec::new());
    if report.passed || report.runs > report.failed_runs {
        let warnings = report.warnings.iter().map(|it| format!("warning: {}", in_full(it)));
        let passed = counted(report.runs.saturating_sub(report.failed_runs), "run");
        let output = escaped(&format!("{passed} passed\n{}", String::from_iter(warnings)));
        cases.push(("sweep".into(), format!("<system-out>{output}</system-out>")));
    }
    for finding in &report.failures {
        let (summary, details) = (escaped(&finding.summary), escaped(&in_full(finding)));
        // The cause has no times or counts in it, so a CI server can follow one failure from build to build.
        cases.push((
            escaped(&finding.cause),
            format!("<failure message=\"{summary}\">{details}</failure>"),
        ));
    }
    let totals = format!(
        "tests=\"{}\" failures=\"{}\" errors=\"0\" time=\"{seconds:.3}\"",
        cases.len(),
        report.failures.len()
    );
    let share = seconds / cases.len().max(1) as f64;
    let cases = String::from_iter(cases.iter().map(|(name, inside)| {
        format!("    <testcase classname=\"{file}\" name=\"{name}\" time=\"{share:.3}\">\n      {inside}\n    </testcase>\n")
    }));
    format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites name=\"twinclock\" {totals}>\n  \
         <testsuite name=\"{file}\" {totals}>\n{cases}  </testsuite>\n</testsuites>\n"
    )
}
