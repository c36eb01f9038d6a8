// SPDX-License-Identifier: GPL-2.0

//! What the tools that trace a running system print, with their options and their oddities.

use super::*;

/// The accesses in a text, which must be read as `format`, and what was assumed.
fn accesses(format: &str, text: &str) -> (Vec<Access>, String) {
    let (requests, summary) = read(text);
    assert_eq!(summary.format, format, "{text}");
    let accesses = requests.into_iter().map(|one| one.access);
    (accesses.collect(), summary.assumptions.join("\n"))
}

fn write() -> Access {
    Access::new(Op::Write, 1 << 20, 8192)
}

#[test]
fn an_event_is_found_whatever_is_printed_before_it() {
    for (format, line) in [
        ("ftrace", "#a-7 [001] d..1. 3.25: block_rq_issue: 8,16 W 8192 () 2048 + 16 be,0,4 [#a]"),
        ("ftrace", " a + b-7 (  7) [001] 3.25: block_rq_issue: 8,16 WS 0 () 2048 + 16 [a + b]"),
        ("ftrace", "cpus=2\nCPU 1 is empty\n dd-7 [000] 3.25: block_bio_queue:   8,16 WM 2048 + 16 [dd]"),
        ("ftrace", "dd-7 [000] 3.25: block_rq_complete: 8,16 W () 2048 + 16 [0]\n => submit_bio"),
        ("perf", "dd 7 [000] 3.25: block:block_rq_issue: 8,16 W 8192 () 2048 + 16 [dd]\n\tffff81 f ([kernel])\n\n"),
        ("perf", "block:block_rq_issue: 8,16 W 8192 () 2048 + 16 0x2,0,4 [dd]"),
    ] {
        assert_eq!(accesses(format, line).0, [write()], "{line}");
    }
}

#[test]
fn a_request_with_several_events_counts_once() {
    let text = "\
        dd-7 [000] 3.1: block_bio_queue: 8,16 FWFS 2048 + 16 [dd]\n\
        dd-7 [000] 3.2: sched_switch: prev_comm=dd\n\
        dd-7 [000] 3.3: block_rq_issue: 8,16 FF 0 () 18446744073709551615 + 0 [dd]\n\
        dd-7 [000] 3.4: block_rq_issue: 8,16 WS 8192 () 2048 + 16 [dd]\n\
        dd-7 [000] 3.5: block_rq_issue: 8,16 N 36 (12 00 00 00 24 00) 0 + 0 [dd]\n";
    let (preflush, fua) = (true, true);
    assert_eq!(
        accesses("ftrace", text).0,
        [Access {
            preflush,
            fua,
            ..write()
        }]
    );
    let issued = TraceOptions {
        action: Some("D".into()),
        ..unit("8:16")
    };
    let (requests, summary) = read_with(&issued, text.as_bytes()).unwrap();
    assert!(requests
        .into_iter()
        .map(|one| one.access)
        .eq([Access::FLUSH, write()]));
    assert_eq!((summary.skipped, summary.ignored), (1, 2));
}

#[test]
fn what_a_tracer_says_of_its_trace_is_passed_on() {
    let event = "dd-7 [000] 3.1: block_rq_issue: 8,16 W 8192 () 2048 + 16 [dd]";
    let (perf, blkparse) = (
        event.replace("block_", "block:block_"),
        "8,16 0 1 0.1 7 Q W 2048 + 16 [dd]",
    );
    let (biosnoop, lost) = (
        "0.1 dd 7 sdb W 2048 8192 0.25",
        "At least 4 events were lost",
    );
    for (format, message, request, said) in [
        (
            "ftrace",
            "# entries-in-buffer/entries-written: 5/9   #P:2".into(),
            event,
            lost,
        ),
        (
            "ftrace",
            "CPU:1 [LOST 3 EVENTS]\nCPU:0 [LOST EVENTS]".into(),
            event,
            lost,
        ),
        ("ftrace", "CPU:1 [4 EVENTS DROPPED]".into(), event, lost),
        (
            "perf",
            "dd 7 [000] 3.0: PERF_RECORD_LOST lost 4".into(),
            &perf,
            lost,
        ),
        ("biosnoop", "Possibly lost 4 samples".into(), biosnoop, lost),
        ("biosnoop", "lost 4 events on CPU #1".into(), biosnoop, lost),
        (
            "blkparse",
            format!("8,16 0 0 0.0 0 m N {}", Message::Lost(4)),
            blkparse,
            lost,
        ),
        (
            "blkparse",
            format!("8,16 0 0 0.0 0 m N {}", Message::NoWriteCache),
            blkparse,
            "The disk has no write cache",
        ),
    ] {
        let (found, assumed) = accesses(format, &format!("{message}\n{request}"));
        let fua = message.contains("write_cache");
        assert!(
            found == [Access { fua, ..write() }] && assumed.contains(said),
            "{message}: {assumed}"
        );
    }
}

#[test]
fn biosnoop_is_read_with_any_columns() {
    let text = "\
        TIME(s)     COMM           PID     DISK      T SECTOR     BYTES  P QUE(ms) LAT(ms)\n\
        0.000000    R 1 2          7       sdb       W 2048       8192   R    0.01    0.25\n\
        0.000100                   0       sdb       R 0          1048576S    0.01    0.25\n\
        0.000200    dd             7       sdb       R 0          10485761200.00    0.25\n\
        0.000300    ?              0                 R 0          8         0.25\n\
        12:00:01    dd             7       sdb       R -1         0         0.25\n\
        ^C\n";
    let (found, assumed) = accesses("biosnoop", text);
    let long = || Access::new(Op::Read, 0, 1 << 20);
    assert_eq!(found, [write(), long(), long(), Access::FLUSH]);
    assert!(assumed.contains("prints only R or W"));
    assert_eq!(
        read_with(&unit("/dev/sdb"), text.as_bytes())
            .unwrap()
            .1
            .skipped,
        1
    );
    let flagged = "0.1 dd 7 sdb WS 2048 8192 0.250\n0.2 dd 7 sdb FF 0 0 0.100";
    assert_eq!(
        accesses("biosnoop", flagged),
        (vec![write(), Access::FLUSH], String::new())
    );
}

#[test]
fn biosnoops_flushes_with_no_disk_and_its_negative_numbers_are_read() {
    let bcc = "\
        0.000000    kworker/3:1    91             R 18446744073709551615 0         0.61\n\
        -0.000012   db             52     sdb     W 2048       8192      0.48\n\
        1.000000    ?              0              R 0          0         0.21\n";
    let (found, _) = accesses("biosnoop", bcc);
    assert_eq!(found, [Access::FLUSH, write(), Access::FLUSH]);
    let libbpf = "\
        0.1 dd     7 sdb     WS 2048 8192        0.250\n\
        0.2 dd     7 Unknown WS 0    4096        0.250\n\
        0.3 fstrim 8 sdb     DS 0    -2147483648 9.000\n";
    let (found, _) = accesses("biosnoop", libbpf);
    assert_eq!(found, [write(), Access::new(Op::Discard, 0, 2 << 30)]);
}

#[test]
fn blkparses_skips_are_lost_events() {
    for (skips, assumed) in [
        ("0 forward (0 -   0.0%)", 0),
        ("3 forward (40 -  83.3%)", 1),
    ] {
        let (_, summary) = read(format!("{BLKPARSE}Skips: {skips}\n"));
        let notes = summary.assumptions.iter();
        let gaps = notes.filter(|note| note.starts_with("At least 3 events were lost"));
        assert_eq!(
            (gaps.count(), summary.assumptions.len()),
            (assumed, assumed)
        );
    }
}

#[test]
fn our_own_events_are_read_among_a_commands_output() {
    let text = r#"1+0 records in
{"seconds":1.5,"task":"dd","event":"getblk","block":128,"dev":3,"op":"write","result":"miss"}
{"seconds":1.6,"task":"dd","event":"iodone","dev":3,"error":0,"op":"write","sector":2048,"sectors":16}
{"seconds":1.7,"task":"dd","event":"iodone","dev":3,"error":0,"op":"discard","sector":0,"sectors":8}
{"seconds":1.8,"task":"dd","event":"getblk","block":1,"dev":0,"op":"read","result":"hit"}"#;
    assert!(refusal(&TraceOptions::default(), text).contains("among them v6blk3 v6blk0"));
    for name in ["3", "v6blk3", "/dev/v6blk3"] {
        let options = TraceOptions {
            address_unit: Some(8192),
            ..unit(name)
        };
        let (requests, summary) = read_with(&options, text.as_bytes()).unwrap();
        let expected = [write(), Access::new(Op::Discard, 0, 4096)];
        assert!(requests.into_iter().map(|one| one.access).eq(expected));
        assert_eq!((summary.skipped, summary.ignored), (1, 2));
    }
}
