//! Catching panics. A panic's payload is a user's value too, and may panic when it is dropped.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

/// What a panic carries.
pub(crate) type Payload = Box<dyn Any + Send>;

/// A chain of payloads that each panic with the next is followed this far. The last is leaked.
const LONGEST_CHAIN: usize = 64;

/// Calls `call`, and gives the payload if it panics.
#[inline(always)]
pub(crate) fn catch<R>(call: impl FnOnce() -> R) -> Result<R, Payload> {
    catch_unwind(AssertUnwindSafe(call))
}

/// Drops a payload, and never unwinds.
#[cold]
pub(crate) fn discard(mut payload: Payload) {
    for _ in 0..LONGEST_CHAIN {
        match catch(|| drop(payload)) {
            Ok(()) => return,
            Err(next) => payload = next,
        }
    }
    std::mem::forget(payload);
}

/// Lets a caught panic go on, unless the thread is unwinding already: a second panic would then
/// abort the process.
#[cold]
pub(crate) fn resume_unless_unwinding(payload: Payload) {
    if std::thread::panicking() { discard(payload) } else { resume_unwind(payload) }
}

/// Drops all of `values`, whichever of them panic. The first panic then goes on to the caller.
pub fn drop_each<T>(values: impl Iterator<Item = T>) {
    let mut first = None;
    for value in values {
        match catch(|| drop(value)) {
            Ok(()) => {}
            Err(payload) if first.is_none() => first = Some(payload),
            Err(payload) => discard(payload),
        }
    }
    if let Some(payload) = first {
        resume_unless_unwinding(payload);
    }
}

/// What a panic said.
pub fn panic_message(payload: &(dyn Any + Send)) -> String {
    let text = payload.downcast_ref::<String>().map(String::as_str);
    text.or(payload.downcast_ref::<&str>().copied()).unwrap_or("(not a string)").into()
}
