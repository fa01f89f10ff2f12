//! Several independent parts of a model in one runtime.
//!
//! A parallel run packs many entities into each runtime, and which of them share one must not show
//! in any result. So each is a *tenant*, with random streams, hash keys and statistics of its own.
//! A tenant is a [`Group`], and owns the groups that its code makes.

use std::sync::Arc;

use crate::context::{try_with, with_current};
use crate::group::Group;
use crate::state::Core;

/// Names a tenant of the current runtime. A runtime starts with one, and an ordinary one has no more.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tenant(u32);

impl Tenant {
    /// Adds a tenant whose streams follow from the seed and `name`, and gives the group to start its
    /// tasks in. Their indices count up from 1.
    ///
    /// `is_packed` says that placement chose its neighbours, so it may use nothing that the runtime
    /// has only one of.
    pub fn admit(name: Arc<str>, is_packed: bool) -> Group {
        with_current("an entity", |core| {
            let index = core.streams.borrow_mut().add_tenant(core.config.seed, &name);
            core.tenants.set(if is_packed { Tenancy::Packed } else { Tenancy::Alone });
            core.add_group(name, Self(index), false)
        })
    }

    /// The caller's tenant. Panics outside a runtime, naming `what` needs it.
    #[inline]
    #[track_caller]
    pub fn current(what: &str) -> Self {
        with_current(what, Core::current_tenant)
    }

    /// Whether the caller shares its runtime with tenants that placement chose.
    pub fn is_packed() -> bool {
        try_with(|core| core.is_some_and(|core| core.tenants.get() == Tenancy::Packed))
    }

    /// Its number.
    #[inline]
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// What kind of tenants a runtime has admitted.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Tenancy {
    #[default]
    None,
    Alone,
    Packed,
}

impl Core {
    #[inline]
    pub(crate) fn current_tenant(&self) -> Tenant {
        if self.tenants.get() == Tenancy::None {
            return Tenant::default();
        }
        // What runs in no group is the network's doing, and the first tenant pays for it.
        self.groups.tenant(self.current_group()).unwrap_or(Tenant(1))
    }
}
