// SPDX-License-Identifier: GPL-2.0

//! Samples in Prometheus's text format.

use crate::sample::{is_gauge, Sample, STATS};

pub fn format(samples: &[Sample]) -> String {
    let mut lines = header("info", "the settings, as labels");
    lines.extend(samples.iter().map(|sample| {
        format!(
            r#"v6blk_info{{device="{}",backing="{}",mode="{}",policy="{}"}} 1"#,
            sample.device.name(),
            escape(&sample.backing),
            sample.mode,
            sample.policy,
        )
    }));

    let mut family = |name: &str, help, value: &dyn Fn(&Sample) -> u64| {
        lines.extend(header(name, help));
        lines.extend(samples.iter().map(|sample| {
            let device = sample.device.name();
            format!(r#"v6blk_{name}{{device="{device}"}} {}"#, value(sample))
        }));
    };
    family("buffers", "buffers in the cache", &|s| s.nbuf);
    family("cache_present_bytes", "the cache's size now", &|s| {
        s.cache_present
    });
    family("cache_min_bytes", "the size that it may shrink to", &|s| {
        s.cache_min
    });
    family("block_size_bytes", "a buffer's size", &|s| s.block_size);
    family("failing", "1 while the store refuses data", &|s| {
        (s.state == "failing").into()
    });
    for &(name, help) in STATS {
        let suffix = if is_gauge(name) { "" } else { "_total" };
        family(&format!("{name}{suffix}"), help, &|s| s.counts.get(name));
    }
    lines.join("\n")
}

fn header(name: &str, help: &str) -> Vec<String> {
    let kind = match name.ends_with("_total") {
        true => "counter",
        false => "gauge",
    };
    vec![
        format!("# HELP v6blk_{name} {help}"),
        format!("# TYPE v6blk_{name} {kind}"),
    ]
}

fn escape(label: &str) -> String {
    label
        .replace('\\', r"\\")
        .replace('"', r#"\""#)
        .replace('\n', r"\n")
}
