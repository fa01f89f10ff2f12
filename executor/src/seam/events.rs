//! Events of the other crates' own. None of them is foreground work.

use std::sync::Arc;

use twinclock_time::Instant;
pub use twinclock_time::Key;

pub use crate::remote::mail::Callback;
use crate::runtime::context::with_current;
use crate::state::events::Action;
pub use crate::state::events::Handler;
pub use crate::wait::OnEvent;

/// Schedules input that was seen at `at`.
pub fn schedule(at: Instant, callback: Arc<dyn Callback>) {
    with_current("scheduling", |core| {
        core.events.schedule(core.stamp(at), Action::Callback(callback));
    });
}

/// Schedules `handler(kind, token)`, with no allocation.
#[inline]
pub fn schedule_token(at: Instant, handler: Handler, kind: u16, token: u32) -> Key {
    with_current("scheduling", |core| core.events.schedule_token(at, handler, kind, token))
}

/// Cancels an event, if it is still to run.
#[inline]
pub fn cancel(key: Key) {
    with_current("cancelling", |core| core.cancel_event(key));
}
