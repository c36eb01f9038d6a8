// SPDX-License-Identifier: GPL-2.0

//! A device with a log, whose threads and disks are driven by hand.

use std::{cell::RefCell, ops::Range, sync::Arc};

use v6blk_cache::*;
use v6blk_sim::{
    host::{Host, Receipt, Request},
    log::{fill_with, region_of, values_of, Platter},
    rig::Rig,
};

/// A platter that is shared. `mid_write` runs in the middle of each write, and can make it fail.
pub struct Shared<'a> {
    pub platter: &'a RefCell<Platter>,
    pub mid_write: &'a dyn Fn() -> Outcome,
}

impl Medium for Shared<'_> {
    fn size(&self) -> u64 {
        self.platter.borrow().size()
    }

    fn read(&mut self, offset: u64, bytes: &mut [u8]) -> Outcome {
        self.platter.borrow_mut().read(offset, bytes)
    }

    fn write(&mut self, offset: u64, bytes: &[u8]) -> Outcome {
        self.platter.borrow_mut().begin(offset, bytes);
        (self.mid_write)().map(|()| self.platter.borrow_mut().settle(offset))
    }

    fn flush(&mut self) -> Outcome {
        Ok(())
    }
}

pub fn flush_request() -> Request {
    let flags = Flags {
        preflush: true,
        unheard: true,
        ..Flags::default()
    };
    Request::new(Op::Write, flags, 0..0, 0)
}

pub struct Logged {
    pub rig: Rig,
    pub platter: RefCell<Platter>,
    pub geometry: Geometry,
}

impl Logged {
    pub fn new(mut rig: Rig, geometry: Geometry) -> Self {
        rig.device.add_log(geometry).unwrap();
        let platter = Platter::blank(geometry.total()).into();
        let logged = Self {
            rig,
            platter,
            geometry,
        };
        logged.open(1);
        logged
    }

    pub fn writer(&self) -> LogWriter<Host, Shared<'_>> {
        let (platter, mid_write) = (&self.platter, &|| Ok(()));
        LogWriter::new(Shared { platter, mid_write }).unwrap()
    }

    /// Recovers the log and opens it, as the driver does.
    pub fn open(&self, identity: u64) {
        let (device, mut writer) = (&self.rig.device, self.writer());
        let report =
            recover_from_log::<Host>(&mut writer.medium, &mut &*self, device.log_recovery());
        assert!(report.is_ok_and(|report| report.emptied), "{report:?}");
        (&mut &*self).flush().unwrap();
        device.open_log(&mut writer, &mut &*self, identity).unwrap();
    }

    pub fn start_unlogged(&self, request: Request) -> Arc<Receipt> {
        let receipt = request.receipt.clone();
        self.rig.device.submit_unlogged(request, &self.rig.disk);
        receipt
    }

    /// Runs the worker, the store and the committer until they are idle.
    pub fn settle(&self) {
        self.rig.settle();
        while let Ok(mut commit) = self.rig.device.begin_commit() {
            let outcome = commit.write_log(&mut self.writer().medium);
            self.rig.device.end_commit(commit, outcome, &self.rig.disk);
            self.rig.settle();
        }
    }

    pub fn complete(&self, receipt: Arc<Receipt>) -> Vec<u32> {
        self.settle();
        self.rig.complete(receipt)
    }

    pub fn commit(&self) {
        let request = flush_request();
        let receipt = request.receipt.clone();
        self.rig.device.commit(request, &self.rig.disk);
        self.complete(receipt);
    }

    pub fn write(&self, sectors: Range<u64>, value: u32) {
        self.complete(self.rig.start_write(sectors, value));
    }

    pub fn install(&self) {
        if let Some(install) = self.rig.device.begin_install() {
            self.complete(self.start_unlogged(flush_request()));
            self.rig
                .device
                .install_trans(install, Ok(()), &mut self.writer())
                .unwrap();
        }
    }
}

impl Target for &Logged {
    fn region(&self) -> Region {
        region_of(self.rig.disk.state().current.len())
    }

    fn name(&self) -> &[u8] {
        b""
    }

    fn differs_from_file(&self, _: &[u8]) -> bool {
        false
    }

    fn read(&mut self, sector: u64, block: &mut [u8]) -> Outcome {
        let request = Request::new(Op::Read, Flags::default(), sector..sector + 8, 0);
        fill_with(block, &self.complete(self.start_unlogged(request)));
        Ok(())
    }

    fn apply(&mut self, Change { op, extent, data }: Change<'_>) -> Outcome {
        let sectors = extent.start..extent.end;
        self.complete(self.start_unlogged(match op {
            Op::Write => Request::writing(sectors, values_of(data)),
            _ => Request::new(op, Flags::default(), sectors, 0),
        }));
        Ok(())
    }

    fn flush(&mut self) -> Outcome {
        self.complete(self.start_unlogged(flush_request()));
        Ok(())
    }
}
