// SPDX-License-Identifier: GPL-2.0

//! Going on with the same data under a new name, after a store has failed or gone.

use kernel::{prelude::*, types::ScopeGuard};

use super::{
    lifecycle::InUse,
    logging::Changing,
    registry::{Registry, Role},
};
use crate::{
    cache::{Health, LogState, Op, Platform, Rewrite},
    device::{platform::Kernel, Device},
    options::{Backing, Text},
    refusal::{refuse, require_admin, ErrnoText, Refusal},
    store::Backend,
    sys::{system::poll_killable, task::workqueue::with_noio},
};

pub(crate) fn replace_store(
    registry: &Registry,
    id: u8,
    backing: Backing<'_>,
) -> Result<(), Refusal> {
    require_admin("backing")?;
    let device = registry.get(id).ok_or(ENODEV)?;
    let (Backing::Path(path), false) = (backing, device.store.is_volatile()) else {
        return Err(refuse!(
            EINVAL,
            "backing: RAM can neither replace a store nor be replaced"
        ));
    };
    let name = Text(path);
    let failed = |error| refuse!(error, "backing={name}: {}", ErrnoText(error));
    let _alone = device.reshape("backing")?;

    if is_healthy(registry, &device).map_err(failed)? {
        return Err(refuse!(
            EBUSY,
            "backing={name}: the store of v6blk{id} is healthy; only one that fails or is gone can be replaced"
        ));
    }
    let mut backend = device.store.open_replacement(path)?;
    registry.check_stack(id, &backend, device.log().is_some())?;
    let changing = Changing::begin(device.try_clone()?).map_err(failed)?;
    let logged = device.is_logged();
    let bytes = device.log().map(|log| log.geometry.transaction());
    let image = bytes.map(Kernel::bytes).transpose()?;
    let reserve = |region| registry.reserve_region(id, Role::Store, region, path);
    let old_region = device.store.region_in(&device.store.backend());
    reserve(device.store.region_in(&backend))?;
    // Reclaim could wait for a request that is being held back.
    let (rewrite, repaired) = with_noio(|| swap_and_repair(registry, changing, &mut backend, image))
        .inspect_err(|_| drop(reserve(old_region)))
        .map_err(|error| match error {
            EIO => refuse!(
                EIO,
                "backing={name}: the log of v6blk{id} is failing; repair it, or set log to \"none force\""
            ),
            _ => failed(error),
        })?;
    relink(&device, &backend);
    // The old store's thaw would no longer be passed up.
    device.set_frozen(KVec::new());

    let (old, buffers) = (Text(backend.name()), rewrite.buffers);
    pr_info!(
        "v6blk{id}: {}; {buffers} buffers that were never flushed are written again\n",
        format_args!("{name} replaces {old}")
    );
    if rewrite.lost && !logged {
        pr_crit!(
            "v6blk{id}: writes that {} took but never flushed are no longer cached, and may be lost; the next flush fails\n",
            format_args!("{old}")
        );
    }
    repaired.map_err(|error| match error {
        EINTR => failed(error),
        _ => refuse!(
            error,
            "backing={name}: is the store now, but the log could not be replayed to it; set backing again"
        ),
    })
}

/// Changes the store, and then replays the log to it, if there is one. That goes on if the caller is
/// killed, and has a result of its own.
fn swap_and_repair(
    registry: &Registry,
    mut device: Changing,
    backend: &mut Backend,
    image: Option<VVec<u8>>,
) -> Result<(Rewrite, Result)> {
    if device.is_logged() {
        if device.log().is_some_and(|log| log.condition.is_failing()) {
            return Err(EIO);
        }
        device.quiesce()?;
    }
    if device.cache.log_state() == Some(LogState::Open) {
        registry.run(device.id, |device| device.commit())?;
    }
    let rewrite = swap(&device, backend)?;
    // Without memory for its new name, the log goes on with the old one.
    let _ = device.name_store_in_log();
    if !device.is_logged() {
        return Ok((rewrite, Ok(())));
    }
    let repair = registry.background.spawn(move || {
        device.recover_log(device.cache.log_recovery(), image)?;
        device.open_log()?;
        // The next flush that is heard fails for writes that the cache took for lost. The log had them.
        let _ = device.submit_unlogged(Op::Write, false);
        Ok(())
    });
    Ok((rewrite, repair.and_then(|task| task.wait())))
}

/// A store that has had nothing to write does not count as failing, so it is tried with a read.
fn is_healthy(registry: &Registry, device: &Device) -> Result<bool> {
    if device.health() == Health::Failing {
        return Ok(false);
    }
    match registry.run(device.id, |device| device.store.probe()) {
        Err(EIO) => Ok(false),
        probed => probed.map(|()| true),
    }
}

/// The old store's links go first, since the new one may have its name.
fn relink(device: &InUse, old: &Backend) {
    old.unlink(&device.disk);
    if let Err(error) = device.store.backend().link(&device.disk) {
        pr_warn!(
            "v6blk{}: sysfs does not show what it lies on: {}\n",
            device.id,
            format_args!("{}", ErrnoText(error))
        );
    }
}

/// The old store must first answer all that it was asked, because it has the buffers' pages. After
/// a success, `backend` is the old one.
fn swap(device: &Device, backend: &mut Backend) -> Result<Rewrite> {
    let cache = &device.cache;
    cache.pause_store();
    let _paused = ScopeGuard::new(|| cache.resume_store());
    poll_killable(|| cache.is_store_idle().then_some(()))?;
    device.store.swap(backend)?;
    cache.strand_log();
    let backend = device.store.backend();
    cache.configure(|settings| backend.describe(settings));
    Ok(cache.store_replaced())
}
