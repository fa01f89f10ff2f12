pub(crate) mod model;
pub(crate) mod outcome;
pub(crate) mod port;
