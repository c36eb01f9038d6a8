// SPDX-License-Identifier: GPL-2.0

/*
 * The kernel's inline functions and macros, in a form that Rust can link to.
 * helpers.rs declares the same list.
 */

#include <linux/backing-dev.h>
#include <linux/bio.h>
#include <linux/blk-cgroup.h>
#include <linux/blkdev.h>
#include <linux/cacheflush.h>
#include <linux/cgroup.h>
#include <linux/falloc.h>
#include <linux/kobject.h>
#include <linux/kthread.h>
#include <linux/magic.h>
#include <linux/module.h>
#include <linux/pagemap.h>
#include <linux/pm_domain.h>
#include <linux/ratelimit.h>
#include <linux/sched/mm.h>
#include <linux/sched/signal.h>
#include <linux/sched/task_stack.h>
#include <linux/shmem_fs.h>
#include <linux/statfs.h>
#include <linux/swap.h>
#include <linux/vmalloc.h>
#include <linux/workqueue.h>

#define CONSTANT(name) const u32 V6BLK_##name = (__force u32)(name)
#define HELPER(type, name, ...)		\
	type v6blk_##name(__VA_ARGS__);	\
	type v6blk_##name(__VA_ARGS__)

CONSTANT(BDI_CAP_STRICTLIMIT);
CONSTANT(BLK_FEAT_FUA);
CONSTANT(BLK_FEAT_IO_STAT);
CONSTANT(BLK_FEAT_NOWAIT);
CONSTANT(BLK_FEAT_RAID_PARTIAL_STRIPES_EXPENSIVE);
CONSTANT(BLK_FEAT_ROTATIONAL);
CONSTANT(BLK_FEAT_STABLE_WRITES);
CONSTANT(BLK_FEAT_WRITE_CACHE);
CONSTANT(BLK_FLAG_WRITE_CACHE_DISABLED);
CONSTANT(BLK_FEAT_ZONED);
CONSTANT(BLK_OPEN_EXCL);
CONSTANT(BLK_OPEN_READ);
CONSTANT(BLK_OPEN_WRITE);
CONSTANT(FALLOC_FL_KEEP_SIZE);
CONSTANT(FALLOC_FL_PUNCH_HOLE);
CONSTANT(FALLOC_FL_ZERO_RANGE);
CONSTANT(BTRFS_SUPER_MAGIC);
CONSTANT(EXT4_SUPER_MAGIC);
CONSTANT(XFS_SUPER_MAGIC);
CONSTANT(GFP_NOIO);
CONSTANT(THREAD_SIZE);
CONSTANT(__GFP_COMP);
CONSTANT(__GFP_FS);
CONSTANT(__GFP_IO);
CONSTANT(__GFP_NORETRY);
CONSTANT(__GFP_RETRY_MAYFAIL);

HELPER(unsigned int, bio_vec_done, struct bio *bio)
{
	return mp_bvec_iter_offset(bio->bi_io_vec, bio->bi_iter) -
	       bio->bi_io_vec[bio->bi_iter.bi_idx].bv_offset;
}

HELPER(void, bio_inc_remaining, struct bio *bio)
{
	bio_inc_remaining(bio);
}

HELPER(void, bio_associate_blkg_from_css, struct bio *bio,
       struct cgroup_subsys_state *css)
{
	bio_associate_blkg_from_css(bio, css);
}

HELPER(struct cgroup_subsys_state *, bio_blkcg_css, struct bio *bio)
{
	return bio_blkcg_css(bio);
}

HELPER(struct cgroup_subsys_state *, blkcg_root_css, void)
{
	return blkcg_root_css;
}

HELPER(void, css_get, struct cgroup_subsys_state *css)
{
	css_get(css);
}

HELPER(void, css_put, struct cgroup_subsys_state *css)
{
	css_put(css);
}

HELPER(void, kthread_associate_blkcg, struct cgroup_subsys_state *css)
{
	kthread_associate_blkcg(css);
}

HELPER(bool, bdev_nowait, struct block_device *bdev)
{
	return bdev_nowait(bdev);
}

HELPER(struct queue_limits *, bdev_limits, struct block_device *bdev)
{
	return bdev_limits(bdev);
}

HELPER(void, disable_write_zeroes, struct block_device *bdev)
{
	blk_queue_disable_write_zeroes(bdev_get_queue(bdev));
}

HELPER(loff_t, bdev_nr_bytes, struct block_device *bdev)
{
	return bdev_nr_bytes(bdev);
}

HELPER(struct gendisk *, kobj_disk, struct kobject *kobj)
{
	return dev_to_disk(kobj_to_dev(kobj));
}

HELPER(int, bd_link_disk_holder, struct block_device *bdev, struct gendisk *disk)
{
	return bd_link_disk_holder(bdev, disk);
}

HELPER(void, bd_unlink_disk_holder, struct block_device *bdev,
       struct gendisk *disk)
{
	bd_unlink_disk_holder(bdev, disk);
}

HELPER(bool, disk_live, struct gendisk *disk)
{
	return disk_live(disk);
}

HELPER(void, init_sync_kiocb, struct kiocb *kiocb, struct file *file)
{
	init_sync_kiocb(kiocb, file);
}

HELPER(int, file_getattr, struct file *file, struct kstat *stat, u32 mask)
{
	return vfs_getattr(&file->f_path, stat, mask, AT_STATX_SYNC_AS_STAT);
}

HELPER(int, file_statfs, struct file *file, u64 *unit, u64 *total, u64 *free)
{
	struct kstatfs stat = {};
	int error = vfs_statfs(&file->f_path, &stat);

	*unit = stat.f_frsize;
	*total = stat.f_blocks;
	*free = stat.f_bavail;
	return error;
}

HELPER(struct inode *, file_data_inode, struct file *file)
{
	return d_real_inode(file->f_path.dentry);
}

HELPER(bool, shmem_file, struct file *file)
{
	return shmem_file(file);
}

HELPER(unsigned int, shmem_seals, struct file *file)
{
	return READ_ONCE(SHMEM_I(file_inode(file))->seals);
}

HELPER(unsigned int, inode_nlink, struct inode *inode)
{
	return READ_ONCE(inode->i_nlink);
}

HELPER(loff_t, i_size_read, struct inode *inode)
{
	return i_size_read(inode);
}

HELPER(void, mapping_set_gfp_mask, struct address_space *mapping, gfp_t mask)
{
	mapping_set_gfp_mask(mapping, mask);
}

HELPER(void *, page_address, struct page *page)
{
	return page_address(page);
}

HELPER(void, flush_dcache_page, void *address)
{
	flush_dcache_page(virt_to_page(address));
}

HELPER(void, get_page, struct page *page)
{
	get_page(page);
}

HELPER(void, put_page, struct page *page)
{
	put_page(page);
}

HELPER(struct page *, zero_page, void)
{
	return ZERO_PAGE(0);
}

HELPER(void *, vmalloc, unsigned long size, gfp_t gfp)
{
	return __vmalloc(size, gfp);
}

HELPER(unsigned int, memalloc_flags_save, unsigned int flags)
{
	return memalloc_flags_save(flags);
}

HELPER(void, memalloc_flags_restore, unsigned int flags)
{
	memalloc_flags_restore(flags);
}

HELPER(void, cond_resched, void)
{
	cond_resched();
}

HELPER(void, wait_for_preempted_tasks, void)
{
	synchronize_rcu_tasks();
}

HELPER(bool, in_task, void)
{
	return in_task();
}

HELPER(bool, preemptible, void)
{
	return preemptible();
}

HELPER(int, rcu_preempt_depth, void)
{
	return rcu_preempt_depth();
}

HELPER(void *, task_stack, void)
{
	return task_stack_page(current);
}

HELPER(void, local_bh_disable, void)
{
	local_bh_disable();
}

HELPER(void, local_bh_enable, void)
{
	local_bh_enable();
}

HELPER(void, init_worker, struct work_struct *work, work_func_t func)
{
	INIT_WORK(work, func);
}

/* Apart from the above, because each INIT_WORK() is a lockdep class. */
HELPER(void, init_io_work, struct work_struct *work, work_func_t func)
{
	INIT_WORK(work, func);
}

HELPER(void, init_bh_work, struct work_struct *work, work_func_t func)
{
	INIT_WORK(work, func);
}

HELPER(struct workqueue_struct *, alloc_workqueue, const char *name,
       unsigned int flags, int max_active)
{
	return alloc_workqueue("%s", flags, max_active, name);
}

HELPER(bool, queue_work, struct workqueue_struct *wq, struct work_struct *work)
{
	return queue_work(wq, work);
}

HELPER(void, init_attribute, struct kobj_attribute *attr,
       typeof(attr->show) show, typeof(attr->store) store)
{
	*attr = (struct kobj_attribute){ .show = show, .store = store };
}

HELPER(void, dev_pm_domain_set, struct device *dev, struct dev_pm_domain *pd)
{
	dev_pm_domain_set(dev, pd);
}

HELPER(void, account_reclaimed_pages, unsigned long pages)
{
	mm_account_reclaimed_pages(pages);
}

HELPER(unsigned long, totalram_pages, void)
{
	return totalram_pages();
}

HELPER(bool, is_killed, void)
{
	return fatal_signal_pending(current);
}

static DEFINE_RATELIMIT_STATE(log_limit, DEFAULT_RATELIMIT_INTERVAL,
			      DEFAULT_RATELIMIT_BURST);

HELPER(bool, ratelimit, void)
{
	return ___ratelimit(&log_limit, KBUILD_MODNAME);
}
