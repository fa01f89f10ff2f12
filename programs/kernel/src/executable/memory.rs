//! A process's mappings.

use std::rc::Rc;

use crate::platform::Space;

/// An address space, with the record of what is mapped where.
pub struct Mappings {
    space: Rc<dyn Space>,
}

impl Mappings {
    /// Takes an address space that has no mappings.
    pub fn new(space: Rc<dyn Space>) -> Rc<Self> {
        Rc::new(Self { space })
    }

    #[inline]
    pub fn space(&self) -> &Rc<dyn Space> {
        &self.space
    }
}
