// SPDX-License-Identifier: GPL-2.0

//! What a simulation found, as a table or as JSON.

use serde_json::{json, Map, Value};
use v6blk_options::{Name, Word};

use super::{disk::Disk, player::Outcome, setup::Setup};
use crate::{blocktrace::Summary, text};

pub struct Report {
    pub trace: Summary,
    pub disk: Disk,
    pub lookups: u64,
    pub bare: Outcome,
    pub caches: Vec<(Setup, Outcome)>,
    /// Each `nbuf`, and the most hits that it allows.
    pub belady: Vec<(u32, u64)>,
}

fn hits(outcome: &Outcome) -> u64 {
    outcome.counts.get("read_hits") + outcome.counts.get("write_hits")
}

fn policy(setup: &Setup) -> String {
    setup.settings.policy.word().to_string_lossy().into()
}

/// The options that vary but have no column of their own.
fn extras(setup: &Setup) -> impl Iterator<Item = (&str, &str)> {
    let others = setup
        .varied
        .iter()
        .filter(|(flag, _)| !matches!(flag.0, Name::Nbuf | Name::CacheSize | Name::Policy));
    others.map(|(flag, value)| (flag.name(), value.as_str()))
}

fn merge(objects: impl IntoIterator<Item = Value>) -> Value {
    let members = objects.into_iter().filter_map(|object| match object {
        Value::Object(members) => Some(members),
        _ => None,
    });
    Value::Object(members.flatten().collect())
}

impl Report {
    /// What the times rest on, whatever the trace.
    fn premise(&self) -> String {
        let disk = self.disk.model().name();
        format!("The times are those of a model of {disk} with no write cache, given one request at a time.")
    }

    pub fn json(&self) -> Value {
        let cache = |(setup, outcome): &(Setup, Outcome)| {
            let cache_size = u64::from(setup.nbuf) * u64::from(setup.block_size.bytes());
            let extras: Map<_, _> = extras(setup)
                .map(|(name, value)| (name.into(), json!(value)))
                .collect();
            let named =
                json!({"nbuf": setup.nbuf, "cache_size": cache_size, "policy": policy(setup)});
            merge([named, extras.into(), json!(outcome)])
        };
        let common = json!({
            "lookups": self.lookups,
            "bare": self.bare,
            "disk": self.disk.word(),
            "premises": [self.premise()],
        });
        let results = match &self.caches[..] {
            [only] => cache(only),
            all => json!({"caches": all.iter().map(cache).collect::<Vec<_>>()}),
        };
        let limits = self
            .belady
            .iter()
            .map(|(nbuf, hits)| json!({"nbuf": nbuf, "hits": hits}));
        let belady =
            (!self.belady.is_empty()).then(|| json!({"belady": limits.collect::<Vec<_>>()}));
        merge([
            json!(self.trace),
            results,
            common,
            belady.unwrap_or_default(),
        ])
    }

    pub fn lines(&self) -> Vec<String> {
        match &self.caches[..] {
            [(_, outcome)] => {
                let mut lines = self.trace.lines(outcome.seconds, &outcome.counts);
                if outcome.total_seconds > outcome.seconds {
                    lines.push(format!("seconds_with_flush\t{:.2}", outcome.total_seconds));
                }
                lines.push(format!("disk_model\t{}", self.disk.word()));
                lines.push(format!("bare_disk_seconds\t{:.2}", self.bare.total_seconds));
                lines
            }
            _ => self.table(),
        }
    }

    fn table(&self) -> Vec<String> {
        let hit_cells = |hits| {
            format!(
                "{hits}\t{}",
                text::percent(Some(hits as f64 / self.lookups.max(1) as f64))
            )
        };
        let cost = |outcome: &Outcome| {
            let share = outcome.total_seconds / self.bare.total_seconds.max(f64::MIN_POSITIVE);
            format!(
                "{}\t{:.1}\t{share:.2}",
                outcome.total_backing_requests, outcome.total_seconds
            )
        };
        let Summary {
            format,
            requests,
            others,
            skipped,
            ignored,
            entry,
            ..
        } = &self.trace;
        let ignored = match ignored {
            0 => String::new(),
            1 => format!("; 1 {entry} was ignored"),
            _ => format!("; {ignored} {entry}s were ignored"),
        };
        let mut lines = self.trace.caveats();
        lines.extend([
            format!("{requests} requests, read as {format}, look up {} blocks; {others} other operations were replayed, and {skipped} skipped{ignored}", self.lookups),
            self.premise(),
            "\nCACHE\tPOLICY\tHITS\tRATIO\tBACKING\tSECONDS\tOF BARE".into(),
            format!("none\t-\t-\t-\t{}", cost(&self.bare)),
        ]);
        for group in self.caches.chunk_by(|(a, _), (b, _)| a.nbuf == b.nbuf) {
            let (first, _) = &group[0];
            let size = text::size(u64::from(first.nbuf) * u64::from(first.block_size.bytes()));
            for (setup, outcome) in group {
                let extras = extras(setup).fold(String::new(), |all, (name, value)| {
                    format!("{all} {name}={value}")
                });
                lines.push(format!(
                    "{size}\t{}{extras}\t{}\t{}",
                    policy(setup),
                    hit_cells(hits(outcome)),
                    cost(outcome)
                ));
            }
            let limit = self.belady.iter().find(|(nbuf, _)| *nbuf == first.nbuf);
            lines.extend(
                limit.map(|&(_, hits)| format!("{size}\tBelady\t{}\t-\t-\t-", hit_cells(hits))),
            );
        }
        if !self.belady.is_empty()
            && self
                .caches
                .iter()
                .any(|(setup, _)| setup.settings.readahead > 0)
        {
            lines.push("\nBelady's limit is for a cache that does not read ahead, so one that does can pass it.".into());
        }
        lines
    }
}
