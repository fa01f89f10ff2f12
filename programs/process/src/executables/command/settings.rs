//! Reading the settings of a std `Command` that have no getter, such as its `Stdio`s.
//!
//! std shows them only in the output of `{:#?}`. There each field begins a line with one level of indentation, and
//! no string has a raw line break. The tests here fail if a new version of std changes that.

use std::process::Command;
use std::str::FromStr;

/// The debug output of a std `Command`.
pub struct Settings(String);

impl Settings {
    pub fn of(command: &Command) -> Self {
        Self(format!("{command:#?}"))
    }

    /// Returns the lines inside the brackets of a field, without their indentation or final comma.
    pub fn field(&self, name: &str) -> impl Iterator<Item = &str> {
        let start = format!("    {name}: ");
        let inside = self.0.lines().skip_while(move |line| !line.starts_with(&start)).skip(1);
        inside.map_while(|line| {
            Some(line.strip_prefix("        ")?.trim_start().trim_end_matches(','))
        })
    }

    /// Returns the number in a field such as `uid`, if that has been set.
    pub fn number<T: FromStr>(&self, name: &str) -> Option<T> {
        self.field(name).next()?.parse().ok()
    }

    pub fn clears_environment(&self) -> bool {
        self.field("env").next() == Some("clear: true")
    }

    /// Returns the first argument, which is the program's name unless `arg0` has changed it.
    pub fn first_argument(&self) -> Option<Vec<u8>> {
        unescape(self.field("args").next()?.strip_prefix('"')?.strip_suffix('"')?)
    }
}

/// Returns the bytes of a C string from its debug output.
fn unescape(mut text: &str) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    while let Some((plain, escape)) = text.split_once('\\') {
        bytes.extend(plain.bytes());
        let (kind, rest) = escape.split_at_checked(1)?;
        text = rest;
        match kind {
            "x" => {
                let (digits, rest) = rest.split_at_checked(2)?;
                bytes.push(u8::from_str_radix(digits, 16).ok()?);
                text = rest;
            }
            "u" => {
                let (digits, rest) = rest.strip_prefix('{')?.split_once('}')?;
                bytes.extend(
                    char::from_u32(u32::from_str_radix(digits, 16).ok()?)?.to_string().bytes(),
                );
                text = rest;
            }
            "n" => bytes.push(b'\n'),
            "r" => bytes.push(b'\r'),
            "t" => bytes.push(b'\t'),
            _ => bytes.extend(kind.bytes()),
        }
    }
    bytes.extend(text.bytes());
    Some(bytes)
}

#[cfg(test)]
mod tests {
    use std::ffi::OsStr;
    use std::os::unix::ffi::OsStrExt;
    use std::os::unix::process::CommandExt;
    use std::process::Stdio;

    use super::*;

    #[test]
    fn std_shows_each_setting_whatever_the_strings_hold() {
        let name =
            [&Vec::from_iter(1..=255), "é\u{200b}\n    uid: Some(\n        9,".as_bytes()].concat();
        let mut command = Command::new("a");
        let plain = Settings::of(command.env("A", "clear: true").arg(OsStr::from_bytes(&name)));
        assert_eq!((plain.number::<u32>("uid"), plain.field("stdin").next()), (None, None));
        assert!(!plain.clears_environment());

        command.arg0(OsStr::from_bytes(&name)).uid(5).gid(6).process_group(7).env_clear();
        let set = Settings::of(
            command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::inherit()),
        );
        assert_eq!(["uid", "gid", "pgroup"].map(|it| set.number(it)), [5, 6, 7].map(Some));
        let streams = ["stdin", "stdout", "stderr"].map(|it| set.field(it).next());
        assert_eq!(streams, ["Null", "MakePipe", "Inherit"].map(Some));
        assert!(set.clears_environment());
        assert_eq!(set.first_argument(), Some(name));
    }
}
