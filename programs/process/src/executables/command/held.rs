//! Handles that are `Send`, as tokio's are, to values that must stay on the runtime's thread.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::fmt;
use std::marker::PhantomData;
use std::rc::Rc;

use twinclock_executor::seam::runtime::{RuntimeId, extension, find_extension};

const WHAT: &str = "a child process or one of its pipes";

/// The values of one runtime, by their keys.
#[derive(Default)]
struct Shelf {
    values: RefCell<BTreeMap<u64, Rc<dyn Any>>>,
    keys_used: Cell<u64>,
}

/// Owns a `T` that its runtime keeps. It may be dropped on any thread.
pub struct Held<T> {
    runtime: RuntimeId,
    key: u64,
    value: PhantomData<fn() -> T>,
}

impl<T: 'static> Held<T> {
    pub fn new(value: T) -> Self {
        let shelf = extension(WHAT, Rc::<Shelf>::default);
        let key = shelf.keys_used.replace(shelf.keys_used.get() + 1);
        shelf.values.borrow_mut().insert(key, Rc::new(value));
        Self { runtime: RuntimeId::current(WHAT), key, value: PhantomData }
    }

    /// Calls `work` with the value. Panics outside its runtime's thread.
    #[track_caller]
    pub fn with<R>(&self, work: impl FnOnce(&T) -> R) -> R {
        self.runtime.enter(WHAT, || work(&find(self.key).expect("a held value is on the shelf")))
    }

    /// Has the runtime call `work` with the value. This works on any thread, so a destructor may call it.
    pub fn send(&self, work: fn(&T)) {
        let key = self.key;
        self.runtime.send(move || find(key).iter().for_each(|value| work(value)));
    }
}

fn find<T: 'static>(key: u64) -> Option<Rc<T>> {
    find_extension::<Shelf>()?.values.borrow().get(&key)?.clone().downcast().ok()
}

impl<T> Drop for Held<T> {
    fn drop(&mut self) {
        let key = self.key;
        self.runtime.send(move || {
            let _value = find_extension::<Shelf>().map(|it| it.values.borrow_mut().remove(&key));
        });
    }
}

impl<T> fmt::Debug for Held<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("..")
    }
}
