// SPDX-License-Identifier: GPL-2.0

mod binary;
mod fuzz;
mod timing;
mod tracers;
mod writers;

use std::io::Write;

use flate2::{write::GzEncoder, Compression};
use v6blk_cache::Op;

use super::*;

fn read_with(options: &TraceOptions, bytes: &[u8]) -> Result<(Vec<Request>, Summary)> {
    let mut file = tempfile::NamedTempFile::new()?;
    file.write_all(bytes)?;
    read_path(options, file.path())
}

fn read_path(options: &TraceOptions, path: &Path) -> Result<(Vec<Request>, Summary)> {
    let mut requests = Vec::new();
    let summary = options.read(path, Fidelity::All, |request| {
        if !matches!(request.moment, Some(Moment::Completed(_))) {
            requests.push(request);
        }
        Ok(())
    })?;
    Ok((requests, summary))
}

fn read(text: impl AsRef<[u8]>) -> (Vec<Request>, Summary) {
    read_with(&TraceOptions::default(), text.as_ref()).unwrap()
}

fn refusal(options: &TraceOptions, text: impl AsRef<[u8]>) -> String {
    format!("{:#}", read_with(options, text.as_ref()).unwrap_err())
}

fn unit(name: &str) -> TraceOptions {
    TraceOptions {
        unit: Some(name.into()),
        ..TraceOptions::default()
    }
}

fn named(format: Format) -> TraceOptions {
    TraceOptions {
        format: Some(format),
        ..TraceOptions::default()
    }
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut gzip = GzEncoder::new(Vec::new(), Compression::fast());
    gzip.write_all(bytes).unwrap();
    gzip.finish().unwrap()
}

const BLKPARSE: &str = "\
Input file sdb.blktrace.0 added
  8,16   1   6  0.000110  412  A  WS 2048 + 16 <- (8,17) 0
  8,16   1   7  0.000120  412  Q  WS 2048 + 16 [postgres]
  8,16   1   8  0.000130  412  G  WS 2048 + 16 [postgres]
  8,16   1   9  0.000135  412  P   N [postgres]
  8,16   1  10  0.000140  412  D  WS 2048 + 16 [postgres]
  8,16   1  11  0.000150    0  C  WS 2048 + 16 [0]
  8,16   1  12  0.000160  412  Q FWS [postgres]
  8,16   1  13  0.000170  412  Q  DS 4096 + 8 [fstrim]
postgres (412)
 Allocation wait:        0
CPU1 (sdb):
 Reads Queued:           0,        0KiB\t Writes Queued:           2,        8KiB
Events (sdb): 8 entries
";

/// The name, a write of 8 KiB at 1 MiB, and how many other operations there are.
const SAMPLES: [(&str, &str, u64); 15] = [
    (
        "csv",
        "version,time,op,size,lbn\n1,5,2a,8192,2048\n1,6,35,0,0\n",
        1,
    ),
    (
        "csv",
        "My trace\n\nLBN; Size; Op\n;;\n\n2048; 8192; 0x2A",
        0,
    ),
    (
        "csv",
        "\"op\"\t\"size\"\t\"lbn\"\n# note\n\"8a\"\t8192.0\t2048\t\n\n",
        0,
    ),
    (
        "msr",
        "128166000000000000,web,0,Write,1048576,8192,2100\n",
        0,
    ),
    ("spc", "0,2048,8192,w,0.250000\n", 0),
    ("spc", "0;2048;8000;W;0,25;extra\n", 0),
    (
        "alibaba",
        "3,W,1048576,8192,1577808000000100\n3,T,0,0,1577808000000200\n",
        1,
    ),
    (
        "alibaba",
        "device_id,opcode,offset,length,timestamp\n3,W,1048600,8168,15\n",
        0,
    ),
    (
        "systor",
        "Timestamp,Response,IOType,LUN,Offset,Size\n1456000000.1,,W,0,1048576,8192\n",
        0,
    ),
    (
        "fio",
        "fio version 2 iolog\n/d add\n/d open\n/d write 1048576 8192\n/d trim 0 512\n",
        3,
    ),
    (
        "fio",
        "fio version 3 iolog\n1500 /d write 1048576 8192\n1600 /d sync 0 0\n",
        1,
    ),
    ("tencent", "1.538323E+09,2048,16,1,1283\n", 0),
    (
        "tencent",
        "Timestamp;Offset;Size;IOType;VolumeID\n7;2048;16;1;1283\n",
        0,
    ),
    (
        "csv",
        "A \"title\nop,size,lbn,note,disk\n2a,8192,2048, \"a \"\"b\"\", c\",3.5\" disk\n",
        0,
    ),
    ("blkparse", BLKPARSE, 2),
];

#[test]
fn every_format_is_recognised_however_it_was_saved() {
    for (format, text, skipped) in SAMPLES {
        let utf16 = format!("\u{feff}{text}");
        let utf16 = utf16.encode_utf16().flat_map(u16::to_le_bytes);
        for bytes in [
            text.into(),
            text.trim_end().into(),
            text.replace('\n', "\r\n").into_bytes(),
            text.replace('\n', "\r").into_bytes(),
            utf16.collect(),
        ] {
            let (requests, summary) = read(bytes);
            let found = requests
                .into_iter()
                .map(|one| one.access)
                .filter(Access::is_transfer);
            assert!(found.eq([Access::new(Op::Write, 1 << 20, 8192)]), "{text}");
            assert_eq!(
                (&*summary.format, summary.skipped + summary.others),
                (format, skipped),
                "{text}"
            );
        }
    }
}

#[test]
fn the_formats_without_writes() {
    for (text, len) in [("2048 16 0 0\n", 8192), ("# blocks\n256\n*\n", 4096)] {
        let (requests, _) = read(text);
        assert_eq!(requests[0].access, Access::new(Op::Read, 1 << 20, len));
    }
}

#[test]
fn flushes_fua_and_discards_are_kept() {
    let (write, discard) = (
        Access::new(Op::Write, 4096, 4096),
        Access::new(Op::Discard, 0, 512),
    );
    let flagged = |preflush, fua| Access {
        preflush,
        fua,
        ..write.clone()
    };
    let blkparse = [
        "WS 8 + 8",
        "FWFS 8 + 8",
        "WFSM 8 + 8",
        "FWS 8 + 8",
        "FWS",
        "FN 0",
        "DS 0 + 1",
        "WS 0",
        "DES 0 + 1",
        "WZS 8 + 8",
        "ZRS 8 + 8",
        "FF 0 + 0",
    ];
    let blkparse = blkparse
        .map(|what| format!("8,0 0 1 0.1 4 Q {what} [a]"))
        .join("\n");
    let flush = || Access::FLUSH;
    for (text, rest) in [
        (
            &*blkparse,
            vec![
                flagged(true, true),
                flagged(false, true),
                flagged(true, false),
                flush(),
                flush(),
                discard.clone(),
                discard.clone(),
                Access::new(Op::Zero, 4096, 4096),
                flush(),
            ],
        ),
        (
            "op,size,lbn\n2a,4096,8\n35,0,0\n91,0,0",
            vec![flush(), flush()],
        ),
        (
            "fio version 2 iolog\n/d write 4096 4096\n/d datasync 0 0\n/d trim 0 512",
            vec![flush(), discard],
        ),
    ] {
        let found: Vec<_> = read(text).0.into_iter().map(|one| one.access).collect();
        assert_eq!((&found[0], &found[1..]), (&write, &rest[..]), "{text}");
    }
}

#[test]
fn only_the_first_piece_has_the_flush_and_each_has_fua() {
    let access = Access {
        preflush: true,
        fua: true,
        ..Access::new(Op::Write, 512, PIECE)
    };
    let pieces = access
        .pieces(PIECE)
        .map(|piece| (piece.preflush, piece.fua, piece.bytes));
    assert!(pieces.eq([(true, true, 512..PIECE), (false, true, PIECE..PIECE + 512)]));
    assert!(Access::FLUSH.pieces(PIECE).eq([Access::FLUSH]));
}

#[test]
fn a_capture_without_q_counts_its_next_best_action() {
    let without = |action| BLKPARSE.lines().filter(move |line| !line.contains(action));
    let text = without(" Q ").collect::<Vec<_>>().join("\n");
    assert_eq!(
        read(&text).0.iter().map(|one| one.line).collect::<Vec<_>>(),
        [5]
    );

    let late = "8,16 1 1 0.1 4 D R 0 + 8 [a]\n".repeat(40_000) + "8,16 1 2 0.2 4 Q R 0 + 8 [a]";
    assert!(refusal(&TraceOptions::default(), &late)
        .contains("line 40001: is the first with the action Q"));
    let options = TraceOptions {
        action: Some("D".into()),
        ..TraceOptions::default()
    };
    assert_eq!(
        read_with(&options, late.as_bytes()).unwrap().1.requests,
        40_000
    );
}

#[test]
fn several_disks_are_never_mixed() {
    let text = "1,web,0,Read,0,512,1\n2,web,1,Read,512,512,1\n3,db,1,Read,1024,512,1\n";
    let several = refusal(&TraceOptions::default(), text);
    assert!(several.contains("line 2: the trace is of several disks, among them web_0 web_1 db_1"));
    for (name, line) in [("0", 1), ("web_1", 2), ("db_1", 3)] {
        let (requests, _) = read_with(&unit(name), text.as_bytes()).unwrap();
        assert_eq!(
            requests.iter().map(|one| one.line).collect::<Vec<_>>(),
            [line]
        );
    }
    assert!(refusal(&unit("1"), text).contains("among them web_1 db_1"));
    assert!(refusal(&unit("7"), text).contains("only for web_0 web_1 db_1"));
    assert!(refusal(&unit("7"), "1\n2\n").contains("names no disks"));
}

#[test]
fn what_is_in_doubt_is_refused_with_the_cause() {
    for (text, cause) in [
        ("", "has no requests"),
        ("op,size,lbn", "no requests in it"),
        ("op,size,lbn\n40,512,0\n42,512,0", "2 other operations"),
        ("1,5,28,512,0\n", "like line 1: 1,5,28,512,0"),
        (
            "time,op,sector,count,pid\n3,W,100,8,5\n",
            "line 1: cell 1, \"time\", is not a number, though the lines below could be alibaba",
        ),
        (
            "op,lbn,size,iotype,lun,offset\n28,0,512,R,0,0",
            "could be read as csv or as systor",
        ),
        ("1\n2\n2048 16 0 0\n", "line 3: has more cells"),
        ("0,8,512,R,0.1\n3,W,0,512,15\n", "line 2: cell 4"),
        ("fio version 2 iolog\n/d raed 0 512\n", "line 2: \"raed\""),
        (
            "8,16 1 1 0.1 4 Q R 0 + 8 [a]\n8,16 1 2",
            "line 2: ends before",
        ),
        ("3,W,0,512,1\n#REF!,W,0,512,2", "line 2: cell 1"),
        ("3,W,0,512,1\n3,<b>W,0,512,2", "line 2: cell 2"),
        (
            "0,8,512,R,0.1\n0,8,512,R,0.2,\"a\n0,8,512,R,0.3",
            "line 2: cell 6 begins with a quote",
        ),
        (
            "28,512,0\nop,size,lbn\n28,512,8",
            "line 1: is a request, but is above the header",
        ),
        ("17,2048,16,1,1283", "like line 1"),
        ("1538323200,0,8,1,1\n1538323200,0,8,2,1", "line 2: type 2"),
        (
            "8,16 1 1 0.1 4 Q R 0 + 8\nCPU1 (sdb):\n8 1 2 0.2 4 Q R 0 + 8",
            "line 3: does not begin",
        ),
        (
            "a-1 1.0: block_bio_queue: 8,0 R 0 + 8 [a]\na-1 1.1: block_bio_queue: 8,0 R 8 + 1",
            "line 2: lacks the end",
        ),
        (
            "Attaching 4 probes...\nTIME(ms) DISK COMM PID LAT(ms)\n611 sdb dd 7 10",
            "prints no sectors",
        ),
        (
            "  0.000000 dd v6blk0 bread    block 10: hit, in core",
            "--json",
        ),
        ("BZh91AY", "bzcat"),
        ("1\0\n\0", "UTF-16"),
    ] {
        let message = refusal(&TraceOptions::default(), text);
        assert!(message.contains(cause), "{text}: {message}");
    }
    let titled = "time,op,offset,bytes,pid\n3,W,512,512,5\n";
    assert_eq!(
        read_with(&named(Format::Alibaba), titled.as_bytes())
            .unwrap()
            .0[0]
            .access
            .bytes,
        512..1024
    );
    assert!(refusal(&named(Format::Msr), titled).contains("line 2: has fewer cells than 7"));
}

#[test]
fn a_quote_hides_no_line_and_does_not_lift_the_limit_on_one() {
    let trace = format!(
        "op,size,lbn\n28,512,0\n# phase 2,\"warm\n{}",
        "28,512,8\n".repeat(100_000)
    );
    let summary = read(&trace).1;
    assert_eq!((summary.requests, summary.ignored), (100_001, 2));
    let endless = format!("{trace}28,\"{}", "5".repeat(2 << 20));
    assert!(refusal(&TraceOptions::default(), endless).contains("line 100004: is over 1 MiB"));
}

#[test]
fn an_error_names_the_line_and_the_value() {
    for (row, expected) in [
        ("read,512,0", "line 4: op \"read\""),
        ("28,100,0", "line 4: size 100"),
        ("28,512,-1", "line 4: lbn \"-1\""),
        ("28,512,1.000", "line 4: lbn \"1.000\""),
        ("28,512,1,000", "line 4: has more cells"),
        ("28,512", "line 4: lbn \"\""),
    ] {
        let error = refusal(
            &TraceOptions::default(),
            format!("op,size,lbn\n28,512,0\n\n{row}\n"),
        );
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
fn compressed_files_may_have_several_parts_but_no_damage() {
    let gzip = gzip(b"1\n2\n3\n");
    // What `zstd` makes of the same, after a frame that is to be skipped.
    let zstd = b"\x50\x2a\x4d\x18\x01\0\0\0x\x28\xb5\x2f\xfd\x04\x58\x31\x00\x00\x31\x0a\x32\x0a\x33\x0a\xbb\x08\xa1\x78".to_vec();
    // The same with the windows of `--long` and `--long=31`.
    let long = |window| [&zstd[..14], &[window], &zstd[15..]].concat();
    for part in [gzip, long(0x88), long(0xa8), zstd] {
        assert_eq!(read(part.repeat(2)).1.requests, 6);
        let mut flipped = part.clone();
        *flipped.last_mut().unwrap() ^= 1;
        for damaged in [&part[..part.len() - 1], &part[..part.len() - 6], &flipped] {
            assert!(read_with(&TraceOptions::default(), damaged).is_err());
        }
    }
}
