//! What makes two failures the same.

use twinclock_executor::seam::warnings::Warning;

/// A short description of a failure, by which failures are grouped and shrunk.
#[derive(Clone, Debug)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Cause {
    /// The words of the failure's first line that stay the same from run to run.
    outline: String,
    /// The file and line of the panic, if the failure is one.
    site: Option<String>,
    /// The first line of this failure, and its site.
    pub summary: String,
}

/// A summary has at most this many characters of the failure's first line.
const LONGEST: usize = 200;

/// Returns the words of a line, except those that contain a digit or are inside square brackets. Times,
/// counts, ids and the numbers of hosts differ from run to run.
fn outline(line: &str) -> String {
    let mut depth = 0usize;
    let outside_lists = line.chars().filter(|&it| {
        depth = if it == '[' { depth + 1 } else { depth.saturating_sub(usize::from(it == ']')) };
        depth == 0
    });
    let text = String::from_iter(outside_lists);
    let words = text.split(|it: char| !it.is_alphanumeric());
    Vec::from_iter(words.filter(|it| !it.is_empty() && !it.contains(char::is_numeric))).join(" ")
}

fn first_line(text: &str) -> String {
    text.lines().next().unwrap_or_default().chars().take(LONGEST).collect()
}

impl Cause {
    /// Returns the cause of a failure of which only the text is known.
    pub fn of_text(text: &str) -> Self {
        let summary = first_line(text);
        Self { outline: outline(&summary), site: None, summary }
    }

    /// Returns the cause of a warning, or of the failure that `strict` makes of it.
    pub fn of_warning(warning: &Warning) -> Self {
        Self::of_text(&warning.text).at(warning.site.clone())
    }

    /// Returns the cause of a broken property. Its whole first line counts, since a label may contain a number.
    pub(crate) fn of_property(problem: &str) -> Self {
        Self { outline: first_line(problem), site: None, summary: first_line(problem) }
    }

    /// Adds the site of a panic, if that is known.
    pub(crate) fn at(self, site: Option<String>) -> Self {
        let Some(site) = site else { return self };
        Self { summary: format!("{} ({site})", self.summary), site: Some(site), ..self }
    }

    /// Returns text that is equal for two causes exactly if they [are the same](Self::is_same_as).
    pub fn key(&self) -> String {
        match &self.site {
            Some(site) => format!("{}\n{site}", self.outline),
            None => self.outline.clone(),
        }
    }

    /// Whether two failures count as the same: they have the same site, and their first lines differ only in
    /// numbers and lists.
    pub fn is_same_as(&self, other: &Self) -> bool {
        self.outline == other.outline && self.site == other.site
    }
}
