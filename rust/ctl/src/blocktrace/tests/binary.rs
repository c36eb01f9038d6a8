// SPDX-License-Identifier: GPL-2.0

//! The binary formats, and the files that are no traces.

use std::fs;

use super::{writers, *};

fn read_of(block: u64) -> Access {
    Access::new(Op::Read, block * 4096, 4096)
}

/// The event that queues a read of the block with the number of its time, on a CPU that takes every
/// second one.
fn queued(time: u64) -> Vec<u8> {
    let mut record = writers::blktrace(1, &read_of(time), time, 0);
    record[4..8].copy_from_slice(&(time as u32 / 2).to_le_bytes());
    record[40] = time as u8 % 2;
    record
}

#[test]
fn the_files_of_all_cpus_are_merged_by_time() {
    let directory = tempfile::tempdir().unwrap();
    for (name, times) in [
        ("sdb.blktrace.0", &[][..]),
        ("sdb.blktrace.1", &[1, 3, 5]),
        ("sdb.blktrace.12", &[2, 4]),
        ("sdc.blktrace.0", &[6]),
        ("sdb.blktrace.1.old", &[7]),
    ] {
        let records: Vec<_> = times.iter().copied().flat_map(queued).collect();
        fs::write(directory.path().join(name), records).unwrap();
    }
    for name in ["sdb.blktrace.0", "sdb.blktrace.12"] {
        let (requests, summary) =
            read_path(&TraceOptions::default(), &directory.path().join(name)).unwrap();
        assert!(requests
            .into_iter()
            .map(|one| one.access)
            .eq((1..=5).map(read_of)));
        assert_eq!(
            summary.assumptions,
            ["The files of 3 CPUs were read as one trace."]
        );
    }
}

#[test]
fn a_pipe_of_blktrace_is_sorted_and_its_gaps_are_counted() {
    let (requests, summary) = read([1, 3, 9, 2, 4].map(queued).concat());
    assert!(requests
        .into_iter()
        .map(|one| one.access)
        .eq([1, 2, 3, 4, 9].map(read_of)));
    assert!(summary.assumptions[0].starts_with("At least 2 events were lost"));
    let beyond_the_window = (1..=1 << 18).map(|turn| turn * 2).chain([1]);
    let (_, summary) = read(beyond_the_window.flat_map(queued).collect::<Vec<_>>());
    assert!(summary.assumptions[0].starts_with("1 requests came too late"));
}

#[test]
fn of_blktraces_events_one_counts_for_each_request() {
    let event = |action, number| writers::blktrace(action, &read_of(7), number, 0);
    let mut notice = event(1 | (1 << 26), 0);
    notice[46] = 16;
    notice.extend(b"a program's name");
    let passthrough = event(7 | (1 << 25), 4);
    let bytes = [
        notice,
        event(12, 1),
        event(7 | (1 << 8), 2),
        event(8, 3),
        passthrough,
    ]
    .concat();
    let (requests, summary) = read_with(&unit("8,16"), &bytes).unwrap();
    assert_eq!(
        requests,
        [Request {
            moment: Some(Moment::Queued(2e-9)),
            line: 3,
            access: read_of(7)
        }]
    );
    assert_eq!((summary.skipped, summary.ignored), (1, 3));
}

#[test]
fn the_older_version_of_blktrace_may_lack_fua() {
    let fua = Access {
        fua: true,
        ..Access::new(Op::Write, 0, 512)
    };
    for (last, variant, notes) in [(read_of(1), 0, 1), (read_of(1), 1, 0), (fua, 0, 0)] {
        let events = [(Access::FLUSH, 1), (last, 2)];
        let bytes = events.map(|(access, number)| writers::blktrace(1, &access, number, variant));
        assert_eq!(read(bytes.concat()).1.assumptions.len(), notes);
    }
}

#[test]
fn a_file_that_ends_in_a_record_is_refused() {
    for format in [Format::Blktrace, Format::Vscsi, Format::OracleGeneral] {
        let record = |number| writers::entry(format, &read_of(number), number, 1).unwrap();
        let bytes = [1, 2, 3].map(record).concat();
        assert_eq!(read(&bytes).1.format, format.name());
        let message = refusal(&TraceOptions::default(), &bytes[..bytes.len() - 1]);
        assert!(message.contains("record 3: the file ends"), "{message}");
    }
}

#[test]
fn the_unit_of_an_oracles_ids_is_found_or_asked_for() {
    let trace = |blocks: &[u64], unit| -> Vec<u8> {
        blocks
            .iter()
            .flat_map(|block| writers::oracle(block * 4096 / unit, 4096))
            .collect()
    };
    for unit in [1, 512, 4096] {
        let (requests, summary) = read(trace(&[900, 5, 6, 7, 300], unit));
        assert_eq!(requests[4].access, read_of(300));
        assert!(summary.assumptions[0].contains(&format!("units of {}", text::size(unit))));
    }
    for blocks in [&[900, 5, 300][..], &[1, 2, 10]] {
        assert!(refusal(&TraceOptions::default(), trace(blocks, 4096)).contains("--address-unit"));
    }
}

#[test]
fn what_is_no_trace_is_named_without_its_bytes() {
    let tar = [
        &b"secret.csv"[..],
        &[0; 247],
        b"ustar  \0",
        &[0; 247],
        b"op,size,lbn\n28,512,0\n",
    ]
    .concat();
    let mut rng = fastrand::Rng::with_seed(1);
    let noise: Vec<_> = (0..3 << 20).map(|_| rng.u8(..)).collect();
    for (bytes, name) in [
        (tar.clone(), "is a tar archive"),
        (gzip(&tar), "is a tar archive"),
        (b"PERFILE2secret".into(), "perf script"),
        (
            b"\x7fELF\x02\x01\x01\0\0\0secret\n".into(),
            "is a binary file",
        ),
        (noise, "is a binary file"),
        (vec![0; 2 << 20], "is a binary file"),
        (vec![0xff; 4096], "is not text"),
    ] {
        let message = refusal(&TraceOptions::default(), &bytes);
        assert!(message.contains(name), "{message}");
        for message in [message, refusal(&named(Format::Spc), &bytes)] {
            assert!(
                !message.contains("secret") && !message.contains(['\\', '\u{fffd}']),
                "{message}"
            );
        }
    }
    assert!(
        refusal(&named(Format::Blkparse), queued(1)).contains("is in the binary format blktrace")
    );
}
