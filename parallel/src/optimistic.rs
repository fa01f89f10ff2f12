pub(crate) mod gvt;
pub(crate) mod history;
pub(crate) mod window;
pub(crate) mod worker;
