// SPDX-License-Identifier: GPL-2.0

//! What the search found, as advice or as JSON.

use std::time::Duration;

use serde_json::{json, Value};
use v6blk_cache::BlockSize;
use v6blk_sim::model::{Costs, Model};

use super::{
    run::Outcome,
    search::{self, Candidate, Kind, Trial, HELPFUL, LOG_BYTES},
    share,
    timeline::Timeline,
};
use crate::{blocktrace::Summary, text};

/// What every prediction rests on, whatever the trace.
const PREMISES: [&str; 4] = [
    "The disk is taken to do no more at once than its model shows. A network disk often can, and then gains more.",
    "Short requests do not show a disk's bandwidth. If that is low, a log gains less.",
    "The cache starts empty, and costs little CPU time.",
    "The program is taken to wait for each request, so ELAPSED is too low if its I/O runs in the background.",
];
const LOG_WARNING: &str = "
A device from `create` does not come back at the next boot. Before you rely on a log, put the device in /etc/v6blk.conf,
as the manual's recipes do. Otherwise, run `v6blkctl recover LOG DISK` after a crash, BEFORE anything mounts DISK.";

pub struct Report<'a> {
    pub trace: Summary,
    pub timeline: &'a Timeline,
    pub disk: Model,
    pub disk_name: String,
    pub fast_disk: Model,
    pub max_cache: u64,
    pub bare: Outcome,
    pub trials: Vec<Trial>,
}

fn create_line(candidate: &Candidate) -> String {
    let settings = candidate.settings("LOG").into_iter();
    settings.fold("v6blkctl create DISK".into(), |line, (flag, value)| {
        format!("{line} --{} {value}", flag.name().replace('_', "-"))
    })
}

fn log_place(kind: Kind) -> &'static str {
    match kind {
        Kind::Plain => "none",
        Kind::LogOnSameDisk | Kind::Deferred(_) => "same",
        Kind::LogOnFastDisk => "fast",
    }
}

fn commit_ms(kind: Kind) -> u32 {
    match kind {
        Kind::Deferred(commit_ms) => commit_ms,
        _ => 0,
    }
}

fn cost_of_a_crash(kind: Kind) -> String {
    match kind {
        Kind::Plain => "A crash loses nothing that was synced.".into(),
        Kind::Deferred(commit_ms) => format!("A crash loses the last {commit_ms} ms of writes, EVEN IF THEY WERE SYNCED. DISK is then whole only with its log."),
        _ => "A crash loses nothing that was synced, but DISK is then whole only with its log.".into(),
    }
}

fn describe(costs: Costs) -> String {
    let [read, write, seek, flush, mebibyte] = [
        costs.read,
        costs.write,
        costs.seek,
        costs.flush,
        costs.mebibyte,
    ]
    .map(|time| {
        let milliseconds = time.as_secs_f64() * 1e3;
        format!("{milliseconds:.*}", if milliseconds < 1.0 { 3 } else { 1 })
    });
    format!("The disk is modelled on the trace, in ms: read {read}, write {write}, seek {seek}, flush {flush}, each MiB {mebibyte}.")
}

impl Report<'_> {
    fn footprint(&self) -> u64 {
        self.timeline.footprint(BlockSize::DEFAULT.bytes().into())
    }

    /// The time with the program's own, and that as a share of the bare disk's.
    fn elapsed(&self, outcome: &Outcome) -> (Duration, f64) {
        let [time, bare] = [outcome, &self.bare].map(|one| one.waiting + self.timeline.pauses);
        (time, share(time, bare))
    }

    pub fn json(&self) -> Value {
        let times = |outcome: &Outcome| {
            let (elapsed, elapsed_share) = self.elapsed(outcome);
            json!({
                "waiting_seconds": outcome.waiting.as_secs_f64(),
                "waiting_of_bare": share(outcome.waiting, self.bare.waiting),
                "elapsed_seconds": elapsed.as_secs_f64(),
                "elapsed_of_bare": elapsed_share,
                "catch_up_seconds": outcome.catching_up.as_secs_f64(),
                "backing_requests": outcome.transfers,
            })
        };
        let trial = |Trial {
                         candidate, outcome, ..
                     }: &Trial| {
            let mut object = times(outcome);
            object["cache_size"] = candidate.cache_size.into();
            object["policy"] = candidate.policy_name().into();
            object["log"] = log_place(candidate.kind).into();
            object["commit_ms"] = commit_ms(candidate.kind).into();
            object["create"] = create_line(candidate).into();
            object["crash"] = cost_of_a_crash(candidate.kind).into();
            object
        };
        let suggestions = search::suggestions(&search::finalists(&self.trials));
        let recorded = self.timeline.costs.map(|costs| {
            json!({
                "waiting_seconds": self.timeline.waits.as_secs_f64(),
                "read_seconds": costs.read.as_secs_f64(),
                "write_seconds": costs.write.as_secs_f64(),
                "seek_seconds": costs.seek.as_secs_f64(),
                "flush_seconds": costs.flush.as_secs_f64(),
                "mebibyte_seconds": costs.mebibyte.as_secs_f64(),
            })
        });
        let mut report = json!(self.trace);
        report["footprint"] = self.footprint().into();
        report["disk"] = self.disk_name.clone().into();
        report["premises"] = PREMISES[..].into();
        report["recorded"] = recorded.into();
        report["log_size"] = LOG_BYTES.into();
        report["bare"] = times(&self.bare);
        report["helps"] = (!suggestions.is_empty()).into();
        report["suggestions"] = suggestions.iter().map(trial).collect();
        report["tried"] = self.trials.iter().map(trial).collect();
        report
    }

    pub fn lines(&self) -> Vec<String> {
        let finalists = search::finalists(&self.trials);
        let suggestions = search::suggestions(&finalists);
        let mut lines = self.trace.caveats();
        lines.extend([
            format!(
                "{} reads and writes touch {}. This is the best of each kind among {} caches.",
                self.trace.requests,
                text::size(self.footprint()),
                self.trials.len()
            ),
            match self.disk {
                Model::Measured(costs) => describe(costs),
                named => format!("The times are those of a model of {}.", named.name()),
            },
            PREMISES.join("\n"),
            "\nCACHE\tPOLICY\tLOG\tCOMMIT_MS\tWAITING\tOF BARE\tELAPSED\tOF BARE".into(),
            format!("none\t-\t-\t-\t{}", self.cells(&self.bare)),
        ]);
        lines.extend(finalists.iter().map(|trial| self.row(trial)));
        for (trial, number) in suggestions.iter().zip(1..) {
            lines.push(format!("\n{number}. {}", self.advice(trial)));
        }
        if (suggestions.iter()).any(|trial| trial.candidate.kind != Kind::Plain) {
            lines.push(LOG_WARNING.into());
        }
        if suggestions.is_empty() {
            lines.push(format!("\n{}", self.no_advice()));
        }
        if self.footprint() > self.max_cache {
            let most = text::size(self.max_cache);
            lines.push(format!(
                "\nNo cache above {most} was tried. --max-cache allows a larger one."
            ));
        }
        lines
    }

    fn cells(&self, outcome: &Outcome) -> String {
        let (elapsed, elapsed_share) = self.elapsed(outcome);
        format!(
            "{:.2} s\t{:.2}\t{:.2} s\t{elapsed_share:.2}",
            outcome.waiting.as_secs_f64(),
            share(outcome.waiting, self.bare.waiting),
            elapsed.as_secs_f64(),
        )
    }

    fn row(
        &self,
        Trial {
            candidate, outcome, ..
        }: &Trial,
    ) -> String {
        format!(
            "{}\t{}\t{}\t{}\t{}",
            text::size(candidate.cache_size),
            candidate.policy_name(),
            log_place(candidate.kind),
            commit_ms(candidate.kind),
            self.cells(outcome)
        )
    }

    fn advice(
        &self,
        Trial {
            candidate, share, ..
        }: &Trial,
    ) -> String {
        let (what, place) = match candidate.kind {
            Kind::Plain => ("A cache with no log", None),
            Kind::LogOnSameDisk => ("A log on the same disk", Some("the same disk")),
            Kind::LogOnFastDisk => ("A log on a fast disk", Some(self.fast_disk.name())),
            Kind::Deferred(_) => ("A log with commit_ms", Some("any disk")),
        };
        let size = text::size(LOG_BYTES);
        let lines = [
            Some(format!(
                "{what} cuts the waiting to {share:.2} of the bare disk's."
            )),
            Some(format!("  {}", create_line(candidate))),
            place.map(|place| {
                format!(
                    "LOG is a partition or a file of {size} of zeroes, outside DISK, on {place}."
                )
            }),
            Some(cost_of_a_crash(candidate.kind)),
        ];
        lines
            .into_iter()
            .flatten()
            .collect::<Vec<_>>()
            .join("\n   ")
    }

    fn no_advice(&self) -> String {
        let saving = (1.0 - HELPFUL) * 100.0;
        let verdict = format!("No cache would help: none saves even {saving:.0}% of the waiting.");
        let only_delays = |Trial { outcome, .. }: &Trial| {
            share(outcome.waiting - outcome.catching_up, self.bare.waiting) <= HELPFUL
        };
        match self.trials.iter().any(only_delays) {
            true => format!("{verdict}\nA cache could take a burst of these writes sooner, but the disk would then need the time to catch up."),
            false => verdict,
        }
    }
}
