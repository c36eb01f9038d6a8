// SPDX-License-Identifier: GPL-2.0

//! The module's options as command-line flags. The module checks their values, not this tool.

use std::ffi::{CStr, OsStr};

use clap::{
    builder::{PossibleValue, StringValueParser, TypedValueParser},
    Arg, ArgMatches, Args, Command, Error, FromArgMatches,
};
use v6blk_options::{Name, Scope, Value};

/// An option that a device has.
#[derive(Clone, Copy, PartialEq)]
pub struct Flag(pub Name);

impl Flag {
    pub fn all() -> impl Iterator<Item = Self> {
        let all = Name::ALL.iter().copied().map(Self);
        all.filter(|flag| flag.0.spec().scope != Scope::ModuleOnly)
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

/// `name=value`, quoted so that the value cannot be taken for more options.
pub fn word(name: &str, value: &[u8]) -> anyhow::Result<Vec<u8>> {
    anyhow::ensure!(
        !value.iter().any(|byte| b"\"\n".contains(byte)),
        "{name}={}: a value cannot contain a double quote or a line break\n  \
         Rename such a file, or name a symbolic link to it.",
        crate::text::printable(&String::from_utf8_lossy(value))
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

    #[test]
    fn a_value_cannot_smuggle_in_another_option() {
        assert_eq!(word("size", b"1M").unwrap(), b"size=1M");
        assert_eq!(word("size", b"1M id=3").unwrap(), b"size=\"1M id=3\"");
        assert!(word("backing", b"/a\" readonly=\"0").is_err());
    }
}
