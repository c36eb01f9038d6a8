// SPDX-License-Identifier: GPL-2.0

//! The module's options as command-line flags. The module checks their values, not this tool.

use std::{
    ffi::{CStr, OsStr},
    path::{Path, PathBuf},
};

use anyhow::{bail, ensure};
use clap::{
    builder::{PossibleValue, StringValueParser, TypedValueParser},
    Arg, ArgMatches, Args, Command, Error, FromArgMatches,
};
use v6blk_options::{Name, Scope, Value};

use crate::text;

/// An option that a device has.
#[derive(Clone, Copy, PartialEq)]
pub struct Flag(pub Name);

impl Flag {
    pub fn all() -> impl Iterator<Item = Self> {
        let all = Name::ALL.iter().copied().map(Self);
        all.filter(|flag| flag.0.spec().scope != Scope::ModuleOnly)
    }

    /// The option with this name or sysfs file, in either case and with `-` for `_`.
    pub fn named(name: &str) -> Option<Self> {
        let name = name.to_lowercase().replace('-', "_");
        Self::all().find(|flag| flag.name() == name || flag.file() == name)
    }

    pub fn name(self) -> &'static str {
        self.0.word().to_str().unwrap_or_default()
    }

    pub fn value(self) -> Value {
        self.0.spec().value
    }

    /// Its path below `cache/`.
    pub fn file(self) -> String {
        match self.0.spec().scope {
            Scope::Bdflush => format!("bdflush/{}", self.name()),
            _ => self.name().into(),
        }
    }

    fn arg(self) -> Arg {
        let name = self.name();
        let arg = Arg::new(name)
            .long(name.replace('_', "-"))
            .help(self.0.spec().help)
            .allow_negative_numbers(true);
        let arg = arg.aliases(name.contains('_').then_some(name));
        match self.value() {
            Value::Path => arg.value_name("PATH"),
            Value::Size => arg.value_name("SIZE"),
            Value::Number => arg.value_name("N"),
            Value::Device => arg.value_name("DEVICE"),
            Value::Word(words) => arg.value_name("WORD").value_parser(Suggest(words)),
            Value::Switch => arg
                .value_name("on|off")
                .num_args(0..=1)
                .default_missing_value("1"),
        }
    }
}

/// Offers words to the help and the completions, but lets any through.
#[derive(Clone)]
struct Suggest(fn(usize) -> Option<&'static CStr>);

impl TypedValueParser for Suggest {
    type Value = String;

    fn parse_ref(&self, cmd: &Command, arg: Option<&Arg>, value: &OsStr) -> Result<String, Error> {
        StringValueParser::new().parse_ref(cmd, arg, value)
    }

    fn possible_values(&self) -> Option<Box<dyn Iterator<Item = PossibleValue> + '_>> {
        let words = (0..).map_while(|index| self.0(index)?.to_str().ok());
        Some(Box::new(words.map(PossibleValue::new)))
    }
}

pub type Setting = (Flag, String);

/// Reads `NAME=VALUE`, or the name of a switch alone, as v6blk.conf has them.
pub fn setting(word: &str) -> Option<Setting> {
    match word.split_once('=') {
        Some((name, value)) => {
            let unquoted = value
                .strip_prefix('"')
                .and_then(|rest| rest.strip_suffix('"'));
            Some((Flag::named(name)?, unquoted.unwrap_or(value).into()))
        }
        None => Flag::named(word)
            .filter(|flag| matches!(flag.value(), Value::Switch))
            .map(|flag| (flag, "1".into())),
    }
}

/// The setting that an argument is. The name of a file is none, whatever it looks like.
pub fn setting_unless_file(argument: &Path) -> Option<Setting> {
    setting(argument.to_str()?).filter(|_| argument.symlink_metadata().is_err())
}

/// Fails if an argument is neither a file nor a setting, but seems to be meant as a setting.
fn check_path(argument: &Path) -> anyhow::Result<()> {
    let word = argument.to_string_lossy();
    let (name, value) = word
        .split_once('=')
        .map_or((&*word, None), |(name, value)| (name, Some(value)));
    let is_name = name
        .bytes()
        .all(|byte| byte.is_ascii_alphabetic() || b"_-".contains(&byte));
    let shown = text::printable(&word);
    match (name, value) {
        _ if argument.symlink_metadata().is_ok() => Ok(()),
        ("warm", Some(_)) | ("initramfs" | "_netdev", None) => {
            bail!("{shown}: only a line of v6blk.conf takes this\n  Leave it out, or use `v6blkctl up`.")
        }
        (_, Some(_)) if is_name => {
            let names: Vec<_> = Flag::all().map(Flag::name).collect();
            bail!(
                "{shown}: there is no such option or file\n  The options are {}.",
                names.join(", ")
            )
        }
        _ => Ok(()),
    }
}

/// `name=value`, quoted so that the value cannot be taken for more options.
pub fn word(name: &str, value: &[u8]) -> anyhow::Result<Vec<u8>> {
    ensure!(
        !value.iter().any(|byte| b"\"\n".contains(byte)),
        "{name}={}: a value cannot contain a double quote or a line break\n  \
         Rename such a file, or name a symbolic link to it.",
        text::printable(&String::from_utf8_lossy(value))
    );
    let bare = value.iter().all(|&byte| byte > b' ');
    let quote: &[u8] = if bare { b"" } else { b"\"" };
    Ok([name.as_bytes(), b"=", quote, value, quote].concat())
}

/// The options that were given, of those for a new device or for a `LIVE` one.
pub struct Options<const LIVE: bool>(pub Vec<Setting>);

impl<const LIVE: bool> Options<LIVE> {
    pub fn flags() -> impl Iterator<Item = Flag> {
        Flag::all().filter(|flag| match flag.0.spec().scope {
            // `create` has an argument of its own for this.
            _ if flag.0 == Name::Backing => LIVE,
            Scope::Live | Scope::Bdflush => true,
            _ => !LIVE,
        })
    }
}

impl Options<false> {
    /// Takes the settings among `arguments`, and returns the one path that may be left.
    pub fn absorb(&mut self, arguments: &[PathBuf]) -> anyhow::Result<Option<PathBuf>> {
        let mut paths = Vec::new();
        for argument in arguments {
            match setting_unless_file(argument) {
                Some(setting) => self.0.push(setting),
                None => paths.push(check_path(argument).map(|()| argument)?),
            }
        }
        // The order of the table, which is also that of the flags.
        self.0.sort_by_key(|(flag, _)| flag.0 as usize);
        if let Some(pair) = self.0.windows(2).find(|pair| pair[0].0 == pair[1].0) {
            bail!("{} is given twice", pair[0].0.name());
        }
        if let [first, second, ..] = paths[..] {
            bail!("{first:?} and {second:?} are both taken for paths\n  Give one path, and write an option as NAME=VALUE.");
        }
        Ok(paths.pop().cloned())
    }
}

impl<const LIVE: bool> FromArgMatches for Options<LIVE> {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, Error> {
        let given = |flag: Flag| Some((flag, matches.get_one(flag.name()).cloned()?));
        Ok(Self(Self::flags().filter_map(given).collect()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), Error> {
        Self::from_arg_matches(matches).map(|options| *self = options)
    }
}

impl<const LIVE: bool> Args for Options<LIVE> {
    fn augment_args(command: Command) -> Command {
        command.args(Self::flags().map(Flag::arg))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn absorb(line: &str) -> anyhow::Result<(Option<PathBuf>, Vec<String>)> {
        let mut options = Options(vec![(Flag(Name::Policy), "lirs".into())]);
        let path = options.absorb(&line.split(' ').map(Into::into).collect::<Vec<_>>())?;
        let words = options
            .0
            .iter()
            .map(|(flag, value)| format!("{}={value}", flag.name()));
        Ok((path, words.collect()))
    }

    #[test]
    fn words_are_told_from_the_path() {
        let (path, words) = absorb("bdflush/age_ms=5 readonly ./size=1M Cache-Size=64M").unwrap();
        assert_eq!(path, Some("./size=1M".into()));
        assert_eq!(
            words,
            ["cache_size=64M", "policy=lirs", "readonly=1", "age_ms=5"]
        );
        for (line, cause) in [
            ("policy=lru", "policy is given twice"),
            ("cahce_size=1M", "no such option or file"),
            ("warm=/list", "only a line of v6blk.conf"),
            ("/a 64M", "both taken for paths"),
        ] {
            assert!(
                absorb(line).unwrap_err().to_string().contains(cause),
                "{line}"
            );
        }
    }

    #[test]
    fn a_value_cannot_smuggle_in_another_option() {
        assert_eq!(word("size", b"1M").unwrap(), b"size=1M");
        assert_eq!(word("size", b"1M id=3").unwrap(), b"size=\"1M id=3\"");
        assert!(word("backing", b"/a\" readonly=\"0").is_err());
    }
}
