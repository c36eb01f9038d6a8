// SPDX-License-Identifier: GPL-2.0

//! A warm restart: saving which blocks a device has cached, and having it read them again.

use std::{ops::Range, path::Path};

use anyhow::{ensure, Context, Result};
use v6blk_cache::BlockSize;
use v6blk_options::MAX_LINE;

use crate::{
    blocklist::{self, BlockList, Geometry},
    buffers::Buffers,
    device::Device,
    progress,
    rundir::Lock,
    sysfs, text,
};

/// About how many bytes the module is asked for at a time, and in how many runs at most.
const STEP_BYTES: u64 = 16 << 20;
const STEP_RUNS: usize = 64;

fn geometry(device: Device) -> Result<Geometry> {
    Ok(Geometry {
        size: device.number("size")?,
        block_size: device.number("block_size")?,
    })
}

fn lock_name(device: Device) -> String {
    format!("warm-{}", device.name())
}

/// Returns the bytes that are cached.
pub fn save(device: Device, path: &Path) -> Result<u64> {
    let (blocks, geometry) = (
        Buffers::of(device)?.map(|record| Ok(record?.block.0)),
        geometry(device)?,
    );
    ensure!(
        !Lock::is_held(&lock_name(device)),
        "{device} is still being warmed, so {} is left as it is",
        path.display()
    );
    let count =
        blocklist::save(path, geometry, blocks).with_context(|| path.display().to_string())?;
    Ok(count * geometry.block_size)
}

/// A list that has been checked against a device, and cut down to what fits its cache.
pub struct Warming {
    device: Device,
    block_size: u64,
    /// The most blocks that the module reads at once.
    cluster: u64,
    /// The coldest first.
    runs: Vec<Range<u64>>,
    /// The bytes that do not fit.
    pub left_out: u64,
}

fn blocks_in(runs: &[Range<u64>]) -> u64 {
    runs.iter()
        .fold(0, |sum, run| sum.saturating_add(run.end - run.start))
}

impl Warming {
    pub fn plan(device: Device, path: &Path) -> Result<Self> {
        let Geometry { size, block_size } = geometry(device)?;
        let known = BlockSize::new(block_size)
            .with_context(|| format!("{device}: unknown block_size {block_size}"))?;
        let list = BlockList::load(path).with_context(|| path.display().to_string())?;
        ensure!(
            list.geometry.size == size,
            "{}: is for a device of {} bytes, and {device} has {size}",
            path.display(),
            list.geometry.size,
        );
        let devices = 1 + device.text("share")?.split_whitespace().count() as u64;
        let runs = list.warmest(block_size, device.number("nbuf")? / devices);
        let listed = blocks_in(&list.runs).saturating_mul(list.geometry.block_size);
        let left_out = listed.saturating_sub(blocks_in(&runs) * block_size);
        Ok(Self {
            device,
            block_size,
            cluster: known.cluster_limit().into(),
            runs,
            left_out,
        })
    }

    /// Tells `report` the bytes that are done and those that are left. Returns them all.
    pub fn run(self, mut report: impl FnMut(u64, u64)) -> Result<u64> {
        let _warming = Lock::wait_for(&lock_name(self.device))?;
        let sequence = self.device.sequence()?;
        let tell = |verb: &str, runs: &[Range<u64>]| {
            let words = runs
                .iter()
                .map(|run| format!("{}+{}", run.start, run.end - run.start));
            let line = format!("{verb} {}", words.collect::<Vec<_>>().join(" "));
            ensure!(
                self.device.sequence().ok() == Some(sequence),
                "{} has been removed",
                self.device
            );
            sysfs::write_out_of_turn(&self.device.file("warm"), line.as_bytes(), |_| None)
        };

        let reads = self.in_transfers();
        let (total, mut done, mut rest) = (blocks_in(&reads) * self.block_size, 0, &reads[..]);
        while !rest.is_empty() {
            report(done, total - done);
            let fits = |&count: &usize| blocks_in(&rest[..count]) * self.block_size <= STEP_BYTES;
            let count = (1..=rest.len().min(STEP_RUNS))
                .take_while(fits)
                .last()
                .unwrap_or(1);
            let step;
            (step, rest) = rest.split_at(count);
            tell("read", step)?;
            done += blocks_in(step) * self.block_size;
        }
        // Two numbers of 20 digits at most, and their separators.
        self.runs
            .chunks(MAX_LINE / 43)
            .try_for_each(|runs| tell("promote", runs))?;
        report(total, 0);
        Ok(total)
    }

    /// Cut as the module would cut them, so that a step ends between two of its reads.
    fn in_transfers(&self) -> Vec<Range<u64>> {
        let most = self.cluster;
        let cut = |run: Range<u64>| {
            run.clone()
                .step_by(most as usize)
                .map(move |start| start..run.end.min(start + most))
        };
        blocklist::sorted(self.runs.clone())
            .into_iter()
            .flat_map(cut)
            .collect()
    }
}

/// Warms a device, perhaps with a progress `bar`, and says what it did.
pub fn warm(device: Device, path: &Path, bar: bool) -> Result<()> {
    let warming = Warming::plan(device, path)?;
    let (left_out, errors) = (warming.left_out, device.number("stats/read_errors")?);
    let draw = |done, left| _ = bar && progress::draw(device, "read", done, left).is_ok();
    let warmed = warming.run(draw);
    if bar {
        progress::end().ok();
    }
    let warmed = text::size(warmed?);
    let failed = device.number("stats/read_errors")?.saturating_sub(errors);
    ensure!(
        failed == 0,
        "the store of {device} failed {failed} reads, so some blocks are not cached"
    );
    Ok(text::print(match left_out {
        0 => format!("{device}: warmed {warmed}"),
        _ => format!(
            "{device}: warmed {warmed}; the coldest {} do not fit",
            text::size(left_out)
        ),
    })?)
}
