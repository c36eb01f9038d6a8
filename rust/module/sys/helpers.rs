// SPDX-License-Identifier: GPL-2.0

//! What `kernel::bindings` lacks: the contents of `helpers.c`, and a few exported symbols.

use kernel::{bindings::*, ffi::*};

type Show = unsafe extern "C" fn(*mut kobject, *mut kobj_attribute, *mut c_char) -> isize;
type Store = unsafe extern "C" fn(*mut kobject, *mut kobj_attribute, *const c_char, usize) -> isize;
pub(super) type WorkFn = unsafe extern "C" fn(*mut work_struct);

// Some of the kernel's structures contain empty ones, which C and Rust both give no size.
#[allow(improper_ctypes)]
// These match the definitions in `helpers.c` and in the kernel's headers. What is marked
// `safe` is constant, or is a function with no precondition.
unsafe extern "C" {
    pub(super) safe static V6BLK_BDI_CAP_STRICTLIMIT: u32;
    pub(super) safe static V6BLK_BLK_FEAT_FUA: u32;
    pub(super) safe static V6BLK_BLK_FEAT_IO_STAT: u32;
    pub(super) safe static V6BLK_BLK_FEAT_NOWAIT: u32;
    pub(super) safe static V6BLK_BLK_FEAT_RAID_PARTIAL_STRIPES_EXPENSIVE: u32;
    pub(super) safe static V6BLK_BLK_FEAT_ROTATIONAL: u32;
    pub(super) safe static V6BLK_BLK_FEAT_STABLE_WRITES: u32;
    pub(super) safe static V6BLK_BLK_FEAT_WRITE_CACHE: u32;
    pub(super) safe static V6BLK_BLK_FLAG_WRITE_CACHE_DISABLED: u32;
    pub(super) safe static V6BLK_BLK_FEAT_ZONED: u32;
    pub(super) safe static V6BLK_BLK_OPEN_EXCL: u32;
    pub(super) safe static V6BLK_BLK_OPEN_READ: u32;
    pub(super) safe static V6BLK_BLK_OPEN_WRITE: u32;
    pub(super) safe static V6BLK_FALLOC_FL_KEEP_SIZE: c_int;
    pub(super) safe static V6BLK_FALLOC_FL_PUNCH_HOLE: c_int;
    pub(super) safe static V6BLK_FALLOC_FL_ZERO_RANGE: c_int;
    pub(super) safe static V6BLK_BTRFS_SUPER_MAGIC: u32;
    pub(super) safe static V6BLK_EXT4_SUPER_MAGIC: u32;
    pub(super) safe static V6BLK_XFS_SUPER_MAGIC: u32;
    pub(super) safe static V6BLK_GFP_NOIO: gfp_t;
    pub(super) safe static V6BLK_THREAD_SIZE: u32;
    pub(super) safe static V6BLK___GFP_COMP: gfp_t;
    pub(super) safe static V6BLK___GFP_FS: gfp_t;
    pub(super) safe static V6BLK___GFP_IO: gfp_t;
    pub(super) safe static V6BLK___GFP_NORETRY: gfp_t;
    pub(super) safe static V6BLK___GFP_RETRY_MAYFAIL: gfp_t;

    pub(super) fn v6blk_bio_vec_done(bio: *mut bio) -> c_uint;
    pub(super) fn v6blk_bio_inc_remaining(bio: *mut bio);
    pub(super) fn v6blk_bio_associate_blkg_from_css(bio: *mut bio, css: *mut cgroup_subsys_state);
    pub(super) fn v6blk_bio_blkcg_css(bio: *mut bio) -> *mut cgroup_subsys_state;
    pub(super) safe fn v6blk_blkcg_root_css() -> *mut cgroup_subsys_state;
    pub(super) fn v6blk_css_get(css: *mut cgroup_subsys_state);
    pub(super) fn v6blk_css_put(css: *mut cgroup_subsys_state);
    pub(super) fn v6blk_kthread_associate_blkcg(css: *mut cgroup_subsys_state);
    pub(super) fn v6blk_bdev_nowait(bdev: *mut block_device) -> bool;
    pub(super) fn v6blk_bdev_limits(bdev: *mut block_device) -> *mut queue_limits;
    pub(super) fn v6blk_disable_write_zeroes(bdev: *mut block_device);
    pub(super) fn v6blk_bdev_nr_bytes(bdev: *mut block_device) -> loff_t;
    pub(super) fn v6blk_kobj_disk(kobj: *mut kobject) -> *mut gendisk;
    pub(super) fn v6blk_bd_link_disk_holder(bdev: *mut block_device, disk: *mut gendisk) -> c_int;
    pub(super) fn v6blk_bd_unlink_disk_holder(bdev: *mut block_device, disk: *mut gendisk);
    pub(super) fn v6blk_disk_live(disk: *mut gendisk) -> bool;
    pub(super) fn v6blk_init_sync_kiocb(kiocb: *mut kiocb, file: *mut file);
    pub(super) fn v6blk_file_getattr(file: *mut file, stat: *mut kstat, mask: u32) -> c_int;
    pub(super) fn v6blk_file_statfs(
        file: *mut file,
        unit: &mut u64,
        total: &mut u64,
        free: &mut u64,
    ) -> c_int;
    pub(super) fn v6blk_file_data_inode(file: *mut file) -> *mut inode;
    pub(super) fn v6blk_shmem_file(file: *mut file) -> bool;
    pub(super) fn v6blk_shmem_seals(file: *mut file) -> c_uint;
    pub(super) fn v6blk_inode_nlink(inode: *mut inode) -> c_uint;
    pub(super) fn v6blk_i_size_read(inode: *mut inode) -> loff_t;
    pub(super) fn v6blk_mapping_set_gfp_mask(mapping: *mut address_space, mask: gfp_t);
    pub(super) fn v6blk_page_address(page: *mut page) -> *mut u8;
    pub(super) fn v6blk_flush_dcache_page(address: *mut u8);
    pub(super) fn v6blk_get_page(page: *mut page);
    pub(super) fn v6blk_put_page(page: *mut page);
    pub(super) safe fn v6blk_zero_page() -> *mut page;
    pub(super) safe fn v6blk_vmalloc(size: c_ulong, gfp: gfp_t) -> *mut u8;
    pub(super) fn v6blk_memalloc_flags_save(flags: c_uint) -> c_uint;
    pub(super) fn v6blk_memalloc_flags_restore(flags: c_uint);
    pub(super) safe fn v6blk_cond_resched();
    pub(super) safe fn v6blk_wait_for_preempted_tasks();
    pub(super) safe fn v6blk_in_task() -> bool;
    pub(super) safe fn v6blk_preemptible() -> bool;
    pub(super) safe fn v6blk_rcu_preempt_depth() -> c_int;
    pub(super) safe fn v6blk_task_stack() -> *mut u8;
    pub(super) fn v6blk_local_bh_disable();
    pub(super) fn v6blk_local_bh_enable();
    pub(super) fn v6blk_init_bh_work(work: *mut work_struct, func: WorkFn);
    pub(super) fn v6blk_init_worker(work: *mut work_struct, func: WorkFn);
    pub(super) fn v6blk_init_io_work(work: *mut work_struct, func: WorkFn);
    pub(super) fn v6blk_alloc_workqueue(
        name: *const c_char,
        flags: c_uint,
        max_active: c_int,
    ) -> *mut workqueue_struct;
    pub(super) fn v6blk_queue_work(wq: *mut workqueue_struct, work: *mut work_struct) -> bool;
    pub(super) fn v6blk_init_attribute(attr: *mut kobj_attribute, show: Show, store: Store);
    pub(super) fn v6blk_dev_pm_domain_set(device: *mut device, domain: *mut dev_pm_domain);
    pub(super) safe fn v6blk_account_reclaimed_pages(pages: c_ulong);
    pub(super) safe fn v6blk_totalram_pages() -> c_ulong;
    pub(super) safe fn v6blk_is_killed() -> bool;
    pub(super) safe fn v6blk_ratelimit() -> bool;

    pub(super) fn bdi_set_max_ratio(bdi: *mut backing_dev_info, percent: c_uint) -> c_int;
    pub(super) safe fn get_random_u64() -> u64;
    pub(super) fn xxh64(input: *const c_void, len: usize, seed: u64) -> u64;
    pub(super) fn vfree(address: *const c_void);
    pub(super) static mut __this_module: module;
    pub(super) fn register_oom_notifier(block: *mut notifier_block) -> c_int;
    pub(super) fn unregister_oom_notifier(block: *mut notifier_block) -> c_int;
    pub(super) fn register_reboot_notifier(block: *mut notifier_block) -> c_int;
    pub(super) fn unregister_reboot_notifier(block: *mut notifier_block) -> c_int;
}
