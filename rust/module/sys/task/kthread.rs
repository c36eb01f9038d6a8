// SPDX-License-Identifier: GPL-2.0

//! Kernel threads.

use kernel::{bindings, error::from_err_ptr, prelude::*, sync::Arc};

/// What a [`Thread`] runs.
pub(crate) trait Daemon: Send + Sync + 'static {
    /// What it remembers from one step to the next.
    type State: Default;

    /// Called again and again until the thread is stopped, which interrupts interruptible sleeps.
    fn step(&self, state: &mut Self::State);
}

/// A thread that the freezer leaves alone, and that runs until this is dropped.
///
/// # Invariants
///
/// `task` runs `main` on `daemon`, and has not been stopped.
pub(crate) struct Thread<T: Daemon> {
    task: *mut bindings::task_struct,
    _daemon: Arc<T>,
}

// SAFETY: Any thread may stop a kthread.
unsafe impl<T: Daemon> Send for Thread<T> {}
// SAFETY: It has no shared use.
unsafe impl<T: Daemon> Sync for Thread<T> {}

impl<T: Daemon> Thread<T> {
    pub(crate) fn spawn(name: &CStr, daemon: Arc<T>) -> Result<Self> {
        // The thread only borrows it, because one that is stopped early never runs `main`.
        let data = Arc::as_ptr(&daemon).cast_mut().cast();
        let (node, format) = (bindings::NUMA_NO_NODE, c"%s".as_char_ptr());
        // SAFETY: The format takes one string, which is copied. `data` outlives the thread.
        let task = from_err_ptr(unsafe {
            bindings::kthread_create_on_node(
                Some(Self::main),
                data,
                node,
                format,
                name.as_char_ptr(),
            )
        })?;
        // SAFETY: The task was just created.
        unsafe { bindings::wake_up_process(task) };
        // INVARIANT: Just established.
        Ok(Self {
            task,
            _daemon: daemon,
        })
    }

    /// # Safety
    ///
    /// Only as the function of the thread that `spawn` creates.
    unsafe extern "C" fn main(data: *mut c_void) -> c_int {
        // SAFETY: The `Thread` keeps it until this has returned.
        let daemon = unsafe { &*data.cast::<T>() };
        let mut state = T::State::default();
        // SAFETY: This is a kthread.
        while !unsafe { bindings::kthread_should_stop() } {
            daemon.step(&mut state);
        }
        0
    }
}

impl<T: Daemon> Drop for Thread<T> {
    fn drop(&mut self) {
        // SAFETY: `main` does not return before this, so the task still exists.
        unsafe { bindings::kthread_stop(self.task) };
    }
}
