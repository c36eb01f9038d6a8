// SPDX-License-Identifier: GPL-2.0

//! Replays a trace, every request as a read and one at a time, and prints a row of hits and backing
//! reads for each size of cache: with read-ahead off, and as it is by default.
//!
//!     cargo run --example replay -- TRACE.csv NBUF...
//!
//! The trace is a CSV with the columns `size`, in bytes, and `lbn`, in sectors.

use std::{error::Error, fs, ops::Range};

use v6blk_cache::{Op, Policy, Settings, Stat};
use v6blk_sim::{job::Job, model::Model, timed::Simulation};

fn parse(text: &str) -> Result<Vec<Range<u64>>, Box<dyn Error>> {
    let mut lines = text.lines().map(|line| line.split(',').collect::<Vec<_>>());
    let header = lines.next().ok_or("the trace is empty")?;
    let column = |name| header.iter().position(|&word| word == name);
    let (size, lbn) = column("size")
        .zip(column("lbn"))
        .ok_or("no column size or lbn")?;
    let request = |fields: Vec<&str>| {
        let number = |at: usize| fields.get(at)?.parse::<u64>().ok();
        let start = number(lbn)? * 512;
        Some(start..start + number(size)?)
    };
    Ok(lines
        .map(request)
        .collect::<Option<_>>()
        .ok_or("a line is malformed")?)
}

fn main() -> Result<(), Box<dyn Error>> {
    let mut arguments = std::env::args().skip(1);
    let path = arguments.next().ok_or("usage: replay TRACE.csv NBUF...")?;
    let requests = parse(&fs::read_to_string(path)?)?;
    let end = requests.iter().map(|bytes| bytes.end).max().unwrap_or(0);
    println!(
        "nbuf, readahead; then hits, backing reads and MiB read for {:?}",
        Policy::ALL
    );
    for nbuf in arguments {
        for readahead in [0, Settings::default().readahead] {
            print!("{nbuf:>6} {readahead:>8}");
            for policy in Policy::ALL {
                let settings = Settings {
                    policy,
                    readahead,
                    ..Settings::default()
                };
                let mut sim = Simulation::cached(Model::FIFO, end, nbuf.parse()?, settings);
                for bytes in &requests {
                    sim.run(Job::once(Op::Read, bytes.clone()));
                }
                let device = sim.device().ok_or("there is no cache")?;
                let [hits, reads, bytes] =
                    [Stat::ReadHits, Stat::BackingReads, Stat::BackingReadBytes]
                        .map(|stat| device.stat(stat));
                print!(" | {hits:>7} {reads:>7} {:>5}", bytes >> 20);
            }
            println!();
        }
    }
    Ok(())
}
