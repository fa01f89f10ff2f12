//! A host's variables, and splitting its commands into words.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;

use super::item::Item;
use super::mistake::{Mistake, Result, look_alike, nearest};

/// The most bytes in a value or a command, once its variables have been replaced.
const LONGEST: usize = 100_000;

/// Messages show this many characters of a command.
const SHOWN: usize = 50;

/// A command, ready to start.
pub struct Program {
    /// The program and its arguments. There is at least one word.
    pub words: Vec<String>,
    /// The start of the command as the file has it, on one line.
    label: String,
    /// Where the command is in the file.
    pub(super) span: Range<usize>,
}

impl fmt::Display for Program {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "`{}`", self.label)
    }
}

/// The environment of one host.
#[derive(Default)]
pub struct Variables(pub BTreeMap<String, String>);

/// If `text` begins with `NAME` or `{NAME}`, returns the name and the rest of the text.
fn reference(text: &str) -> Option<(&str, &str)> {
    let (name, rest) = match text.strip_prefix('{') {
        Some(inside) => inside.split_once('}')?,
        None => text.split_at(
            text.find(|it: char| !it.is_ascii_alphanumeric() && it != '_').unwrap_or(text.len()),
        ),
    };
    is_variable(name).then_some((name, rest))
}

/// Whether a shell would take `name` for the name of a variable.
pub fn is_variable(name: &str) -> bool {
    name.starts_with(|it: char| !it.is_ascii_digit())
        && name.chars().all(|it| it.is_ascii_alphanumeric() || it == '_')
}

fn needs_shell(item: &Item<'_>, what: &str) -> Mistake {
    item.mistake(format!("no shell runs this command, so `{what}` would be passed on as it is"))
        .hint("to have a shell, write sh -c '...'; to pass it on, put it in single quotes")
}

impl Variables {
    pub fn set(&mut self, name: impl Into<String>, value: impl ToString) {
        self.0.insert(name.into(), value.to_string());
    }

    fn unknown(&self, item: &Item<'_>, name: &str) -> Mistake {
        let hint = match nearest(name, &Vec::from_iter(self.0.keys().map(String::as_str))) {
            Some(meant) => format!("did you mean `{meant}`?"),
            None => {
                "add it to `env`: nothing comes from the real environment, except by --set".into()
            }
        };
        item.mistake(format!("there is no variable `{name}`")).hint(hint)
    }

    /// Returns a value that is not a command, with its variables replaced.
    pub fn expand(&self, item: &Item<'_>) -> Result<String> {
        let (text, mut expanded) = (item.scalar()?, String::new());
        let mut rest = text.as_str();
        while let Some((before, after)) = rest.split_once('$') {
            let value;
            (value, rest) = match reference(after) {
                Some((name, rest)) => {
                    (self.0.get(name).ok_or_else(|| self.unknown(item, name))?.as_str(), rest)
                }
                None => ("$", after.strip_prefix('$').unwrap_or(after)),
            };
            expanded.extend([before, value]);
            check_length(item, &expanded)?;
        }
        Ok(expanded + rest)
    }

    /// Splits a command into words, after replacing its variables.
    pub fn program(&self, item: &Item<'_>) -> Result<Program> {
        let text = item.text()?;
        let words = shlex::split(&self.substitute(item, text)?).ok_or_else(|| {
            item.mistake("this command has a quote that is never closed, or ends with a backslash")
        })?;
        let first = words.first().ok_or_else(|| item.mistake("this command is empty"))?;
        if first.split_once('=').is_some_and(|(name, _)| is_variable(name)) {
            return Err(item
                .mistake(format!("`{first}` is not a program"))
                .hint("put variables in the host's `env`"));
        }
        Ok(Program { words, label: label(text), span: item.span() })
    }

    /// Replaces the variables of a command with their values, quoted as their places need. It also refuses what only
    /// a shell could do.
    fn substitute(&self, item: &Item<'_>, text: &str) -> Result<String> {
        let (mut rest, mut result, mut quote) = (text, String::new(), None);
        let mut has_words = false;
        while let Some(character) = rest.chars().next() {
            let follows_space =
                result.strip_suffix(char::is_whitespace).is_some_and(|it| !it.ends_with('\\'));
            let begins_word = quote.is_none() && (result.is_empty() || follows_space);
            let mut length = character.len_utf8();
            has_words |= !character.is_whitespace() && character != '#';
            match (character, quote) {
                (_, Some(open)) if character == open => quote = None,
                (_, Some('\'')) => {}
                ('\'' | '"', None) => quote = Some(character),
                // shlex would make an empty word of a line's continuation between two spaces.
                ('\\', _) if let Some(next_line) = rest.strip_prefix("\\\n") => {
                    rest = next_line;
                    continue;
                }
                ('\\', _) => length += rest[1..].chars().next().map_or(0, char::len_utf8),
                ('#', _) if begins_word => length = rest.find('\n').unwrap_or(rest.len()),
                ('\n', None) if has_words && looks_like_a_command(rest) => {
                    let line = rest.trim_start().lines().next().unwrap_or_default();
                    let problem = format!(
                        "no shell runs this command, so the line `{}` would be more arguments of it",
                        label(line)
                    );
                    return Err(item.mistake(problem).hint(
                        "for several commands, write a list or sh -ec '...'; for one, end the line before with a backslash",
                    ));
                }
                ('|' | '&' | ';' | '<' | '>', None) => return Err(needs_shell(item, &rest[..1])),
                (_, None) if let Some(hint) = look_alike(character) => {
                    return Err(item
                        .mistake(format!("this command has {character:?} outside quotes"))
                        .hint(hint));
                }
                ('$', None) if rest.starts_with("$(") => return Err(needs_shell(item, "$(")),
                ('$', _) if let Some((name, after)) = reference(&rest[1..]) => {
                    match self.0.get(name) {
                        Some(value) => {
                            result += &escaped(value, quote.is_some());
                            check_length(item, &result)?;
                            rest = after;
                            continue;
                        }
                        None if quote.is_none() => return Err(self.unknown(item, name)),
                        // In `sh -c "..."`, it may be a variable of that shell.
                        None => {}
                    }
                }
                _ => {}
            }
            result += &rest[..length];
            rest = &rest[length..];
        }
        Ok(result)
    }
}

/// Whether `lines` may begin with a command of their own, and not with an option, a quoted argument or a comment.
fn looks_like_a_command(lines: &str) -> bool {
    lines.trim_start().starts_with(|it| !"-'\"#".contains(it))
}

/// Returns the start of a command, on one line.
fn label(text: &str) -> String {
    let mut label = Vec::from_iter(text.split_whitespace()).join(" ");
    let mut end = label.char_indices().nth(SHOWN).map_or(label.len(), |(end, _)| end);
    // A failure's cause leaves out what is in square brackets, so an open one would hide the rest of the message.
    let mut open = Vec::new();
    for (place, bracket) in label[..end].match_indices(['[', ']']) {
        if bracket == "[" { open.push(place) } else { _ = open.pop() }
    }
    end = open.first().copied().unwrap_or(end);
    if end < label.len() {
        label.replace_range(end.., "...");
    }
    label
}

/// Escapes the value of a variable. Outside quotes its spaces still separate words, as in a shell.
fn escaped(value: &str, is_quoted: bool) -> String {
    let is_special = |it: char| "\\\"$`".contains(it) || (!is_quoted && "'#".contains(it));
    value.chars().flat_map(|it| is_special(it).then_some('\\').into_iter().chain([it])).collect()
}

fn check_length(item: &Item<'_>, text: &str) -> Result<()> {
    match text.len() {
        ..=LONGEST => Ok(()),
        _ => Err(item
            .mistake(format!("with its variables replaced, this has more than {LONGEST} bytes"))),
    }
}
