// SPDX-License-Identifier: GPL-2.0

//! The module's options as command-line flags. The module checks their values, not this tool.

use std::ffi::OsStr;

use clap::{
    builder::{PossibleValue, StringValueParser, TypedValueParser},
    Arg, ArgMatches, Args, Command, Error, FromArgMatches,
};

#[derive(Clone, Copy, PartialEq)]
pub enum Value {
    Size,
    Number,
    Switch,
    Word(&'static [&'static str]),
    Device,
}

/// When an option can be given.
#[derive(Clone, Copy, PartialEq)]
enum Scope {
    Create,
    Both,
    Bdflush,
}

pub struct Spec {
    pub name: &'static str,
    pub value: Value,
    scope: Scope,
    help: &'static str,
}

const fn spec(name: &'static str, value: Value, scope: Scope, help: &'static str) -> Spec {
    Spec {
        name,
        value,
        scope,
        help,
    }
}

const MODES: &[&str] = &["writeback", "writebehind", "writethrough", "writearound"];

/// Every option but `backing`.
#[rustfmt::skip]
pub const SPECS: &[Spec] = {
    use {Scope::*, Value::*};
    &[
        spec("offset", Size, Create, "Where the region starts in the store (0)"),
        spec("size", Size, Create, "The region's length (256M for RAM, else the rest)"),
        spec("cache_size", Size, Both, "The cache, in bytes (32M)"),
        spec("nbuf", Number, Both, "The cache, in buffers; 4 at least"),
        spec("block_size", Size, Create, "Buffer size: 512, 1024, 2048, 4096 or 8192 (4096)"),
        spec("sector_size", Size, Create, "Sector size: 512 or 4096 (what the store needs)"),
        spec("mode", Word(MODES), Both, "What a write does (writeback)"),
        spec("readahead", Size, Both, "The largest read-ahead window; 0 is off (1M)"),
        spec("policy", Word(&["lru", "lirs"]), Both, "The replacement policy (lru)"),
        spec("bypass", Size, Both, "Longer sequential streams go around the cache; 0 is off (0)"),
        spec("direct", Word(&["auto", "on", "off"]), Create, "Direct I/O to a backing file (auto)"),
        spec("readonly", Switch, Create, "Refuse writes, and open the store read-only"),
        spec("advise", Switch, Both, "Estimate the hit ratio at other cache sizes"),
        spec("share", Device, Create, "Use the cache of that device"),
        spec("id", Number, Create, "The N of /dev/v6blkN (the lowest free)"),
        spec("interval_ms", Number, Bdflush, "The time between bdflush's wake-ups (5000)"),
        spec("age_ms", Number, Bdflush, "The age at which bdflush writes a dirty buffer (30000)"),
        spec("dirty_percent", Number, Bdflush, "The dirty share that wakes bdflush at once (40)"),
        spec("batch", Number, Bdflush, "How many buffers bdflush takes at a time (500)"),
    ]
};

impl Spec {
    /// Its path below `cache/`.
    pub fn file(&self) -> String {
        match self.scope {
            Scope::Bdflush => format!("bdflush/{}", self.name),
            _ => self.name.into(),
        }
    }

    fn arg(&self) -> Arg {
        let arg = Arg::new(self.name)
            .long(self.name.replace('_', "-"))
            .help(self.help)
            .allow_negative_numbers(true);
        let arg = arg.aliases(self.name.contains('_').then_some(self.name));
        match self.value {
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
struct Suggest(&'static [&'static str]);

impl TypedValueParser for Suggest {
    type Value = String;

    fn parse_ref(&self, cmd: &Command, arg: Option<&Arg>, value: &OsStr) -> Result<String, Error> {
        StringValueParser::new().parse_ref(cmd, arg, value)
    }

    fn possible_values(&self) -> Option<Box<dyn Iterator<Item = PossibleValue> + '_>> {
        Some(Box::new(self.0.iter().map(PossibleValue::new)))
    }
}

pub type Setting = (&'static Spec, String);

/// The options that were given, of those for a new device or for a `LIVE` one.
pub struct Options<const LIVE: bool>(pub Vec<Setting>);

impl<const LIVE: bool> Options<LIVE> {
    pub fn specs() -> impl Iterator<Item = &'static Spec> {
        let excluded = if LIVE { Scope::Create } else { Scope::Bdflush };
        SPECS.iter().filter(move |spec| spec.scope != excluded)
    }
}

impl<const LIVE: bool> FromArgMatches for Options<LIVE> {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, Error> {
        let given = |spec: &'static Spec| Some((spec, matches.get_one(spec.name).cloned()?));
        Ok(Self(Self::specs().filter_map(given).collect()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), Error> {
        Self::from_arg_matches(matches).map(|options| *self = options)
    }
}

impl<const LIVE: bool> Args for Options<LIVE> {
    fn augment_args(command: Command) -> Command {
        command.args(Self::specs().map(Spec::arg))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}
