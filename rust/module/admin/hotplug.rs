// SPDX-License-Identifier: GPL-2.0

//! A backing disk that goes away.

use kernel::{prelude::*, sync::Arc};

use super::registry::Registry;
use crate::{
    cache::Op,
    options::Text,
    store::Presence,
    sys::block::holder::{BdevId, HolderOps},
};

/// Claims a disk for the device with this number.
pub(crate) struct Claimant {
    pub(crate) registry: Arc<Registry>,
    pub(crate) id: u8,
}

impl HolderOps for Claimant {
    /// What cannot be written stays in the cache, and can be read.
    fn mark_dead(&self, bdev: BdevId, surprise: bool) {
        let id = self.id;
        let Some(device) = self.registry.get(id) else {
            return;
        };
        let Some(departure) = device.store.departure_of(bdev) else {
            return;
        };
        if !surprise {
            // Those above write what they have, then we do.
            device.disk.report_dead(false);
            departure.reach(Presence::Leaving);
            let _ = device.submit_with_retries(Op::Drop);
        }
        departure.reach(Presence::Gone);
        pr_warn!(
            "v6blk{id}: {} is gone\n",
            format_args!("{}", Text(device.store.backend().name()))
        );
        if surprise {
            device.disk.report_dead(true);
        }
    }
}
