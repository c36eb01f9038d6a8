// SPDX-License-Identifier: GPL-2.0

//! Workqueues that make progress when memory is short, and a worker that runs on one.

use core::{
    marker::PhantomData,
    ptr::NonNull,
    // Every request looks at this, and a load of the `kernel` crate's atomics is a call into C.
    sync::atomic::{AtomicBool, Ordering},
};

use kernel::{
    bindings,
    prelude::*,
    sync::{
        atomic::{Acquire, Atomic, Relaxed, Release},
        Arc,
    },
    types::Opaque,
};

use super::gate::Gate;
use crate::sys::helpers::*;

/// A workqueue of our own, which the `kernel` crate cannot make.
///
/// # Invariants
///
/// It owns the queue that it points to.
pub(in crate::sys) struct Queue(NonNull<bindings::workqueue_struct>);

// SAFETY: A workqueue may be used and destroyed by any thread.
unsafe impl Send for Queue {}
// SAFETY: A workqueue has its own locks.
unsafe impl Sync for Queue {}

impl Queue {
    pub(in crate::sys) fn new(name: &CStr, flags: u32) -> Result<Self> {
        // SAFETY: The name is copied, and 0 asks for the default concurrency.
        let raw = unsafe { v6blk_alloc_workqueue(name.as_char_ptr(), flags, 0) };
        // INVARIANT: It is new.
        NonNull::new(raw).map(Self).ok_or(ENOMEM)
    }

    pub(super) fn as_kernel(&self) -> &kernel::workqueue::Queue {
        // SAFETY: By the type's invariants, the queue lives as long as `self`.
        unsafe { kernel::workqueue::Queue::from_raw(self.0.as_ptr()) }
    }

    pub(super) fn flush(&self) {
        // SAFETY: By the type's invariants.
        unsafe { bindings::__flush_workqueue(self.0.as_ptr()) };
    }

    /// # Safety
    ///
    /// `work` must be initialised, and stay valid until it has begun to run or is disabled.
    pub(in crate::sys) unsafe fn enqueue(&self, work: *mut bindings::work_struct) {
        // SAFETY: By the type's invariants and the caller's promise.
        unsafe { v6blk_queue_work(self.0.as_ptr(), work) };
    }
}

impl Drop for Queue {
    fn drop(&mut self) {
        // SAFETY: By the type's invariants.
        unsafe { bindings::destroy_workqueue(self.0.as_ptr()) };
    }
}

/// Runs `work` as part of the write-back path: its allocations start no I/O, which could come back
/// to this device, and it is not throttled for the dirty pages that it is there to clean.
pub(crate) fn with_noio<R>(work: impl FnOnce() -> R) -> R {
    // SAFETY: The flags are the current task's own, and are restored.
    let saved = unsafe {
        v6blk_memalloc_flags_save(bindings::PF_MEMALLOC_NOIO | bindings::PF_LOCAL_THROTTLE)
    };
    let result = work();
    // SAFETY: This pairs with the above.
    unsafe { v6blk_memalloc_flags_restore(saved) };
    result
}

/// What a [`Worker`] runs.
pub(crate) trait Work: Send + Sync + 'static {
    fn work(&self);
}

/// Calls `T::work` after each wake-up, never twice at once.
///
/// # Invariants
///
/// `target` is 0 until it is started, and then the address of a `T` that lives until `work` has
/// been disabled. Each [`Unplug`] that is `armed` has entered `plugs`, which only the drop closes.
#[pin_data(PinnedDrop)]
pub(crate) struct Worker<T: Work> {
    #[pin]
    work: Opaque<bindings::work_struct>,
    target: Atomic<usize>,
    queue: Queue,
    batching: AtomicBool,
    /// The address of a task that is in [`Worker::in_batch`], or 0.
    submitter: Atomic<usize>,
    plugs: Gate,
    _target: PhantomData<fn(&T)>,
}

/// A wake-up that waits in a task's plug. The block layer allocates it, zeroed.
#[repr(C)]
struct Unplug {
    raw: bindings::blk_plug_cb,
    armed: bool,
}

// SAFETY: A work item may be queued and disabled by any thread, and `T` is `Sync`.
unsafe impl<T: Work> Send for Worker<T> {}
// SAFETY: As above.
unsafe impl<T: Work> Sync for Worker<T> {}

impl<T: Work> Worker<T> {
    pub(crate) fn new(name: &CStr) -> Result<Arc<Self>> {
        // Unbound, so that write-back goes to an idle CPU rather than preempt one that is hitting.
        let flags = bindings::wq_flags_WQ_UNBOUND
            | bindings::wq_flags_WQ_HIGHPRI
            | bindings::wq_flags_WQ_MEM_RECLAIM;
        let queue = Queue::new(name, flags)?;
        let worker = pin_init!(Self {
            // SAFETY: The slot is valid for writing and stays in place.
            work <- Opaque::ffi_init(|work| unsafe { v6blk_init_worker(work, Self::run) }),
            target: Atomic::new(0),
            queue,
            batching: AtomicBool::new(false),
            submitter: Atomic::new(0),
            plugs: Gate::new_open(),
            _target: PhantomData,
        });
        Arc::pin_init(worker, GFP_KERNEL)
    }

    /// Works for `target` until the guard is dropped. A worker can be started once.
    pub(crate) fn start(self: Arc<Self>, target: Arc<T>) -> Result<WorkerGuard<T>> {
        // INVARIANT: The guard keeps `target` until it has disabled `work`.
        let address = Arc::as_ptr(&target) as usize;
        self.target
            .cmpxchg(0, address, Release)
            .map_err(|_| EBUSY)?;
        self.wake();
        Ok(WorkerGuard {
            worker: self,
            _target: target,
        })
    }

    /// Safe from interrupt context.
    pub(crate) fn wake(&self) {
        if !(self.is_batching() && self.wake_at_unplug()) {
            self.enqueue();
        }
    }

    /// Lets [`Worker::in_batch`] put wake-ups off.
    pub(crate) fn set_batching(&self, on: bool) {
        self.batching.store(on, Ordering::Relaxed);
    }

    #[inline]
    pub(crate) fn is_batching(&self) -> bool {
        self.batching.load(Ordering::Relaxed)
    }

    /// If `submit` wakes the worker and the caller has a `blk_plug`, that happens only when it ends
    /// the plug or sleeps. The worker then finds all of that task's requests at once.
    ///
    /// No other wake-up may wait so. A disk can answer while a plug is being ended, after its callbacks.
    #[cold]
    pub(crate) fn in_batch(&self, submit: impl FnOnce()) {
        self.submitter.store(current!().as_ptr().addr(), Relaxed);
        submit();
        self.submitter.store(0, Relaxed);
    }

    fn enqueue(&self) {
        // SAFETY: `work` is initialised, and is disabled before it is freed.
        unsafe { self.queue.enqueue(self.work.get()) };
    }

    /// Returns `false` if the caller has no plug, or there is no memory.
    #[cold]
    fn wake_at_unplug(&self) -> bool {
        let is_submitter = || self.submitter.load(Relaxed) == current!().as_ptr().addr();
        if !(v6blk_in_task() && is_submitter() && self.plugs.enter()) {
            return false;
        }
        let data = core::ptr::from_ref(self).cast_mut().cast();
        // SAFETY: This is no interrupt, so the plug is the caller's own, and nobody else reaches its
        // callbacks. Those with this function are all `Unplug`s.
        let callback = unsafe {
            bindings::blk_check_plugged(Some(Self::unplug), data, size_of::<Unplug>() as c_int)
                .cast::<Unplug>()
                .as_mut()
        };
        // INVARIANT: It stays entered only for a callback that it arms.
        let was_armed = callback.map(|callback| core::mem::replace(&mut callback.armed, true));
        if was_armed != Some(false) {
            self.plugs.leave();
        }
        was_armed.is_some()
    }

    /// # Safety
    ///
    /// Only as the callback of an [`Unplug`] that `wake_at_unplug` has armed.
    unsafe extern "C" fn unplug(callback: *mut bindings::blk_plug_cb, _: bool) {
        // SAFETY: By the type's invariants, the worker lives until this leaves `plugs`.
        let worker = unsafe { &*(*callback).data.cast::<Self>() };
        // SAFETY: The block layer has taken it off its list, and leaves it to its function.
        unsafe { bindings::kfree(callback.cast()) };
        worker.enqueue();
        worker.plugs.leave();
    }

    fn disable(&self) {
        // SAFETY: `work` is initialised.
        unsafe { bindings::disable_work_sync(self.work.get()) };
    }

    /// # Safety
    ///
    /// Only as the function of a `Worker<T>`'s work item.
    unsafe extern "C" fn run(work: *mut bindings::work_struct) {
        // SAFETY: `work` is this type's field, and dropping the worker waits for this call.
        let worker = unsafe { &*kernel::container_of!(Opaque::cast_from(work), Self, work) };
        // SAFETY: By the type's invariants, as disabling waits for this call too.
        if let Some(target) = unsafe { (worker.target.load(Acquire) as *const T).as_ref() } {
            with_noio(|| target.work());
        }
    }
}

#[pinned_drop]
impl<T: Work> PinnedDrop for Worker<T> {
    fn drop(self: Pin<&mut Self>) {
        self.plugs.close();
        self.disable();
    }
}

/// Stops a [`Worker`] for good when dropped.
pub(crate) struct WorkerGuard<T: Work> {
    worker: Arc<Worker<T>>,
    _target: Arc<T>,
}

impl<T: Work> Drop for WorkerGuard<T> {
    fn drop(&mut self) {
        self.worker.disable();
    }
}
