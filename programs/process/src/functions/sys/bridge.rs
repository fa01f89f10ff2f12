//! A thread's way into the runtime, for `buggify!`, `always!`, histories and `compute`.

use std::time::Duration;

use twinclock_kernel::Thread;

use super::fiber::Shared;
use super::lent::Callback;
use crate::functions::request::Request;

/// If the caller is a thread of a process, has that thread's task call `function`.
pub fn cross(function: &mut (dyn FnMut() + Send)) {
    with_caller(&mut |thread| {
        function();
        thread.process.tell_debugger_if_run_fails();
    });
}

/// Like [`cross`], but `function` is given the calling thread, as the kernel knows it.
pub fn with_caller(function: &mut (dyn FnMut(&Thread) + Send)) {
    if let Some(thread) = Shared::current() {
        // SAFETY: this thread holds the only reference to the function, and is suspended while it is called.
        thread.call_in_runtime(unsafe { Callback::new(function) });
    }
}

/// If the caller is a thread of a process, has it charged for `work` and returns `true`.
pub fn compute(work: Duration) -> bool {
    Shared::current().map(|thread| thread.request("compute", Request::Compute(work))).is_some()
}
