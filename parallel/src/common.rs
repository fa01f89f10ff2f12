pub(crate) mod backoff;
pub(crate) mod key;
pub(crate) mod mailbox;
pub(crate) mod team;
