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

    lines.extend(header("log_info", "the log, as a label"));
    let logged = samples.iter().filter(|sample| sample.log.exists());
    lines.extend(logged.map(|sample| {
        let (device, log) = (sample.device.name(), escape(&sample.log.path));
        format!(r#"v6blk_log_info{{device="{device}",log="{log}"}} 1"#)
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
    family(
        "log_failing",
        "1 while the log is failing or stranded",
        &|s| s.log.is_failing().into(),
    );
    family(
        "flushes_deferred",
        "1 while a flush ends before it is durable",
        &|s| s.log.flushes_deferred.into(),
    );
    family(
        "commit_ms",
        "for how many milliseconds a flush may be deferred",
        &|s| s.log.commit_ms,
    );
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
