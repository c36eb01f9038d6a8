// SPDX-License-Identifier: GPL-2.0

//! A device and its disk, driven by hand.

use std::{ops::Range, rc::Rc, sync::Arc};

use v6blk_cache::*;

use super::{
    disk::Disk,
    host::{answer, Bells, Host, Receipt, Request, CPU, MID_COPY},
};

/// The sectors in a block of the default size.
pub const BLOCK: u64 = 8;

pub fn blocks(range: Range<u64>) -> Range<u64> {
    range.start * BLOCK..range.end * BLOCK
}

pub fn block(number: u64) -> Range<u64> {
    blocks(number..number + 1)
}

/// The default settings without read-ahead, and with writes delayed whatever flushes there are.
pub fn plain() -> Settings {
    Settings {
        readahead: 0,
        flush_ms: 0,
        ..Settings::default()
    }
}

pub fn buffers_of(device: &Device<Host>) -> Vec<Record> {
    let (mut listing, mut all) = (device.listing(0).expect("the host has memory"), Vec::new());
    device.list(&mut listing, usize::MAX, |record| all.push(record));
    all
}

pub struct Rig {
    pub device: Device<Host>,
    pub disk: Disk,
    pub bells: Bells,
}

impl Rig {
    pub fn new(nbuf: u32, blocks: u64, settings: Settings) -> Self {
        let cache = Arc::new(Cache::binit(BlockSize::DEFAULT, nbuf).unwrap());
        Self::on(&cache, blocks * BLOCK, settings)
    }

    pub fn on(cache: &Arc<Cache<Host>>, sectors: u64, settings: Settings) -> Self {
        let bells = Bells::default();
        let device = Device::attach(cache.clone(), sectors, settings, bells.clone());
        let disk = Disk::new(sectors);
        disk.state().takes_fua = settings.store_fua;
        Self {
            device: device.unwrap().unwrap(),
            disk,
            bells,
        }
    }

    pub fn submit(&self, op: Op, flags: Flags, sectors: Range<u64>, value: u32) -> Arc<Receipt> {
        let request = Request::new(op, flags, sectors, value);
        let receipt = request.receipt.clone();
        self.device.submit(request, &self.disk);
        receipt
    }

    pub fn start_read(&self, sectors: Range<u64>) -> Arc<Receipt> {
        self.submit(Op::Read, Flags::default(), sectors, u32::MAX)
    }

    pub fn start_write(&self, sectors: Range<u64>, value: u32) -> Arc<Receipt> {
        self.submit(Op::Write, Flags::default(), sectors, value)
    }

    pub fn start_flush(&self) -> Arc<Receipt> {
        self.submit(
            Op::Write,
            Flags {
                preflush: true,
                ..Flags::default()
            },
            0..0,
            0,
        )
    }

    /// Runs the worker for as long as it is wanted. The disk stands still.
    pub fn work(&self) {
        while answer(&self.bells.worker) {
            self.device.work(&self.disk);
        }
    }

    pub fn finish(&self, index: usize, fails: impl Fn(Extent) -> bool) {
        let (tag, outcome) = self.disk.finish(index, fails);
        self.answer(tag, outcome);
    }

    pub fn answer(&self, tag: Tag, outcome: Outcome) {
        let context = self.disk.state().answers_in_thread;
        let context = if context {
            Context::Thread
        } else {
            Context::Interrupt
        };
        self.device.iodone(tag, outcome, context, &self.disk);
    }

    /// Turns down the pending request with this index, if it is eager.
    pub fn refuse(&self, index: usize) {
        if let Some(tag) = self.disk.refuse(index) {
            self.answer(tag, Err(Errno::AGAIN));
        }
    }

    /// Runs the worker and the disk until both are idle.
    pub fn settle_failing(&self, fails: impl Fn(Extent) -> bool) {
        self.work();
        while self.disk.pending() > 0 {
            self.finish(0, &fails);
            self.work();
        }
    }

    pub fn settle(&self) {
        self.settle_failing(|_| false);
    }

    /// Sees a request through, and returns its data.
    pub fn complete(&self, receipt: Arc<Receipt>) -> Vec<u32> {
        self.settle();
        assert_eq!(receipt.outcome(), Some(Ok(())));
        receipt.values()
    }

    pub fn read(&self, sectors: Range<u64>) -> Vec<u32> {
        self.complete(self.start_read(sectors))
    }

    pub fn write(&self, sectors: Range<u64>, value: u32) {
        self.complete(self.start_write(sectors, value));
    }

    pub fn flush(&self) {
        self.complete(self.start_flush());
    }

    /// Replaces the disk with one that has only what was flushed.
    pub fn restart_disk(&self) -> Rewrite {
        self.device.pause_store();
        self.settle_failing(|_| true);
        assert!(self.device.is_store_idle());
        let durable = self.disk.state().durable.clone();
        self.disk.state().current = durable;
        let rewrite = self.device.store_replaced();
        self.device.resume_store();
        rewrite
    }

    /// Has a second CPU `miss` in the middle of the first one's `hit`.
    pub fn crowd(self: &Arc<Self>, hit: Range<u64>, miss: Range<u64>) {
        let rig = self.clone();
        MID_COPY.set(Some(Rc::new(move || {
            if CPU.with(|cpu| cpu.replace(1)) == 0 {
                rig.read(miss.clone());
                CPU.with(|cpu| cpu.set(0));
            }
        })));
        CPU.with(|cpu| cpu.set(0));
        self.read(hit);
        MID_COPY.set(None);
    }

    pub fn stat(&self, stat: Stat) -> u64 {
        self.device.stat(stat)
    }

    /// Its buffers, the next victim first.
    pub fn buffers(&self) -> Vec<Record> {
        buffers_of(&self.device)
    }

    /// The sectors of each write that the disk has been asked for.
    pub fn writes(&self) -> Vec<Range<u64>> {
        let state = self.disk.state();
        let writes = state.log.iter().filter(|entry| entry.0 == Some(Op::Write));
        writes.map(|(_, extent)| extent.start..extent.end).collect()
    }
}
