// SPDX-License-Identifier: GPL-2.0

//! A bio-based disk.

use core::ptr::{null, null_mut};

use kernel::{
    bindings,
    error::{from_err_ptr, to_result},
    prelude::*,
    static_lock_class,
    sync::{
        atomic::{Acquire, Atomic, Full, Relaxed, Release},
        Arc,
    },
    types::ScopeGuard,
};

use super::{
    bio::{split_write, Bio},
    geometry::getgeo,
    limits::QueueLimits,
    partition::Partitions,
};
use crate::sys::{helpers::*, system::sleep_ms, user::sysfs::Parent};

/// What serves a disk.
pub(crate) trait Driver: Send + Sync + 'static {
    /// Takes a request. It must not wait for I/O: nested bios only start when it returns.
    fn submit(&self, bio: Bio);
    /// Writes what it holds, for someone who expects that but has sent no flush.
    fn write_out(&self);
}

/// Tells disks apart for as long as they exist.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct DiskId(usize);

impl DiskId {
    pub(in crate::sys) fn of(disk: *mut bindings::gendisk) -> Self {
        Self(disk.addr())
    }
}

/// A disk that has yet to be added.
pub(crate) struct DiskSpec<'a> {
    pub(crate) name: &'a CStr,
    pub(crate) bytes: u64,
    pub(crate) readonly: bool,
    /// Cleaning its dirty pages takes memory, so they are held to 1% of the system's limit, as FUSE's
    /// are. Otherwise they could be all that is left to reclaim.
    pub(crate) needs_memory: bool,
    pub(crate) limits: QueueLimits,
    /// Writes of more bytes than this reach the driver in parts.
    pub(crate) max_write: u32,
}

const NEED_PART_SCAN: c_ulong = bindings::GD_NEED_PART_SCAN as c_ulong;
const SUPPRESS_PART_SCAN: c_ulong = bindings::GD_SUPPRESS_PART_SCAN as c_ulong;

/// `Shared::openers` while nobody may open the disk.
const OPENS_BLOCKED: i32 = -1;

/// Makes the driver's own files in a disk's directory.
type Populate<'a> = &'a mut dyn FnMut(Parent<'_>);

struct Shared<T> {
    openers: Atomic<i32>,
    /// How many of them have claimed a device of the disk. It changes under the disk's `open_mutex`.
    claims: Atomic<usize>,
    /// The address of a [`Populate`] until it has been called, and then 0.
    populate: Atomic<usize>,
    max_write: u32,
    driver: Arc<T>,
}

/// A disk that is visible until this is dropped.
///
/// # Invariants
///
/// `raw` is a disk that has been added, and whose `private_data` is `shared`.
pub(crate) struct Disk<T: Driver> {
    raw: *mut bindings::gendisk,
    shared: Arc<Shared<T>>,
}

// SAFETY: A disk may be deleted by any thread.
unsafe impl<T: Driver> Send for Disk<T> {}
// SAFETY: The block layer does its own locking.
unsafe impl<T: Driver> Sync for Disk<T> {}

impl<T: Driver> Disk<T> {
    const OPERATIONS: &'static bindings::block_device_operations =
        &bindings::block_device_operations {
            submit_bio: Some(Self::submit_bio),
            open: Some(Self::open),
            release: Some(Self::release),
            getgeo: Some(getgeo),
            owner: &raw mut __this_module,
            // SAFETY: Every other member is optional.
            ..unsafe { core::mem::zeroed() }
        };

    /// `BLKFLSBUF` never reaches a driver. All that it calls is the `sync` of a device's holder, so
    /// this stands in where there is none.
    const NO_HOLDER: &'static bindings::blk_holder_ops = &bindings::blk_holder_ops {
        sync: Some(Self::flush_buffers),
        ..pin_init::zeroed()
    };

    /// A group of attributes that shows none. Groups cannot nest, and asking what is visible in one
    /// is the driver core's only call between making a disk's directory and telling udev.
    const GROUPS: &'static [*const bindings::attribute_group] = &[
        &bindings::attribute_group {
            is_bin_visible: Some(Self::populate),
            bin_attrs: [
                &bindings::bin_attribute {
                    attr: bindings::attribute {
                        name: c"v6blk".to_bytes_with_nul().as_ptr(),
                        ..pin_init::zeroed()
                    },
                    ..pin_init::zeroed()
                },
                null::<bindings::bin_attribute>(),
            ]
            .as_ptr(),
            ..pin_init::zeroed()
        },
        null(),
    ];

    /// Adds a disk, without reading it. Anyone may open it, so `driver` must be ready for requests.
    ///
    /// The `files` that are made in its directory exist before udev hears of it.
    pub(crate) fn add<F>(
        spec: DiskSpec<'_>,
        driver: Arc<T>,
        files: impl Fn(Parent<'_>) -> Result<F>,
    ) -> Result<(Self, F)> {
        let mut made = Err(ENOENT);
        let disk = Self::register(spec, driver, &mut |directory| made = files(directory))?;
        Ok((disk, made?))
    }

    fn register(
        mut spec: DiskSpec<'_>,
        driver: Arc<T>,
        mut populate: Populate<'_>,
    ) -> Result<Self> {
        let shared = Arc::new(
            Shared {
                openers: Atomic::new(0),
                claims: Atomic::new(0),
                populate: Atomic::new(&raw mut populate as usize),
                max_write: spec.max_write,
                driver,
            },
            GFP_KERNEL,
        )?;
        let class = static_lock_class!().as_ptr();
        // SAFETY: The limits and the static lock class are valid.
        let raw = from_err_ptr(unsafe {
            bindings::__blk_alloc_disk(&mut spec.limits.0, bindings::NUMA_NO_NODE, class)
        })?;
        // SAFETY: This is the reference that the allocation gave.
        let unadded = ScopeGuard::new(move || unsafe { bindings::put_disk(raw) });

        // SAFETY: Nobody else has the disk yet. Its name is zeroed, and one byte of that is left.
        // With no major number, it and its partitions get extended ones.
        unsafe {
            let field = &mut (*raw).disk_name;
            let room = field.len() - 1;
            field
                .iter_mut()
                .take(room)
                .zip(spec.name.to_bytes())
                .for_each(|(to, &from)| *to = from);
            (*raw).fops = Self::OPERATIONS;
            (*raw).private_data = Arc::as_ptr(&shared).cast_mut().cast();
            bindings::set_capacity(raw, spec.bytes >> bindings::SECTOR_SHIFT);
            bindings::set_disk_ro(raw, spec.readonly);
            if spec.needs_memory {
                (*(*raw).bdi).capabilities |= V6BLK_BDI_CAP_STRICTLIMIT;
                to_result(bdi_set_max_ratio((*raw).bdi, 1))?;
            }
            bindings::set_bit(SUPPRESS_PART_SCAN, &raw mut (*raw).state);
            let errno =
                bindings::device_add_disk(null_mut(), raw, Self::GROUPS.as_ptr().cast_mut());
            shared.populate.store(0, Relaxed);
            to_result(errno)?;
        }
        unadded.dismiss();
        // INVARIANT: Just established.
        Ok(Self { raw, shared })
    }

    /// Reads the partition table, which the scan in `device_add_disk` would have done on the thread
    /// of whoever adds the disk, beyond the reach of signals. Until this is called nobody can have
    /// the table read, as on a loop device.
    pub(crate) fn scan_partitions(&self) {
        // SAFETY: The disk was added. Its first opener does the scan, and if that is not this
        // function then nothing is lost. The file is ours, and closing it needs only what opening
        // it did.
        unsafe {
            let state = &raw mut (*self.raw).state;
            bindings::clear_bit(SUPPRESS_PART_SCAN, state);
            bindings::set_bit(NEED_PART_SCAN, state);
            let number = (*(*self.raw).part0).bd_dev;
            let file =
                bindings::bdev_file_open_by_dev(number, V6BLK_BLK_OPEN_READ, null_mut(), null());
            if let Ok(file) = from_err_ptr(file) {
                bindings::__fput_sync(file);
            }
        }
    }

    /// The whole disk, and each of its partitions.
    pub(crate) fn partitions(&self) -> Partitions<'_> {
        // SAFETY: By the type's invariants.
        unsafe { Partitions::of(self.raw) }
    }

    /// Tells the block layer and udev of a new capacity.
    pub(crate) fn resize(&self, bytes: u64) {
        // SAFETY: The disk was added.
        unsafe { bindings::set_capacity_and_notify(self.raw, bytes >> bindings::SECTOR_SHIFT) };
    }

    /// Refuses all opens from now on, unless the disk is open or refuses them already.
    pub(crate) fn try_block_opens(&self) -> bool {
        self.shared.openers.cmpxchg(0, OPENS_BLOCKED, Full).is_ok()
    }

    pub(crate) fn allow_opens(&self) {
        let _ = self.shared.openers.cmpxchg(OPENS_BLOCKED, 0, Full);
    }

    pub(super) fn raw(&self) -> *mut bindings::gendisk {
        self.raw
    }

    pub(crate) fn id(&self) -> DiskId {
        DiskId::of(self.raw)
    }

    /// # Safety
    ///
    /// The caller must be one of `OPERATIONS`, `NO_HOLDER` or `GROUPS`, called for `disk`.
    unsafe fn shared<'a>(disk: *mut bindings::gendisk) -> &'a Shared<T> {
        // SAFETY: `drop` keeps it until no operation is running or can be called.
        unsafe { &*(*disk).private_data.cast() }
    }

    /// # Safety
    ///
    /// Only as a member of `GROUPS`.
    unsafe extern "C" fn populate(
        kobject: *mut bindings::kobject,
        _: *const bindings::bin_attribute,
        _: c_int,
    ) -> bindings::umode_t {
        // SAFETY: The kobject is the disk's. Unless the address is 0, this call comes from within
        // `register`, whose closure that is.
        unsafe {
            let address = Self::shared(v6blk_kobj_disk(kobject))
                .populate
                .xchg(0, Relaxed);
            if let Some(populate) = (address as *mut Populate<'_>).as_mut() {
                populate(Parent::new(kobject));
            }
        }
        0
    }

    /// # Safety
    ///
    /// Only as a member of `OPERATIONS`.
    unsafe extern "C" fn submit_bio(mut raw: *mut bindings::bio) {
        // SAFETY: This is `submit_bio`, and the bio is for one of the disk's devices.
        unsafe {
            let shared = Self::shared((*(*raw).bi_bdev).bd_disk);
            if (*raw).bi_iter.bi_size > shared.max_write {
                raw = split_write(raw, shared.max_write);
                if raw.is_null() {
                    return;
                }
            }
            if let Some(bio) = Bio::submitted(raw) {
                shared.driver.submit(bio);
            }
        }
    }

    /// # Safety
    ///
    /// Only as a member of `OPERATIONS`.
    unsafe extern "C" fn open(disk: *mut bindings::gendisk, mode: bindings::blk_mode_t) -> c_int {
        // SAFETY: This is `open`.
        let Shared {
            openers, claims, ..
        } = unsafe { Self::shared(disk) };
        loop {
            let before = openers.load(Relaxed);
            let Some(after) = before.checked_add(1).filter(|_| before != OPENS_BLOCKED) else {
                return ENXIO.to_errno();
            };
            if openers.cmpxchg(before, after, Full).is_ok() {
                break;
            }
        }
        claims.fetch_add((mode & V6BLK_BLK_OPEN_EXCL != 0).into(), Relaxed);
        // SAFETY: The caller has the disk. Only an opener can call the table's function, and an opener
        // keeps the module.
        unsafe { Partitions::of(disk).for_each(|part| _ = part.stand_in(Self::NO_HOLDER)) };
        0
    }

    /// # Safety
    ///
    /// Only as a member of `OPERATIONS`.
    unsafe extern "C" fn release(disk: *mut bindings::gendisk) {
        // SAFETY: This is `release`, and the subtraction is its last use of the value.
        let shared = unsafe { Self::shared(disk) };
        // It is not told who is leaving, but a holder has given up its claim by now.
        let mut claimed = 0;
        // SAFETY: As in `open`.
        unsafe {
            Partitions::of(disk)
                .for_each(|part| claimed += usize::from(!part.stand_in(Self::NO_HOLDER)))
        };
        // The claim of a partition shows on the whole disk as well.
        let left = if claimed > 1 { claimed - 1 } else { claimed };
        if left < shared.claims.load(Relaxed) {
            shared.claims.store(left, Relaxed);
            shared.driver.write_out();
        }
        shared.openers.fetch_sub(1, Release);
    }

    /// # Safety
    ///
    /// Only as a member of `NO_HOLDER`.
    unsafe extern "C" fn flush_buffers(bdev: *mut bindings::block_device) {
        // SAFETY: The caller has the device, and holds `bd_holder_lock` for us to release.
        unsafe {
            bindings::mutex_unlock(&raw mut (*bdev).bd_holder_lock);
            bindings::sync_blockdev(bdev);
            Self::shared((*bdev).bd_disk).driver.write_out();
        }
    }
}

impl<T: Driver> Drop for Disk<T> {
    fn drop(&mut self) {
        // SAFETY: The disk was added. Afterwards `open` and `submit_bio` are not called.
        unsafe { bindings::del_gendisk(self.raw) };
        // Openers outlive deletion, and each of them will call `release`.
        while self.shared.openers.load(Acquire) > 0 {
            sleep_ms(10);
        }
        // SAFETY: This is the reference that the allocation gave.
        unsafe { bindings::put_disk(self.raw) };
    }
}

/// Keeps new requests from a disk's driver until it is dropped. They wait in the block layer.
pub(crate) struct Paused<T: Driver>(Arc<Disk<T>>);

impl<T: Driver> Paused<T> {
    /// Returns once nobody is in [`Driver::submit`]. Requests that the driver has taken go on.
    pub(crate) fn new(disk: Arc<Disk<T>>) -> Self {
        // SAFETY: The disk keeps its queue. Any thread may end a freeze that has no owner.
        unsafe {
            bindings::blk_freeze_queue_start_non_owner((*disk.raw).queue);
            bindings::blk_mq_freeze_queue_wait((*disk.raw).queue);
        }
        Self(disk)
    }
}

impl<T: Driver> Drop for Paused<T> {
    fn drop(&mut self) {
        // SAFETY: This pairs with `new`.
        unsafe { bindings::blk_mq_unfreeze_queue_non_owner((*self.0.raw).queue) };
    }
}
