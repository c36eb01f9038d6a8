// SPDX-License-Identifier: GPL-2.0

//! Passing up what a backing disk announces: that it is going away, or is to be synced or frozen.

use kernel::{prelude::*, sync::Arc};

use super::{lifecycle::InUse, registry::Registry};
use crate::{
    cache::{Health, Op},
    options::Text,
    store::Presence,
    sys::block::holder::{BdevId, HolderOps},
};

/// Claims a disk for the device with this number.
pub(crate) struct Claimant {
    pub(crate) registry: Arc<Registry>,
    pub(crate) id: u8,
}

impl Claimant {
    /// Does `work` if `bdev` is the device's store. It gets a thread of its own: the caller holds a
    /// lock of `bdev`, which lockdep cannot tell from the same lock of a device above.
    fn pass_up(&self, bdev: BdevId, work: fn(&InUse) -> Result) -> Result {
        let device = self.registry.get(self.id);
        let Some(device) = device.filter(|device| device.store.is(bdev)) else {
            return Ok(());
        };
        match self.registry.spawn(self.id, work) {
            Ok(task) => task.join(),
            Err(_) => work(&device),
        }
    }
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
            device
                .disk
                .partitions()
                .for_each(|part| part.mark_dead(false));
            departure.reach(Presence::Leaving);
            let _ = device.submit_with_retries(Op::Drop);
        }
        departure.reach(Presence::Gone);
        pr_warn!(
            "v6blk{id}: {} is gone\n",
            format_args!("{}", Text(device.store.backend().name()))
        );
        if surprise {
            device
                .disk
                .partitions()
                .for_each(|part| part.mark_dead(true));
        }
        if device.cache.health() != Health::Clean {
            pr_warn!("v6blk{id}: what it did not take stays in the cache, for a store that replaces it\n");
        }
    }

    fn sync(&self, bdev: BdevId) {
        let _ = self.pass_up(bdev, |device| {
            device.disk.partitions().for_each(|part| part.sync());
            device.submit_unheard(Op::Write)
        });
    }

    /// A filesystem whose flush fails refuses it. The cache's own failure does not, because a mapped
    /// store must be suspended to be repaired.
    fn freeze(&self, bdev: BdevId) -> Result {
        self.pass_up(bdev, |device| {
            let mut frozen = KVec::new();
            for part in device.disk.partitions() {
                frozen.push(part.freeze()?, GFP_KERNEL)?;
            }
            if device.submit_unheard(Op::Write).is_err() {
                pr_warn!(
                    "v6blk{}: its store is frozen without the data that it has refused\n",
                    device.id
                );
            }
            device.set_frozen(frozen);
            Ok(())
        })
    }

    fn thaw(&self, bdev: BdevId) {
        let _ = self.pass_up(bdev, |device| {
            device.set_frozen(KVec::new());
            Ok(())
        });
    }
}
