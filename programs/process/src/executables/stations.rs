//! The stations of a run, as the kernel's [`Platform`].

use std::cell::{Cell, RefCell};
use std::io;
use std::rc::Rc;

use twinclock_kernel::platform::{Platform, Space};
use twinclock_kernel::{Errno, Machine};

use super::sys::affinity::Pin;
use super::sys::sharing::Sharing;
pub use super::sys::sharing::{
    by_number as for_sharing, has_foreign_shared_memory, let_fork_share, pause,
};
use super::sys::station::frozen;
pub use super::sys::station::frozen::note_reaped;
use super::sys::station::{Home, Station};
pub use super::sys::station::{go_home, is_lost, recall, stop_program};
use super::sys::template;
use crate::functions::sys::machine::ThisProcess;

/// How many real descriptors to allow. Each mapped file of a simulated disk takes one.
const DESCRIPTORS: u64 = 1 << 16;

/// The platform, or the kind and the text of the error that kept it from starting.
type Started = Result<Rc<Stations>, (io::ErrorKind, String)>;

thread_local! {
    static MAY_TRAVEL: Cell<bool> = const { Cell::new(true) };
    /// The platform, once the run has asked for it.
    static CURRENT: RefCell<Option<Started>> = const { RefCell::new(None) };
}

struct Stations {
    home: Home,
    template: Station,
    pin: RefCell<Option<Pin>>,
}

impl Stations {
    fn start() -> io::Result<Self> {
        template::check_machine()?;
        let home = Home::create()?;
        ThisProcess.allow_descriptors(DESCRIPTORS);
        let sharing = MAY_TRAVEL.get().then(|| Sharing::start(home)).flatten();
        let pin = RefCell::new(Pin::new());
        Ok(Self { home, template: template::start(home, sharing.as_ref())?, pin })
    }
}

impl Platform for Stations {
    fn new_space(&self) -> io::Result<Rc<dyn Space>> {
        self.template.fork().map_err(|it| {
            io::Error::from_raw_os_error(if let Errno(errno) = it { errno } else { libc::EAGAIN })
        })
    }
}

/// Returns the platform of the calling thread's run, and starts it if this is the first call.
pub fn platform() -> io::Result<Rc<dyn Platform>> {
    let start =
        || Stations::start().map(Rc::new).map_err(|error| (error.kind(), error.to_string()));
    match CURRENT.with_borrow_mut(|current| current.get_or_insert_with(start).clone()) {
        Ok(stations) => Ok(stations),
        Err((kind, text)) => Err(io::Error::new(kind, text)),
    }
}

/// Sets whether the calling thread may run in the stations of its run (see `sys/sharing.rs`).
pub fn allow_travel(is_allowed: bool) {
    MAY_TRAVEL.set(is_allowed);
}

fn home() -> Option<Home> {
    CURRENT.with_borrow(|current| Some(current.as_ref()?.as_ref().ok()?.home))
}

/// Returns whether the calling thread's run has stations.
pub fn exist() -> bool {
    home().is_some()
}

/// The copies of a run's stations that a checkpoint keeps, if the run has any.
pub struct Frozen(Option<frozen::Frozen>);

/// Copies the stations of the calling thread's run.
pub fn freeze() -> twinclock_kernel::Result<Frozen> {
    home().map(Home::freeze).transpose().map(Frozen)
}

impl Frozen {
    /// Kills the copies. It does not allocate.
    pub fn kill(&self) {
        self.0.iter().for_each(frozen::Frozen::kill);
    }

    /// Gives a new branch its stations.
    pub fn thaw(self, is_first: bool) -> twinclock_kernel::Result<()> {
        self.0.map_or(Ok(()), |frozen| frozen.thaw(is_first))
    }
}

/// Kills all stations, because the calling thread's run is over.
pub fn end() {
    if let Some(Ok(stations)) = CURRENT.take() {
        stations.home.kill_all();
        stations.pin.take();
    }
}
