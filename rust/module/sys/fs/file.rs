// SPDX-License-Identifier: GPL-2.0

//! Files, read and written from the kernel.

use core::{ops::Range, ptr::NonNull};

use kernel::{
    bindings,
    error::{from_err_ptr, to_result},
    fs::{
        self,
        file::{flags, Offset},
    },
    page::PAGE_SIZE,
    prelude::*,
    sync::aref::ARef,
};

use super::kiocb::read_async;
use crate::sys::{
    block::{disk::DiskId, io::Io, limits::limits_of, throttle::Throttle},
    helpers::*,
    mm::segments::{Segments, Vecs},
};

/// What a path leads to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Regular,
    BlockDevice,
    Directory,
    Other,
}

/// An open file of any kind.
struct Handle(ARef<fs::File>);

impl Handle {
    fn open(path: &CStr, flags: u32) -> Result<Self> {
        // SAFETY: The path is a C string.
        let raw = unsafe { bindings::filp_open(path.as_char_ptr(), flags as c_int, 0) };
        let file = NonNull::new(from_err_ptr(raw)?.cast()).ok_or(EBADF)?;
        // SAFETY: The new file's reference is ours. It has no descriptor, so no `fdget_pos` either.
        Ok(Self(unsafe { ARef::from_raw(file) }))
    }

    fn stat(&self, mask: u32) -> Result<bindings::kstat> {
        let mut stat = bindings::kstat::default();
        // SAFETY: Both are valid.
        to_result(unsafe { v6blk_file_getattr(self.0.as_ptr(), &mut stat, mask) }).map(|()| stat)
    }

    fn kind(&self) -> Result<Kind> {
        Ok(
            match u32::from(self.stat(bindings::STATX_TYPE)?.mode) & bindings::S_IFMT {
                bindings::S_IFREG => Kind::Regular,
                bindings::S_IFBLK => Kind::BlockDevice,
                bindings::S_IFDIR => Kind::Directory,
                _ => Kind::Other,
            },
        )
    }
}

/// Looks at a path without opening it, which for a pipe or a terminal could block or do harm.
pub(crate) fn kind_of(path: &CStr) -> Result<Kind> {
    Handle::open(path, flags::O_PATH)?.kind()
}

/// The [`File::identity`] of the regular file at `path`, if there is one.
pub(crate) fn identity_of(path: &CStr) -> Option<usize> {
    let handle = Handle::open(path, flags::O_PATH).ok()?;
    // SAFETY: The file is open.
    let inode = unsafe { v6blk_file_data_inode(handle.0.as_ptr()) };
    (handle.kind() == Ok(Kind::Regular)).then_some(inode.addr())
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Filesystem {
    Ext4,
    Xfs,
    Btrfs,
    Other,
}

/// What [`File::fallocate`] does to a range.
#[derive(Clone, Copy)]
pub(crate) enum Fallocate {
    PunchHole,
    ZeroRange,
}

/// The size of a filesystem, and what anyone may still use of it, in bytes.
pub(crate) struct Space {
    pub(crate) total: u64,
    pub(crate) free: u64,
}

/// How far [`File::check_pages`] has read.
#[derive(Clone, Copy, Default)]
pub(crate) struct ErrorCursor(bindings::errseq_t);

impl ErrorCursor {
    /// Moves to the last error of `mapping`, and returns that if it is a new one.
    ///
    /// # Safety
    ///
    /// `mapping` must be valid.
    unsafe fn advance(&mut self, mapping: *mut bindings::address_space) -> Result {
        // SAFETY: The mapping is valid, and the cursor is borrowed exclusively.
        to_result(unsafe {
            bindings::errseq_check_and_advance(&raw mut (*mapping).wb_err, &mut self.0)
        })
    }
}

/// An open regular file. Its page cache starts no I/O to get memory while this exists.
///
/// # Invariants
///
/// `inode` holds the file's data, and the open file keeps it. On overlayfs that is not the file's
/// own inode, whose page cache is empty and records no errors.
pub(crate) struct File {
    handle: Handle,
    inode: *mut bindings::inode,
    /// The allocation flags that were taken from its mapping.
    withheld: bindings::gfp_t,
}

// SAFETY: An inode belongs to no thread.
unsafe impl Send for File {}
// SAFETY: The VFS locks what it changes in an inode.
unsafe impl Sync for File {}

impl File {
    pub(crate) fn open(path: &CStr, writable: bool, direct: bool) -> Result<Self> {
        let access = if writable {
            flags::O_RDWR
        } else {
            flags::O_RDONLY
        };
        let direct = if direct { flags::O_DIRECT } else { 0 };
        let handle = Handle::open(path, access | direct | flags::O_LARGEFILE)?;
        if handle.kind()? != Kind::Regular {
            return Err(EINVAL);
        }
        // SAFETY: The file is open. Opening it for writing has copied it up, if it needed that.
        let inode = unsafe { v6blk_file_data_inode(handle.0.as_ptr()) };
        // SAFETY: An inode has a mapping.
        let withheld = unsafe {
            let mapping = (*inode).i_mapping;
            let mask = (*mapping).gfp_mask;
            let withheld = mask & (V6BLK___GFP_IO | V6BLK___GFP_FS);
            v6blk_mapping_set_gfp_mask(mapping, mask & !withheld);
            withheld
        };
        // INVARIANT: An overlay's inode keeps those below it.
        Ok(Self {
            handle,
            inode,
            withheld,
        })
    }

    fn mapping(&self) -> *mut bindings::address_space {
        // SAFETY: By the type's invariants.
        unsafe { (*self.inode).i_mapping }
    }

    /// The filesystem that has its data.
    pub(crate) fn filesystem(&self) -> Filesystem {
        // SAFETY: An inode keeps its superblock, in which this does not change.
        match unsafe { (*(*self.inode).i_sb).s_magic } as u32 {
            magic if magic == V6BLK_EXT4_SUPER_MAGIC => Filesystem::Ext4,
            magic if magic == V6BLK_XFS_SUPER_MAGIC => Filesystem::Xfs,
            magic if magic == V6BLK_BTRFS_SUPER_MAGIC => Filesystem::Btrfs,
            _ => Filesystem::Other,
        }
    }

    pub(crate) fn is_direct(&self) -> bool {
        self.handle.0.flags() & flags::O_DIRECT != 0
    }

    /// Whether it is on tmpfs.
    pub(crate) fn is_in_memory(&self) -> bool {
        // SAFETY: The file is open.
        unsafe { v6blk_shmem_file(self.handle.0.as_ptr()) }
    }

    /// Whether its last name is gone.
    pub(crate) fn is_deleted(&self) -> bool {
        // SAFETY: By the type's invariants.
        unsafe { v6blk_inode_nlink(self.inode) == 0 }
    }

    fn block_bits(&self) -> u32 {
        // SAFETY: By the type's invariants. A regular file's block size does not change.
        unsafe { (*self.inode).i_blkbits }.into()
    }

    /// Whether `bytes` begin and end where blocks of its filesystem do.
    pub(crate) fn is_whole_blocks(&self, bytes: Range<u64>) -> bool {
        (bytes.start | bytes.end).trailing_zeros() >= self.block_bits()
    }

    /// The smallest hole that is worth punching: a block of its filesystem, or a page if that is less.
    /// A file server gives the size of its transfers as its block size.
    pub(crate) fn hole_size(&self) -> u32 {
        1 << self.block_bits().min(PAGE_SIZE.trailing_zeros())
    }

    /// Why reads, or writes if it was opened for them, are bound to fail although opening did not.
    pub(crate) fn defect(&self) -> Option<&'static str> {
        let file = self.handle.0.as_ptr();
        let writable = self.handle.0.flags() & flags::O_ACCMODE != flags::O_RDONLY;
        // SAFETY: The file is open, and keeps the inode and its superblock. Operations are constant,
        // and the rest are words that are written whole.
        let (operations, pseudo, swap, seals) = unsafe {
            (
                &*(*file).f_op,
                // Only the kernel's views of itself, such as sysfs, forbid execution on every mount.
                (&raw const (*(*self.inode).i_sb).s_iflags).read_volatile()
                    & bindings::SB_I_NOEXEC as c_ulong
                    != 0,
                (&raw const (*self.inode).i_flags).read_volatile() & bindings::S_SWAPFILE != 0,
                if v6blk_shmem_file(file) {
                    v6blk_shmem_seals(file)
                } else {
                    0
                },
            )
        };
        let can_write = operations.write_iter.is_some() && operations.fsync.is_some();
        let sealed = seals & (bindings::F_SEAL_WRITE | bindings::F_SEAL_FUTURE_WRITE) != 0;
        let defects = [
            (
                pseudo || operations.read_iter.is_none(),
                "its filesystem does not store data",
            ),
            (
                writable && !can_write,
                "its filesystem cannot write it; try readonly=1",
            ),
            (writable && swap, "is in use as swap"),
            (
                writable && sealed,
                "is sealed against writing; try readonly=1",
            ),
        ];
        defects
            .into_iter()
            .find_map(|(has, why)| has.then_some(why))
    }

    /// Where it is now, from the caller's root, with " (deleted)" added if it is nowhere.
    pub(crate) fn path<'a>(&self, buffer: &'a mut [u8]) -> Result<&'a CStr> {
        let len = c_int::try_from(buffer.len())?;
        // SAFETY: The file is open. The result is a C string within the buffer, or an error.
        unsafe {
            let path = bindings::file_path(self.handle.0.as_ptr(), buffer.as_mut_ptr(), len);
            Ok(CStr::from_char_ptr(from_err_ptr(path)?))
        }
    }

    /// The same for all open files that have the same data, by whatever path.
    pub(crate) fn identity(&self) -> usize {
        self.inode.addr()
    }

    /// The device that its filesystem is on, if that names one. It is open as long as the file.
    fn bdev(&self) -> Option<*mut bindings::block_device> {
        // SAFETY: An inode keeps its superblock.
        Some(unsafe { (*(*self.inode).i_sb).s_bdev }).filter(|bdev| !bdev.is_null())
    }

    /// That device's disk.
    pub(crate) fn disk(&self) -> Option<DiskId> {
        let bdev = self.bdev()?;
        // SAFETY: The device is open.
        Some(DiskId::of(unsafe { (*bdev).bd_disk }))
    }

    fn disk_limits(&self) -> Option<bindings::queue_limits> {
        let bdev = self.bdev()?;
        // SAFETY: The device is open.
        Some(unsafe { limits_of(bdev) })
    }

    /// Whom that disk may hold back.
    pub(crate) fn throttle(&self) -> Throttle {
        self.bdev().map_or(Throttle::Nobody, |bdev| {
            // SAFETY: The device is open.
            unsafe { Throttle::of(bdev) }
        })
    }

    pub(crate) fn is_on_rotating_disk(&self) -> bool {
        self.disk_limits()
            .is_some_and(|limits| limits.features & V6BLK_BLK_FEAT_ROTATIONAL != 0)
    }

    /// Its length, fresh from the filesystem.
    pub(crate) fn stat_size(&self) -> Result<u64> {
        u64::try_from(self.handle.stat(bindings::STATX_SIZE)?.size).map_err(|_| EINVAL)
    }

    pub(crate) fn space(&self) -> Result<Space> {
        let (mut unit, mut total, mut free) = (0, 0, 0);
        // SAFETY: The file is open, and the rest are valid for writing.
        to_result(unsafe {
            v6blk_file_statfs(self.handle.0.as_ptr(), &mut unit, &mut total, &mut free)
        })?;
        Ok(Space {
            total: total.saturating_mul(unit),
            free: free.saturating_mul(unit),
        })
    }

    /// Its length, as last known.
    pub(crate) fn size(&self) -> u64 {
        // SAFETY: By the type's invariants.
        u64::try_from(unsafe { v6blk_i_size_read(self.inode) }).unwrap_or(0)
    }

    /// What direct I/O must be aligned to, or `None` if the filesystem rules it out.
    pub(crate) fn direct_alignment(&self) -> Option<u32> {
        let stat = self.handle.stat(bindings::STATX_DIOALIGN).ok()?;
        if stat.result_mask & bindings::STATX_DIOALIGN != 0 {
            let alignment = stat.dio_offset_align.max(stat.dio_mem_align);
            return (stat.dio_offset_align > 0).then_some(alignment);
        }
        Some(
            self.disk_limits()
                .map_or(1, |limits| limits.logical_block_size),
        )
    }

    /// Does a request's read or write at `position`, all of it.
    pub(crate) fn transfer(&self, io: &mut Io, position: u64) -> Result {
        let (cursor, write) = io.data();
        // A cgroup's read may be held back for long, and must not keep writers out meanwhile.
        let call = match write {
            false if self.is_direct() && io.is_charged() => read_async,
            _ => plain_call(write),
        };
        let bytes = io.desc().extent.bytes();
        // SAFETY: `io` is borrowed, so it cannot end meanwhile.
        unsafe {
            // A filesystem that copies through an iterator leaves the CPU's caches to its caller.
            if write {
                cursor.flush_dcache();
            }
            self.transfer_all(cursor.iov_iter(write), call, position, bytes)?;
            if !write {
                cursor.flush_dcache();
            }
        }
        Ok(())
    }

    /// Reads or writes `segments` at `position`, all of them.
    pub(crate) fn transfer_segments(
        &self,
        segments: &mut Segments<'_, impl Vecs>,
        position: u64,
    ) -> Result {
        let (write, len, vecs) = (segments.is_write(), segments.len(), segments.vecs());
        let mut iter = bindings::iov_iter::default();
        // SAFETY: By the invariants of `Segments`. The direction is 1 for a source.
        unsafe {
            bindings::iov_iter_bvec(&mut iter, write.into(), vecs.as_ptr(), vecs.len(), len);
            self.transfer_all(iter, plain_call(write), position, len as u64)
        }
    }

    /// # Safety
    ///
    /// `iter` must be valid for `len` bytes, in the direction of `transfer`.
    unsafe fn transfer_all(
        &self,
        mut iter: bindings::iov_iter,
        transfer: Call,
        position: u64,
        mut len: u64,
    ) -> Result {
        let mut position = offset(position)?;
        while len > 0 {
            // SAFETY: An iterator over pages owns nothing, so it may be copied. The file is open,
            // and the call is synchronous.
            let moved = unsafe {
                transfer(
                    self.handle.0.as_ptr(),
                    &mut core::ptr::read(&iter),
                    &mut position,
                    0,
                )
            };
            if moved <= 0 {
                return Err(if moved == 0 {
                    EIO
                } else {
                    Error::from_errno(moved as c_int)
                });
            }
            // Not every filesystem leaves the iterator at the end of a short transfer.
            // SAFETY: The iterator is valid, and advancing it stops at its end.
            unsafe { bindings::iov_iter_advance(&mut iter, moved as usize) };
            len = len.saturating_sub(moved as u64);
        }
        Ok(())
    }

    /// Fails if a write-back error has been recorded since `cursor`, which then moves past it. This
    /// takes no report away from `fsync`.
    pub(crate) fn check_pages(&self, cursor: &mut ErrorCursor) -> Result {
        // SAFETY: An inode keeps its mapping.
        unsafe { cursor.advance(self.mapping()) }
    }

    /// The same for the page cache of its filesystem's device, where ext4 and FAT keep metadata.
    pub(crate) fn check_metadata(&self, cursor: &mut ErrorCursor) -> Result {
        self.bdev().map_or(Ok(()), |bdev| {
            // SAFETY: The device is open, and keeps its mapping.
            unsafe { cursor.advance((*bdev).bd_mapping) }
        })
    }

    /// Writes the dirty pages of `bytes` to the disk, which is not flushed. No filesystem is bound to
    /// honour this.
    pub(crate) fn write_and_wait(&self, bytes: Range<u64>) -> Result {
        let (first, last) = (offset(bytes.start)?, offset(bytes.end.saturating_sub(1))?);
        // SAFETY: An inode keeps its mapping.
        to_result(unsafe { bindings::filemap_write_and_wait_range(self.mapping(), first, last) })
    }

    /// Takes the pages of `bytes` out of the page cache. Fails if one is dirty, or cannot go.
    pub(crate) fn drop_pages(&self, bytes: Range<u64>) -> Result {
        let [first, last] =
            [bytes.start, bytes.end.saturating_sub(1)].map(|at| at as usize / PAGE_SIZE);
        // SAFETY: An inode keeps its mapping.
        to_result(unsafe { bindings::invalidate_inode_pages2_range(self.mapping(), first, last) })
    }

    /// `fdatasync`.
    pub(crate) fn sync(&self) -> Result {
        // SAFETY: The file is open.
        to_result(unsafe { bindings::vfs_fsync(self.handle.0.as_ptr(), 1) })
    }

    /// Never changes the file's length.
    pub(crate) fn fallocate(&self, what: Fallocate, bytes: Range<u64>) -> Result {
        let mode = V6BLK_FALLOC_FL_KEEP_SIZE
            | match what {
                Fallocate::PunchHole => V6BLK_FALLOC_FL_PUNCH_HOLE,
                Fallocate::ZeroRange => V6BLK_FALLOC_FL_ZERO_RANGE,
            };
        // SAFETY: The file is open.
        to_result(unsafe {
            bindings::vfs_fallocate(
                self.handle.0.as_ptr(),
                mode,
                offset(bytes.start)?,
                offset(bytes.end.saturating_sub(bytes.start))?,
            )
        })
    }

    /// Whether its filesystem has `fallocate` at all.
    pub(crate) fn has_fallocate(&self) -> bool {
        // SAFETY: An open file has operations.
        unsafe { (*(*self.handle.0.as_ptr()).f_op).fallocate.is_some() }
    }
}

impl Drop for File {
    fn drop(&mut self) {
        // SAFETY: The file is still open.
        unsafe {
            v6blk_mapping_set_gfp_mask(self.mapping(), (*self.mapping()).gfp_mask | self.withheld)
        };
    }
}

/// A read or write that has ended when it returns.
type Call = unsafe extern "C" fn(
    *mut bindings::file,
    *mut bindings::iov_iter,
    *mut Offset,
    bindings::rwf_t,
) -> isize;

fn plain_call(write: bool) -> Call {
    if write {
        bindings::vfs_iter_write
    } else {
        bindings::vfs_iter_read
    }
}

fn offset(bytes: u64) -> Result<Offset> {
    bytes.try_into().map_err(|_| EFBIG)
}
