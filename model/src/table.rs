//! Rows of named figures, for people, spreadsheets and programs.

use std::fmt;
use std::ops::Range;

use twinclock_support::json_string;

/// Named rows of figures. It prints in aligned columns, and exports as CSV and JSON.
///
/// Times are in seconds. A figure that does not exist is blank, or `null`.
#[derive(Clone, Debug)]
pub struct Table {
    pub(crate) columns: &'static [&'static str],
    pub(crate) rows: Vec<Row>,
}

#[derive(Clone, Debug)]
pub(crate) struct Row {
    pub name: String,
    pub kind: Kind,
    pub figures: Vec<f64>,
}

impl Row {
    fn unit(&self) -> &str {
        if self.kind == Kind::Seconds { "s" } else { "" }
    }
}

/// Figures of these sizes are written without an exponent.
pub(crate) const PLAIN_SIZES: Range<f64> = 1e-4..1e15;

/// A figure to four digits or so, and a whole number whole.
pub(crate) fn rounded(figure: f64) -> String {
    match figure.abs() {
        size if !size.is_finite() => String::new(),
        // Adding zero turns `-0.0` into `0.0`.
        size if size.fract() == 0.0 && size < PLAIN_SIZES.end => format!("{:.0}", figure + 0.0),
        size if !PLAIN_SIZES.contains(&size) => format!("{figure:.3e}"),
        size => format!("{figure:.*}", (3.0 - size.log10().floor()).max(0.0) as usize),
    }
}

impl Table {
    pub(crate) fn new(columns: &'static [&'static str]) -> Self {
        Self { columns, rows: Vec::new() }
    }

    pub(crate) fn push(&mut self, name: String, kind: Kind, figures: &[f64]) {
        self.rows.push(Row { name, kind, figures: figures.into() });
    }

    /// CSV with a header row and full precision. Names are quoted, and one that a spreadsheet would
    /// take for a formula gets a `'` in front.
    pub fn to_csv(&self) -> String {
        let mut csv = format!("name,unit,{}\r\n", self.columns.join(","));
        for row in &self.rows {
            let is_like_formula = row.name.trim_start().starts_with(['=', '+', '-', '@'])
                || row.name.starts_with(['\t', '\r']);
            let prefix = if is_like_formula { "'" } else { "" };
            csv += &format!("\"{prefix}{}\",{}", row.name.replace('"', "\"\""), row.unit());
            for figure in &row.figures {
                csv += &if figure.is_finite() { format!(",{figure}") } else { ",".into() };
            }
            csv += "\r\n";
        }
        csv
    }

    /// A JSON array with an object for each row: its `name`, its `unit` and its figures.
    pub fn to_json(&self) -> String {
        let object = |row: &Row| {
            let field = |(column, figure): (&&str, &f64)| match figure.is_finite() {
                true => format!(", \"{column}\": {figure}"),
                false => format!(", \"{column}\": null"),
            };
            let figures: String = self.columns.iter().zip(&row.figures).map(field).collect();
            format!(
                "\n  {{\"name\": {}, \"unit\": \"{}\"{figures}}}",
                json_string(&row.name),
                row.unit()
            )
        };
        format!("[{}\n]\n", self.rows.iter().map(object).collect::<Vec<_>>().join(","))
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // A name must not move the terminal's cursor.
        let visible =
            |it: char| if it.is_control() { it.escape_default().collect() } else { it.to_string() };
        let line = |row: &Row| {
            let name: String = row.name.chars().map(visible).collect();
            let name = if row.kind == Kind::Seconds { name + " (s)" } else { name };
            [name].into_iter().chain(row.figures.iter().copied().map(rounded)).collect()
        };
        let header =
            [""].iter().chain(self.columns).map(|column| column.replace('_', " ")).collect();
        let lines: Vec<Vec<String>> =
            [header].into_iter().chain(self.rows.iter().map(line)).collect();
        let width =
            |column: usize| lines.iter().map(|it| it[column].chars().count()).max().unwrap_or(0);
        let widths: Vec<_> = (0..=self.columns.len()).map(width).collect();
        for (number, cells) in lines.iter().enumerate() {
            let mut line = format!("{:1$}", cells[0], widths[0]);
            for (cell, &width) in cells.iter().zip(&widths).skip(1) {
                line += &format!("  {cell:>width$}");
            }
            write!(f, "{}{}", if number == 0 { "" } else { "\n" }, line.trim_end())?;
        }
        Ok(())
    }
}

/// What a measure's figures are.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Kind {
    Number,
    /// A number that is zero until it is set.
    Level,
    /// A utilisation, from 0 to 1.
    Share,
    Seconds,
}
