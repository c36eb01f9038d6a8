// SPDX-License-Identifier: GPL-2.0

//! Writing requests in every format, as its own producer lays them out.

use v6blk_cache::Op;

use crate::blocktrace::{Access, Format};

/// The lines above the requests.
pub fn header(format: Format) -> &'static str {
    match format {
        Format::Csv => "version,time,op,size,lbn\n",
        Format::Systor => "Timestamp,Response,IOType,LUN,Offset,Size\n",
        Format::Fio => "fio version 2 iolog\n",
        Format::Ftrace => "# tracer: nop\n#\n# entries-in-buffer/entries-written: 9/9   #P:2\n",
        Format::Biosnoop => {
            "TIME(s)     COMM           PID     DISK    T    SECTOR     BYTES   LAT(ms)\n"
        }
        _ => "",
    }
}

/// The kernel's letters for a request.
fn letters(access: &Access) -> String {
    let op = match access.op {
        Op::Read => "RA",
        Op::Write => "W",
        Op::Zero => "WZ",
        _ => "D",
    };
    let flag = |is_set| if is_set { "F" } else { "" };
    format!("{}{op}{}S", flag(access.preflush), flag(access.fua))
}

/// The line or record of the request with this number, or `None` if the format cannot express it.
/// `variant` picks among the versions of a binary format.
pub fn entry(format: Format, access: &Access, number: u64, variant: u64) -> Option<Vec<u8>> {
    let (start, len) = (access.bytes.start, access.bytes.end - access.bytes.start);
    let (sector, sectors, letters) = (start / 512, len / 512, letters(access));
    let is_flush = *access == Access::FLUSH;
    let plain = access.is_transfer() && !access.preflush && !access.fua;
    let pick = |read, write| plain.then_some(if access.op == Op::Read { read } else { write });
    let read = pick(true, false).filter(|&is_read| is_read);
    let word = |read: &'static str, write| {
        pick(true, false).map(|is_read| if is_read { read } else { write })
    };
    let opcode = word("28", "2a").or(is_flush.then_some("35"));
    let line = match format {
        Format::Csv => format!("1,{number},{},{len},{sector}", opcode?),
        Format::Msr => format!("12816{number},web,0,{},{start},{len},21", word("Read", "Write")?),
        Format::Spc => format!("0,{sector},{len},{},0.{number}", word("r", "w")?),
        Format::Alibaba => format!("3,{},{start},{len},15778{number}", word("R", "W")?),
        Format::Tencent => format!("1538323200,{sector},{sectors},{},1283", word("0", "1")?),
        Format::Systor => format!("1456.{number},0.01,{},0,{start},{len}", word("R", "W")?),
        Format::Fio => {
            let other = is_flush.then_some("sync").or((access.op == Op::Discard).then_some("trim"));
            format!("/dev/sdb {} {start} {len}", word("read", "write").or(other)?)
        }
        Format::Blkparse => format!("  8,16  1 {number} 0.{number}  412  Q {letters} {sector} + {sectors} [a b]"),
        Format::Ftrace => format!(
            "   a b-412 [001] ..... 7.{number}: block_rq_issue: 8,16 {letters} {len} () {sector} + {sectors} be,0,4 [a b]"
        ),
        Format::Perf => format!(
            "   a b  412 [001] 7.{number}: block:block_rq_issue: 8,16 {letters} {len} () {sector} + {sectors} [a b]"
        ),
        Format::Biosnoop => format!("0.{number:<9} a b   412   sdb   {letters:<4} {sector:<10} {len:<7}   0.250"),
        Format::V6blk if is_flush => r#"{"event":"iodone","dev":0,"op":"flush","sector":0,"sectors":0}"#.into(),
        Format::V6blk if len == 4096 => format!(
            r#"{{"seconds":7.5,"task":"a \"b","event":"getblk","block":{},"dev":0,"op":"{}","result":"hit"}}"#,
            start / 4096,
            word("read", "write")?
        ),
        Format::Arc => read.map(|_| format!("{sector} {sectors} 0 {number}"))?,
        Format::Blocks if len == 4096 => read.map(|_| format!("{}", start / 4096))?,
        Format::V6blk | Format::Blocks => return None,
        Format::Blktrace => return Some(blktrace(1, access, number, variant)),
        Format::Vscsi => return Some(vscsi(u64::from_str_radix(opcode?, 16).ok()?, sector, len, variant)),
        Format::OracleGeneral => return read.map(|_| oracle(sector, len)),
    };
    Some(format!("{line}\n").into())
}

/// Joins fields, each a number and its size.
fn pack(fields: &[(u64, usize)], is_big: bool) -> Vec<u8> {
    let bytes = |&(number, size): &(u64, usize)| match is_big {
        true => number.to_be_bytes()[8 - size..].to_vec(),
        false => number.to_le_bytes()[..size].to_vec(),
    };
    fields.iter().flat_map(bytes).collect()
}

/// An event of the device 8,16 whose sequence and time are `number`.
pub fn blktrace(action: u64, access: &Access, number: u64, variant: u64) -> Vec<u8> {
    let op = match access.op {
        Op::Read => 1,
        Op::Write => 2,
        Op::Zero => 2 | (1 << 22),
        _ => 2 | (1 << 13),
    };
    let action =
        action | ((op | (u64::from(access.preflush) << 2) | (u64::from(access.fua) << 15)) << 16);
    // The older version has no room for a zeroing.
    let is_newer = variant & 1 == 1 || access.op == Op::Zero;
    let magic = 0x6561_7407 + u64::from(is_newer);
    let (sector, len) = (
        access.bytes.start / 512,
        access.bytes.end - access.bytes.start,
    );
    let start = [(magic, 4), (number, 4), (number, 8), (sector, 8), (len, 4)];
    let end = [((8 << 20) | 16, 4), (0, 4), (0, 2), (0, 2)];
    let fields = match is_newer {
        true => [
            &start[..],
            &[(412, 4), (action, 8)],
            &end,
            &[(0, 4), (0, 8)],
        ]
        .concat(),
        false => [&start[..], &[(action, 4), (412, 4)], &end].concat(),
    };
    pack(&fields, variant & 2 == 2)
}

fn vscsi(opcode: u64, sector: u64, len: u64, variant: u64) -> Vec<u8> {
    let (sizes, end) = ([(7, 4), (len, 4), (1, 4)], [(sector, 8), (5_000_000, 8)]);
    let fields = match variant & 1 {
        0 => [&sizes[..], &[(opcode, 2), (0x100, 2)], &end].concat(),
        _ => [&[(opcode, 2), (0x200, 2)], &sizes[..], &end, &[(250, 8)]].concat(),
    };
    pack(&fields, false)
}

pub fn oracle(id: u64, len: u64) -> Vec<u8> {
    pack(&[(5, 4), (id, 8), (len, 4), (u64::MAX, 8)], false)
}
