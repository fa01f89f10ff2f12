//! Reading one value of the file as a type, or saying why it is not of that type.

use std::ops::{Range, RangeInclusive};
use std::time::Duration;

use regex_lite::Regex;
use toml::Spanned;
use toml::de::DeValue;

use super::keys::Keys;
use super::mistake::{Mistake, Result, suggestion};
use crate::duration;

/// Units, in lower case, and their factors. A longer unit comes before one that it ends with.
pub type Units = [(&'static str, f64)];

const BYTES: &Units = &[
    ("kib", 1024.0),
    ("mib", 1_048_576.0),
    ("gib", 1_073_741_824.0),
    ("kb", 1e3),
    ("mb", 1e6),
    ("gb", 1e9),
    ("b", 1.0),
];

/// A value, with the key that it was found under.
#[derive(Clone)]
pub struct Item<'a> {
    /// The keys that lead to the value.
    path: Vec<&'a str>,
    key_span: Range<usize>,
    value: &'a Spanned<DeValue<'a>>,
}

/// A table whose keys are all valid.
pub struct Table<'a> {
    item: Item<'a>,
    entries: Vec<Item<'a>>,
}

impl<'a> Item<'a> {
    pub fn root(value: &'a Spanned<DeValue<'a>>) -> Self {
        Self { path: Vec::new(), key_span: 0..0, value }
    }

    pub fn key(&self) -> &'a str {
        self.path.last().copied().unwrap_or_default()
    }

    /// Returns where the value is in the file.
    pub fn span(&self) -> Range<usize> {
        self.value.span()
    }

    /// Returns a mistake in the value.
    pub fn mistake(&self, problem: impl Into<String>) -> Mistake {
        Mistake::new(self.span(), problem)
    }

    /// Returns a mistake in the key.
    pub fn mistake_in_key(&self, problem: impl Into<String>) -> Mistake {
        Mistake::new(self.key_span.clone(), problem)
    }

    /// Returns the mistake of a value that is not what its key takes.
    pub fn expected(&self, what: &str) -> Mistake {
        self.mistake(format!("`{}` must be {what}", self.key()))
    }

    pub fn is_table(&self) -> bool {
        self.value.get_ref().is_table()
    }

    pub fn as_text(&self) -> Option<&'a str> {
        self.value.get_ref().as_str()
    }

    pub fn as_integer(&self) -> Option<u64> {
        let integer = self.value.get_ref().as_integer()?;
        u64::from_str_radix(integer.as_str(), integer.radix()).ok()
    }

    /// Refuses a key that cannot be the name of `what`, such as "a host".
    pub fn check_name(&self, what: &str) -> Result<()> {
        let (name, is_allowed) =
            (self.key(), |it: char| it.is_ascii_alphanumeric() || "-_".contains(it));
        if name.starts_with(|it: char| it.is_ascii_alphabetic())
            && name.len() <= 60
            && name.chars().all(is_allowed)
        {
            return Ok(());
        }
        let hint = "use up to 60 letters, digits, `-` and `_`, and begin with a letter";
        Err(self.mistake_in_key(format!("{name:?} cannot be the name of {what}")).hint(hint))
    }

    /// Returns the entries of a table whose keys are the user's own.
    pub fn entries(&self) -> Result<Vec<Self>> {
        let table = self.value.get_ref().as_table().ok_or_else(|| self.expected("a table"))?;
        let entries = table.iter().map(|(key, value)| Self {
            path: [&self.path[..], &[key.get_ref()]].concat(),
            key_span: key.span(),
            value,
        });
        Ok(entries.collect())
    }

    /// Returns a table that has only these keys.
    pub fn table(&self, keys: &Keys) -> Result<Table<'a>> {
        let table = Table { item: self.clone(), entries: self.entries()? };
        match table.entries.iter().find(|it| !keys.has(it.key())) {
            Some(entry) => {
                let problem = format!("unknown key `{}`{}", entry.key(), table.place());
                Err(entry.mistake_in_key(problem).hint(keys.hint(entry.key())))
            }
            None => Ok(table),
        }
    }

    /// Returns the items of a list. Any other value stands for a list of one item.
    pub fn items(&self) -> Vec<Self> {
        match self.value.get_ref().as_array() {
            Some(array) => array.iter().map(|value| Self { value, ..self.clone() }).collect(),
            None => vec![self.clone()],
        }
    }

    pub fn text(&self) -> Result<&'a str> {
        match self.as_text() {
            Some(text) if text.contains('\0') => {
                Err(self.expected("text without a null character"))
            }
            Some(text) => Ok(text),
            None => Err(self.expected("text in quotes")),
        }
    }

    /// Returns text, a number or a boolean as text.
    pub fn scalar(&self) -> Result<String> {
        match self.value.get_ref() {
            DeValue::Integer(integer) => Ok(integer.to_string()),
            DeValue::Float(float) => Ok(float.as_str().into()),
            DeValue::Boolean(boolean) => Ok(boolean.to_string()),
            _ => self.text().map(String::from),
        }
    }

    pub fn boolean(&self) -> Result<bool> {
        self.value.get_ref().as_bool().ok_or_else(|| self.expected("true or false, without quotes"))
    }

    pub fn integer(&self, range: RangeInclusive<u64>) -> Result<u64> {
        self.as_integer().filter(|it| range.contains(it)).ok_or_else(|| {
            let end =
                if *range.end() == u64::MAX { "up".into() } else { format!("to {}", range.end()) };
            let quotes = if self.as_text().is_some() { ", without quotes" } else { "" };
            self.expected(&format!("a whole number from {} {end}{quotes}", range.start()))
        })
    }

    pub fn time(&self) -> Result<Duration> {
        self.time_by(duration::parse)
    }

    pub fn time_above_zero(&self) -> Result<Duration> {
        self.time_by(duration::above_zero)
    }

    fn time_by(
        &self,
        parse: fn(&str) -> std::result::Result<Duration, String>,
    ) -> Result<Duration> {
        parse(&self.scalar().unwrap_or_default()).map_err(|hint| self.expected("a time").hint(hint))
    }

    /// Returns a number, which may be text that ends in one of `units`.
    pub fn quantity(&self, units: &Units) -> Option<f64> {
        let text = self.scalar().ok()?.trim().to_lowercase();
        let unit =
            units.iter().find_map(|&(unit, factor)| Some((text.strip_suffix(unit)?, factor)));
        let (number, factor) = unit.unwrap_or((&text, 1.0));
        let number =
            self.as_integer().map(|it| it as f64).or_else(|| number.trim().parse().ok())?;
        Some(number * factor).filter(|it| it.is_finite())
    }

    pub fn size(&self) -> Result<u64> {
        let bytes = self.quantity(BYTES).filter(|&it| it >= 1.0).map(|it| it as u64);
        bytes.ok_or_else(|| {
            self.expected("a number of bytes above zero, or a size such as \"64MiB\"")
        })
    }

    pub fn probability(&self) -> Result<f64> {
        let chance = self.quantity(&[("%", 0.01)]).filter(|it| (0.0..=1.0).contains(it));
        chance.ok_or_else(|| self.expected("a probability from 0 to 1, or a share such as \"1%\""))
    }

    pub fn pattern(&self) -> Result<Regex> {
        let pattern = Regex::new(self.text()?);
        pattern.map_err(|error| self.mistake(format!("this is not a regular expression: {error}")))
    }

    /// Returns the value that goes with the word that the text is.
    pub fn choice<T: Copy>(&self, choices: &[(&str, T)]) -> Result<T> {
        let word = self.scalar()?;
        let found = choices.iter().find(|(name, _)| *name == word).map(|&(_, value)| value);
        found.ok_or_else(|| {
            let names = Vec::from_iter(choices.iter().map(|&(name, _)| name));
            self.mistake(format!("`{}` cannot be {word:?}", self.key()))
                .hint(suggestion(&word, &names))
        })
    }
}

impl<'a> Table<'a> {
    pub fn item(&self) -> &Item<'a> {
        &self.item
    }

    pub fn get(&self, key: &str) -> Option<&Item<'a>> {
        self.entries.iter().find(|it| it.key() == key)
    }

    /// Reads the value of `key`, if the table has it.
    pub fn read<T>(
        &self,
        key: &str,
        read: impl FnOnce(&Item<'a>) -> Result<T>,
    ) -> Result<Option<T>> {
        self.get(key).map(read).transpose()
    }

    /// Reads each item of the list at `key`. A missing key stands for an empty list.
    pub fn list<T>(&self, key: &str, read: impl FnMut(&Item<'a>) -> Result<T>) -> Result<Vec<T>> {
        self.get(key).map(Item::items).unwrap_or_default().iter().map(read).collect()
    }

    pub fn require(&self, key: &str, hint: &str) -> Result<Item<'a>> {
        let missing =
            || self.item.mistake(format!("`{key}` is missing{}", self.place())).hint(hint);
        self.get(key).cloned().ok_or_else(missing)
    }

    fn place(&self) -> String {
        if self.item.path.is_empty() {
            String::new()
        } else {
            format!(" in [{}]", self.item.path.join("."))
        }
    }
}
