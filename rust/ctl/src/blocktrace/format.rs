// SPDX-License-Identifier: GPL-2.0

//! The formats, and what each can record.

use clap::ValueEnum;

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Format {
    /// A header that names op (a SCSI opcode in hex), size (bytes) and lbn (sectors)
    Csv,
    /// MSR Cambridge: time, host, disk, Read or Write, offset, bytes, latency
    Msr,
    /// SPC (UMass): unit, sector, bytes, R or W, seconds
    Spc,
    /// Alibaba: device, R or W, offset, bytes, microseconds
    Alibaba,
    /// Tencent CBS: seconds, sector, sectors, 0 to read or 1 to write, volume
    Tencent,
    /// SYSTOR '17: a header that names IOType, LUN, Offset and Size
    Systor,
    /// fio's iolog, version 2 or 3
    Fio,
    /// The text that blkparse prints
    Blkparse,
    /// The binary files that blktrace writes
    Blktrace,
    /// The block events of ftrace or trace-cmd report, such as block_rq_issue
    Ftrace,
    /// The same events as perf script prints them
    Perf,
    /// The text that biosnoop prints, from bcc or libbpf-tools
    Biosnoop,
    /// What v6blkctl trace --json prints
    V6blk,
    /// VMware's binary vscsiStats trace, version 1 or 2
    Vscsi,
    /// libCacheSim's binary format, if its ids are addresses
    #[value(name = "oracleGeneral")]
    OracleGeneral,
    /// ARC: first sector, sectors and two more numbers
    Arc,
    /// One number a line, each a read of 4 KiB
    Blocks,
}

impl Format {
    /// The word that `--format` takes.
    pub fn name(self) -> String {
        let value = self.to_possible_value();
        value.map_or_else(String::new, |value| value.get_name().into())
    }

    pub fn is_binary(self) -> bool {
        matches!(self, Self::Blktrace | Self::Vscsi | Self::OracleGeneral)
    }

    pub fn is_delimited(self) -> bool {
        matches!(
            self,
            Self::Csv | Self::Msr | Self::Spc | Self::Alibaba | Self::Tencent | Self::Systor
        )
    }

    /// Whether it comes from the tracers of Linux's block layer, which also record FUA.
    pub fn is_from_linux(self) -> bool {
        matches!(
            self,
            Self::Blkparse | Self::Blktrace | Self::Ftrace | Self::Perf | Self::Biosnoop
        )
    }

    pub fn records_flushes(self) -> bool {
        self.is_from_linux() || matches!(self, Self::Csv | Self::Fio | Self::V6blk | Self::Vscsi)
    }

    pub fn records_writes(self) -> bool {
        !matches!(self, Self::OracleGeneral | Self::Arc | Self::Blocks)
    }

    pub fn names_disks(self) -> bool {
        self.records_writes() && !matches!(self, Self::Csv | Self::Vscsi)
    }

    /// Whether it leaves open how many bytes an address counts.
    pub fn lacks_address_unit(self) -> bool {
        matches!(self, Self::V6blk | Self::OracleGeneral | Self::Blocks)
    }

    /// What a message calls one of its entries.
    pub fn entry(self) -> &'static str {
        if self.is_binary() {
            "record"
        } else {
            "line"
        }
    }
}
