//! What the other `twinclock` crates build on, by subject.

pub mod driver {
    //! Pacing a run.
    pub use crate::driver::{
        Driver, InboxProbe, WaitRequest, Wake, catch_up, next_deadline, set_paused, skip_to,
        try_catch_up,
    };
    pub use crate::inbox::Unparker;
    pub use crate::input::restamp_input;
}
pub mod journal {
    //! Journals.
    pub use crate::driver::{has_failed, next_task, position, refuse_if_journalled};
}
pub mod runtime {
    //! The runtime.
    pub use crate::context::{RuntimeId, extension, find_extension, is_shutting_down, outside};
}
pub mod events {
    //! Events.
    pub use crate::confined::OnEvent;
    pub use crate::event::{Callback, Handler, cancel, schedule, schedule_token};
    pub use twinclock_time::Key;
}
pub mod tasks {
    //! Tasks.
    pub use crate::blocking::run_on_pool;
    pub use crate::group::Group;
    pub use crate::run::first_branch;
    pub use crate::task::local::{SpawnAt, TaskHandle, last_polled, running_info, running_task};
    pub use crate::tenant::Tenant;
}
pub mod waits {
    //! Waits.
    pub use crate::confined::Confined;
    pub use crate::wait_list::{Ticket, Wait, WaitList, wake_each};
    pub use crate::wakeup::Wakeup;
}
pub mod errors {
    //! Errors.
    pub use crate::driver::fail;
    pub use crate::error::{MakeError, MakeKind, advice_for_panic, panic_message};
}
pub mod observe {
    //! Observers.
    pub use crate::observe::{Observer, Step, saw_output};
}
pub mod stepping {
    //! Stepping.
    pub use crate::run::{Prepared, Stepper};
}
