//! Everything that one runtime owns. Each module adds the methods for its own part.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;

use slab::Slab;
use twinclock_time::{EventQueue, Instant};

use crate::blocking::Jobs;
use crate::context::RuntimeId;
use crate::driver::Driver;
use crate::error::{Error, ErrorKind, MakeError};
use crate::event::{Action, Event, Handler};
use crate::executor::Config;
use crate::group::Groups;
use crate::inbox::Inbox;
use crate::input::Inputs;
use crate::mail::Message;
use crate::observe::Observer;
use crate::rand::Streams;
use crate::run::Meter;
use crate::task::{Running, Tasks};
use crate::tenant::Tenancy;

pub(crate) struct Core {
    pub id: RuntimeId,
    pub config: Config,
    pub driver: Option<Rc<dyn Driver>>,

    pub events: RefCell<EventQueue<Event>>,
    pub actions: RefCell<Slab<Action>>,
    pub handler: Cell<Option<Handler>>,
    pub observers: RefCell<Vec<Rc<dyn Observer>>>,
    pub meter: Meter,
    pub upcoming: RefCell<Vec<Event>>,

    pub tasks: RefCell<Tasks>,
    pub running: Running,
    /// Live foreground tasks and pending `at` events.
    pub foreground: Cell<usize>,
    /// Live [`KeepAlive`](crate::KeepAlive) guards.
    pub guards: Cell<usize>,
    pub groups: Groups,
    pub tenants: Cell<Tenancy>,
    pub jobs: Jobs,
    pub paused: Cell<bool>,
    pub shutting_down: Cell<bool>,
    /// Whether the last run ended in an error or a panic.
    pub has_failed: Cell<bool>,

    pub inbox: Arc<Inbox<Message>>,
    pub inputs: Inputs,
    /// Whether the last run was a tick that left nothing due.
    pub ticked_to_the_end: Cell<bool>,
    pub spare_mail: Cell<VecDeque<Message>>,

    /// Reasons to end a run, oldest first. Each run reports one.
    pub failures: RefCell<VecDeque<ErrorKind>>,
    pub streams: RefCell<Streams>,
    pub extensions: RefCell<Vec<Rc<dyn Any>>>,
}

impl Core {
    pub fn new(config: Config, driver: Option<Rc<dyn Driver>>) -> Self {
        Self {
            id: RuntimeId::unique(),
            events: RefCell::new(EventQueue::new(config.queue)),
            actions: RefCell::default(),
            handler: Cell::new(None),
            observers: RefCell::default(),
            meter: Meter::default(),
            upcoming: RefCell::default(),
            tasks: RefCell::default(),
            running: Running::new(),
            foreground: Cell::new(0),
            guards: Cell::new(0),
            groups: Groups::default(),
            tenants: Cell::default(),
            jobs: Jobs::default(),
            paused: Cell::new(false),
            shutting_down: Cell::new(false),
            has_failed: Cell::new(false),
            inbox: Arc::new(Inbox::new(driver.as_ref().map(|driver| driver.unparker()))),
            inputs: Inputs::default(),
            ticked_to_the_end: Cell::new(false),
            spare_mail: Cell::default(),
            failures: RefCell::default(),
            streams: RefCell::new(Streams::new(config.seed)),
            extensions: RefCell::default(),
            config,
            driver,
        }
    }

    #[inline]
    pub fn now(&self) -> Instant {
        self.events.borrow().now()
    }

    /// Counts off a foreground task or an `at` event.
    #[inline]
    pub fn end_foreground_work(&self) {
        self.foreground.update(|count| count - 1);
        if self.foreground.get() == 0 {
            self.meter.interrupt();
        }
    }

    /// Ends the run before its next event.
    pub fn fail(&self, kind: ErrorKind) {
        self.failures.borrow_mut().push_back(kind);
        self.meter.interrupt();
    }

    pub fn error(&self, kind: ErrorKind) -> Error {
        Error::at(kind, self.now(), self.config.seed)
    }
}
