// SPDX-License-Identifier: GPL-2.0

//! `advise`.

mod curve;

use std::time::Duration;

use anyhow::Result;
use clap::Args;
use serde::Serialize;

use self::curve::{Curve, Point, Reading, Shape};
use crate::{device::Device, interrupt::Interrupt, text};

const BAR: f64 = 40.0;

#[derive(Args)]
pub struct Advise {
    /// Print the curve as JSON
    #[arg(long)]
    json: bool,
    /// Judge by what happens from now, for this long or until interrupted
    #[arg(short, long, value_name = "SECONDS", value_parser = super::seconds)]
    watch: Option<Duration>,
    /// The device whose cache to size
    device: Device,
}

#[derive(Serialize)]
struct Report {
    device: Device,
    #[serde(flatten)]
    curve: Curve,
}

impl Advise {
    pub fn run(self) -> Result<()> {
        let device = self.device;
        if device.number("advise")? == 0 {
            device.set("advise", "1")?;
            text::note(format!(
                "the estimate for {device} was off and is now on\n  \
                 `v6blkctl set {device} --advise off` ends it."
            ));
        }
        let mut reading = Reading::take(device)?;
        if let Some(time) = self.watch {
            let interrupt = Interrupt::catch()?;
            text::note(format!(
                "watching {device} for {}s; Ctrl-C stops early",
                time.as_secs_f64()
            ));
            interrupt.sleep(time);
            reading = Reading::take(device)?.since(&reading);
        }

        let curve = Curve::from(reading);
        if self.json {
            return text::print_json(&Report { device, curve });
        }
        if curve.shape != Shape::Empty {
            text::print(format!(
                "The LRU hit ratio of {device}, estimated from {} look-ups:\n",
                curve.lookups
            ))?;
            for point in &curve.points {
                text::print(bar(point, &curve))?;
            }
            text::print("")?;
        }
        Ok(text::print(verdict(device, &curve))?)
    }
}

fn bar(point: &Point, curve: &Curve) -> String {
    let is_knee = curve.knee.is_some_and(|knee| knee.scale == point.scale);
    let mark = match (point.scale == 1.0, is_knee) {
        (true, true) => " now, knee",
        (true, false) => " now",
        (false, true) => " knee",
        (false, false) => "",
    };
    format!(
        "{:>7} {:>6} |{:<width$}|{mark}",
        text::size(point.cache_size),
        text::percent(Some(point.hit_ratio)),
        "#".repeat((point.hit_ratio * BAR).round() as usize),
        width = BAR as usize,
    )
}

fn verdict(device: Device, curve: &Curve) -> String {
    let [smallest, .., largest] = &curve.points[..] else {
        return format!(
            "Nothing has been looked up yet. Run the workload and ask again, or watch it with\n\
             `v6blkctl advise {device} --watch 60`."
        );
    };
    let describe = |point: &Point| {
        let hits = text::percent(Some(point.hit_ratio));
        format!("{}, with {hits} hits", text::size(point.cache_size))
    };
    let mut verdict = match (curve.knee, curve.shape) {
        (Some(knee), _) if knee.scale == 1.0 => {
            format!(
                "The knee is at {}: the cache is that size.",
                describe(&knee)
            )
        }
        (Some(knee), _) => format!(
            "The knee is at {}: past it, memory buys less.\n\
             `v6blkctl set {device} --nbuf {}` makes the cache that size.",
            describe(&knee),
            knee.nbuf.max(4),
        ),
        (None, Shape::Flat) => format!(
            "There is no knee: no size here does much better than {}.",
            describe(smallest)
        ),
        (None, _) => format!(
            "There is no knee: the curve is still rising at {}.",
            describe(largest)
        ),
    };
    if curve.lookups < 2 * largest.nbuf {
        verdict += "\nWith so few look-ups the larger sizes are still cold, and may do better.";
    }
    verdict
}
