// SPDX-License-Identifier: GPL-2.0

//! Work that may take as long as a store likes, done for a process that need not stay for it.

use kernel::{
    bindings,
    prelude::*,
    sync::{
        atomic::{Atomic, Relaxed},
        Arc,
    },
    time::msecs_to_jiffies,
    types::Opaque,
};

use super::workqueue::Queue;
use crate::sys::system::wait_patiently;

/// Runs closures, each on a thread of its own. Dropping it waits for them.
pub(crate) struct Background(Queue);

impl Background {
    pub(crate) fn new(name: &CStr) -> Result<Self> {
        Queue::new(name, bindings::wq_flags_WQ_UNBOUND).map(Self)
    }

    /// With no memory for that, `work` is dropped without having run.
    pub(crate) fn spawn(&self, work: impl FnOnce() -> Result + Send + 'static) -> Result<Task> {
        let outcome = pin_init!(Outcome {
            // SAFETY: The slot is valid for writing and stays in place.
            done <- Opaque::ffi_init(|done| unsafe { bindings::init_completion(done) }),
            errno: Atomic::new(0),
        });
        let outcome = Arc::pin_init(outcome, GFP_KERNEL)?;
        let task = Task(outcome.clone());
        self.0.as_kernel().try_spawn(GFP_KERNEL, move || {
            let errno = work().err().map_or(0, Error::to_errno);
            outcome.errno.store(errno, Relaxed);
            // SAFETY: It is initialised.
            unsafe { bindings::complete_all(outcome.done.get()) };
        })?;
        Ok(task)
    }

    /// Waits until every closure spawned so far has run and been dropped.
    pub(crate) fn flush(&self) {
        self.0.flush();
    }
}

/// The `kernel` crate's `Completion` has no wait that a signal or a timeout can end.
#[pin_data]
struct Outcome {
    #[pin]
    done: Opaque<bindings::completion>,
    errno: Atomic<i32>,
}

// SAFETY: A completion belongs to no thread.
unsafe impl Send for Outcome {}
// SAFETY: A completion has its own lock.
unsafe impl Sync for Outcome {}

/// A closure that runs to its end whether or not this is kept.
pub(crate) struct Task(Arc<Outcome>);

impl Task {
    /// Its result, or `EINTR` if the caller is killed first.
    pub(crate) fn wait(&self) -> Result {
        // SAFETY: It is initialised.
        match unsafe { bindings::wait_for_completion_killable(self.0.done.get()) } {
            0 => self.result(),
            _ => Err(EINTR),
        }
    }

    /// Its result, whatever becomes of the caller.
    pub(crate) fn join(&self) -> Result {
        // SAFETY: It is initialised.
        unsafe { wait_patiently(self.0.done.get()) };
        self.result()
    }

    /// Its result, unless `ms` pass first.
    pub(crate) fn wait_timeout(&self, ms: u32) -> Option<Result> {
        // SAFETY: It is initialised.
        let left = unsafe {
            bindings::wait_for_completion_timeout(self.0.done.get(), msecs_to_jiffies(ms))
        };
        (left > 0).then(|| self.result())
    }

    fn result(&self) -> Result {
        kernel::error::to_result(self.0.errno.load(Relaxed))
    }
}
