//! The copies of a run's stations that a checkpoint keeps.
//!
//! A copy has the parent of its original. So the stations of a branch are not its own children, but those of a holder
//! below it, which reaps them and says so at their desks. Until then a station's id cannot be used again.

use std::mem::ManuallyDrop;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use twinclock_kernel::Result;

use super::{DESKS, DESKS_IN_USE, Desk, Desks, Home, SHARED, Station, go_home, id_at, outcome};
use crate::functions::sys::gate;

/// A copy of each station, which never runs. Dropping this kills them.
pub struct Frozen {
    home: Home,
    /// The desk of each original, and its copy.
    copies: Vec<(usize, Station)>,
    may_travel: bool,
}

impl Home {
    /// Copies every station, and returns at home.
    pub fn freeze(self) -> Result<Frozen> {
        let copy = |desk| Ok((desk, ManuallyDrop::new(Station { desk, home: self }).copy(0)?));
        let copies = self.live_desks().into_iter().map(copy).collect::<Result<_>>();
        go_home();
        // SAFETY: the flag is only read.
        let may_travel = unsafe { self.may_travel().load(Relaxed) };
        Ok(Frozen { home: self, copies: copies?, may_travel })
    }
}

impl Frozen {
    /// Kills the copies. It does not allocate.
    pub fn kill(&self) {
        self.copies.iter().for_each(|(_, frozen)| self.home.kill(frozen.desk));
    }

    /// Gives a new branch its stations. The first branch has the originals, and a later one gets new copies at the
    /// same desks. The frozen copies stay for the holder.
    pub fn thaw(self, is_first: bool) -> Result<()> {
        // SAFETY: the memory is as it was when the flag had this value.
        unsafe { self.home.may_travel().store(self.may_travel, Relaxed) };
        for (desk, frozen) in self.copies {
            let frozen = ManuallyDrop::new(frozen);
            DESKS_IN_USE.with_borrow_mut(|desks| desks.frozen.insert(frozen.desk));
            if !is_first {
                id_at(desk).store(outcome(frozen.fork_to(desk, 0))? as i32, Relaxed);
            }
        }
        Ok(())
    }
}

/// Returns whether the stations are the children of a holder, and not of the caller.
pub(super) fn are_reaped_by_holder() -> bool {
    // SAFETY: the field is written only as the stub is mapped.
    unsafe { (*SHARED).parent != gate::process_id() as usize }
}

/// Kills the station at a desk, and waits until the holder has reaped it. Meanwhile the desk has the negated id.
pub(super) fn kill_through_holder(desk: usize) {
    let place = id_at(desk);
    let negated = |id: i32| (id > 0).then_some(-id);
    let Ok(id) = place.fetch_update(SeqCst, SeqCst, negated) else { return };
    let wait = [place.as_ptr() as usize, libc::FUTEX_WAIT as usize, -id as u32 as usize, 0, 0, 0];
    // SAFETY: the id is that of a station, and the wait only reads the desk.
    unsafe {
        gate::call(libc::SYS_kill, [id as usize, libc::SIGKILL as usize, 0, 0, 0, 0]);
        while place.load(SeqCst) != 0 {
            gate::call(libc::SYS_futex, wait);
        }
    }
}

/// Clears the desk of a station that the calling holder has reaped. It uses only the stub's memory.
pub fn note_reaped(id: i32) {
    // SAFETY: a holder has other children only once the desks are mapped. They are used in order, and the size is
    // set before a desk's station starts.
    let has_been_used = |&desk: &usize| unsafe { (*(desk as *const Desk)).alternate.ss_size != 0 };
    let mut places = (1..DESKS).map(Desks::address).take_while(has_been_used).map(id_at);
    if let Some(place) = places.find(|place| place.load(SeqCst).abs() == id) {
        place.store(0, SeqCst);
        let wake = [place.as_ptr() as usize, libc::FUTEX_WAKE as usize, 1, 0, 0, 0];
        // SAFETY: waking reads nothing.
        unsafe { gate::call(libc::SYS_futex, wake) };
    }
}
