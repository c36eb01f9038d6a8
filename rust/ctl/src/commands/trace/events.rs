// SPDX-License-Identifier: GPL-2.0

//! The lines of the module's tracepoints, and what they are in V6's words.

use std::{collections::BTreeMap, io};

use serde_json::{json, Value};

/// The tracepoints, without their `v6blk_`.
pub const NAMES: [&str; 9] = [
    "getblk",
    "wait",
    "evict",
    "breada",
    "bdwrite",
    "writeback",
    "iodone",
    "commit",
    "install",
];

/// The V6 routines that are printed under another name than their tracepoint's, with that name.
const ROUTINES: [(&str, &str); 6] = [
    ("bread", "getblk"),
    ("sleep", "wait"),
    ("notavail", "evict"),
    ("bawrite", "writeback"),
    ("bflush", "writeback"),
    ("bwrite", "writeback"),
];

/// All that can be asked for: a tracepoint, or only those of its events that one routine stands for.
pub fn words() -> impl Iterator<Item = &'static str> {
    NAMES
        .into_iter()
        .chain(ROUTINES.map(|(routine, _)| routine))
}

/// The tracepoints that have the events which `wanted` names.
pub fn tracepoints(wanted: &[String]) -> Vec<String> {
    let is_wanted = |word| has(wanted, word);
    let has_routine = |name| {
        ROUTINES
            .iter()
            .any(|&(routine, of)| of == name && is_wanted(routine))
    };
    let names = NAMES.into_iter();
    names
        .filter(|&name| is_wanted(name) || has_routine(name))
        .map(Into::into)
        .collect()
}

fn has(wanted: &[String], word: &str) -> bool {
    wanted.iter().any(|one| one.eq_ignore_ascii_case(word))
}

pub struct Event<'a> {
    pub seconds: f64,
    task: &'a str,
    name: &'a str,
    fields: BTreeMap<&'a str, &'a str>,
}

impl<'a> Event<'a> {
    /// Reads a line like `dd-71 [001] ..... 12.000345: v6blk_evict: dev=0 block=7`.
    pub fn parse(line: &'a str) -> Option<Self> {
        let (context, event) = line.rsplit_once(": v6blk_")?;
        let (name, fields) = event.split_once(':')?;
        let (task, _pid) = context.rsplit_once(" [")?.0.rsplit_once('-')?;
        let fields = fields.split_whitespace();
        Some(Self {
            seconds: context.rsplit_once(' ')?.1.parse().ok()?,
            task: task.trim_start(),
            name,
            fields: fields.filter_map(|field| field.split_once('=')).collect(),
        })
    }

    fn field(&self, name: &str) -> &str {
        self.fields.get(name).unwrap_or(&"?")
    }

    pub fn is_among(&self, wanted: &[String]) -> bool {
        has(wanted, self.name) || has(wanted, self.words().0)
    }

    /// The V6 routine that does this, and what it did.
    fn words(&self) -> (&'static str, String) {
        let block = self.field("block");
        let about = |what: &str| format!("block {block}: {what}");
        match self.name {
            "getblk" => {
                let routine = if self.field("op") == "read" {
                    "bread"
                } else {
                    "getblk"
                };
                let what = match self.field("result") {
                    "hit" => "hit, in core",
                    _ => "miss, not in core",
                };
                (routine, about(what))
            }
            "wait" if self.field("on") == "busy" => ("sleep", about("B_BUSY, so it is B_WANTED")),
            "wait" => ("sleep", about("nothing on bfreelist")),
            "evict" => ("notavail", about("loses its buffer")),
            "breada" => {
                let count = self.field("count");
                ("breada", about(&format!("reading {count} ahead")))
            }
            "bdwrite" => ("bdwrite", about("marked B_DELWRI")),
            "writeback" => {
                let (routine, why) = match self.field("cause") {
                    "evict" => ("bawrite", "getblk wants its buffer"),
                    "age" => ("bawrite", "bdflush finds it old"),
                    "pressure" => ("bawrite", "bdflush finds too many dirty"),
                    "flush" => ("bflush", "a flush asks for it"),
                    _ => ("bwrite", "the mode allows no delay"),
                };
                let age = self.field("age_ms");
                (routine, about(&format!("{why}, after {age} ms")))
            }
            "iodone" => ("iodone", self.transfer()),
            "commit" => {
                let (sequence, bytes) = (self.field("sequence"), self.field("bytes"));
                let what = format!("transaction {sequence}: {bytes} bytes to the log");
                ("commit", self.with_error(what))
            }
            "install" => {
                let (sequence, bytes) = (self.field("sequence"), self.field("bytes"));
                let what =
                    format!("transactions before {sequence}: frees {bytes} bytes of the log");
                ("install", self.with_error(what))
            }
            name => ("?", name.into()),
        }
    }

    fn transfer(&self) -> String {
        let what = match self.field("op") {
            "flush" => "flush of the store".into(),
            op => {
                let (count, first) = (self.field("sectors"), self.field("sector"));
                format!("{op} of {count} sectors at {first}")
            }
        };
        self.with_error(what)
    }

    fn with_error(&self, what: String) -> String {
        match self.field("error").parse::<i32>() {
            Ok(0) | Err(_) => what,
            Ok(errno) => {
                let error = io::Error::from_raw_os_error(errno.saturating_abs());
                format!("{what}: B_ERROR, {error}")
            }
        }
    }

    /// A line for people, timed from `origin`.
    pub fn line(&self, origin: f64) -> String {
        let (routine, what) = self.words();
        format!(
            "{:>10.6} {:<15} v6blk{} {routine:<8} {what}",
            self.seconds - origin,
            crate::text::printable(self.task),
            self.field("dev"),
        )
    }

    pub fn json(&self) -> Value {
        let mut object = json!({"seconds": self.seconds, "task": self.task, "event": self.name});
        for (&name, &value) in &self.fields {
            object[name] = value.parse::<i64>().map_or(json!(value), Value::from);
        }
        object
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_task_may_have_any_name() {
        let line = " a-b [c]: d-71  [001] d..1.  12.500000: v6blk_evict: dev=3 block=7\n";
        assert_eq!(
            Event::parse(line).unwrap().json(),
            json!({"seconds": 12.5, "task": "a-b [c]: d", "event": "evict", "dev": 3, "block": 7})
        );
        assert!(Event::parse("CPU:1 [LOST 12 EVENTS]").is_none());
    }

    #[test]
    fn every_routine_that_is_printed_can_be_asked_for_alone() {
        let kinds = [
            "getblk: op=read",
            "wait: on=busy",
            "writeback: cause=age",
            "writeback: cause=flush",
        ];
        let lines = NAMES
            .map(|name| format!("{name}:"))
            .into_iter()
            .chain(kinds.map(Into::into));
        let lines: Vec<_> = lines
            .map(|event| format!("a-1 [0] . 1.0: v6blk_{event}"))
            .collect();
        let events: Vec<_> = lines
            .iter()
            .map(|line| Event::parse(line).unwrap())
            .collect();
        for event in &events {
            let (routine, _) = event.words();
            assert!(words().any(|word| word == routine), "{routine}");
            let wanted = [routine.to_uppercase()];
            assert_eq!(tracepoints(&wanted), [event.name]);
            for other in &events {
                let is_same = other.words().0 == routine || other.name == routine;
                assert_eq!(other.is_among(&wanted), is_same, "{routine}");
            }
        }
    }

    #[test]
    fn a_failed_transfer_names_its_error() {
        let line = "<idle>-0 [000] ..s1. 3.25: v6blk_iodone: \
                    dev=0 op=write sector=56 sectors=8 error=-5";
        assert_eq!(
            Event::parse(line).unwrap().line(3.0),
            "  0.250000 <idle>          v6blk0 iodone   write of 8 sectors at 56: \
             B_ERROR, Input/output error (os error 5)"
        );
    }
}
