// SPDX-License-Identifier: GPL-2.0

//! Making a device longer while it is in use.

use kernel::prelude::*;

use super::registry::{Registry, Role};
use crate::{
    cache::SECTOR_SIZE,
    refusal::{refuse, require_admin, ErrnoText, Refusal},
};

/// `None` is all that the store has.
pub(crate) fn grow(registry: &Registry, id: u8, wanted: Option<u64>) -> Result<(), Refusal> {
    require_admin("size")?;
    let device = registry.get(id).ok_or(ENODEV)?;
    let _alone = device.reshape("size")?;
    let (store, backend) = (&device.store, device.store.backend());
    let size = store.fit_growth(wanted)?;
    if device.is_logged() {
        let secured = registry.run(id, |device| device.secure_store());
        secured.map_err(|error| {
            refuse!(
                error,
                "size={size}: the store cannot be flushed: {}",
                ErrnoText(error)
            )
        })?;
    }
    registry.reserve_region(
        id,
        Role::Store,
        store.region_of_size(&backend, size),
        backend.name(),
    )?;
    // From the bottom up, so that no request reaches a layer that does not expect it.
    store.grow(size);
    device.cache.grow(size / SECTOR_SIZE as u64);
    device.disk.resize(size);
    Ok(())
}
