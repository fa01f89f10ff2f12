//! Catching a handler's panic without printing it, since it may yet be rewound.

use std::cell::{Cell, RefCell};
use std::panic::{self, AssertUnwindSafe};
use std::sync::Once;

use twinclock_executor::seam::errors::panic_message;

thread_local! {
    static IS_HUSHED: Cell<bool> = const { Cell::new(false) };
    static SITE: RefCell<Option<String>> = const { RefCell::new(None) };
}

/// Wraps the process's panic hook, once. All other panics reach it as before.
pub(crate) fn install() {
    static ONCE: Once = Once::new();
    // Where a panic ends the process, its message is all that is left.
    if cfg!(panic = "unwind") && !std::thread::panicking() {
        ONCE.call_once(|| {
            let usual = panic::take_hook();
            panic::set_hook(Box::new(move |info| match IS_HUSHED.get() {
                true => SITE.set(info.location().map(|site| format!(" at {site}"))),
                false => usual(info),
            }));
        });
    }
}

/// Calls `call`. The error describes its panic.
#[inline]
pub(crate) fn catch(call: impl FnOnce()) -> Result<(), String> {
    let was_hushed = IS_HUSHED.replace(true);
    let result = panic::catch_unwind(AssertUnwindSafe(call));
    IS_HUSHED.set(was_hushed);
    result.map_err(|payload| {
        let (site, message) = (SITE.take().unwrap_or_default(), panic_message(&*payload));
        match message.split_once("only inside a runtime") {
            Some((what, _)) => format!(
                "it panicked{site}: {what}only inside a runtime, and a node is in none. Use its \
                 context's now, rng and schedule"
            ),
            None => format!("it panicked{site}: {message}"),
        }
    })
}
