//! Descriptors in flight: files that have been sent with `SCM_RIGHTS`, and not yet received.
//!
//! A message keeps its files open. So a socket that is in its own inbox, directly or through other sockets, would
//! stay open after its last descriptor has closed. [`collect`] finds such sockets, and discards the files that wait
//! in them. As in Linux it runs when a Unix socket closes, and here also when a process ends.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::rc::{Rc, Weak};

use rustc_hash::FxHashMap;
use twinclock_executor::seam::runtime::{extension, find_extension};

use crate::failure::{Result, require};
use crate::file::File;
use crate::host::HostId;

/// A user of a host, whose files in flight are counted together.
type Account = (HostId, u32);

/// The parcels of a run.
#[derive(Default)]
struct InFlight {
    /// The parcels that have a socket among their files, oldest first.
    with_sockets: RefCell<BTreeMap<u64, Weak<Parcel>>>,
    parcels_made: Cell<u64>,
    counts: RefCell<BTreeMap<Account, usize>>,
    /// Files that are about to be dropped. A chain of sockets, each in the inbox of the last, is too long to drop
    /// by recursion.
    discarded: RefCell<VecDeque<Rc<File>>>,
    is_discarding: Cell<bool>,
}

impl InFlight {
    fn discard(&self, files: impl IntoIterator<Item = Rc<File>>) {
        self.discarded.borrow_mut().extend(files);
        if !self.is_discarding.replace(true) {
            std::iter::from_fn(|| self.discarded.borrow_mut().pop_front()).for_each(drop);
            self.is_discarding.set(false);
        }
    }
}

/// The files of one message.
pub struct Parcel {
    files: RefCell<Vec<Rc<File>>>,
    in_flight: Rc<InFlight>,
    number: u64,
    account: Account,
    /// How many files it was made with.
    count: usize,
}

impl Parcel {
    /// Fails with `ETOOMANYREFS` if the account has more than `limit` files in flight already.
    pub fn new(files: &[Rc<File>], account: Account, limit: usize) -> Result<Rc<Self>> {
        let in_flight = extension("a socket", Rc::<InFlight>::default);
        let mut counts = in_flight.counts.borrow_mut();
        let total = counts.entry(account).or_default();
        require(*total <= limit, libc::ETOOMANYREFS)?;
        *total += files.len();
        let number = in_flight.parcels_made.replace(in_flight.parcels_made.get() + 1);
        let (count, held) = (files.len(), RefCell::new(files.to_vec()));
        let parcel =
            Rc::new(Self { files: held, in_flight: in_flight.clone(), number, account, count });
        if files.iter().any(|file| file.socket().is_ok()) {
            in_flight.with_sockets.borrow_mut().insert(number, Rc::downgrade(&parcel));
        }
        Ok(parcel)
    }

    pub fn files(&self) -> Vec<Rc<File>> {
        self.files.borrow().clone()
    }

    fn addresses(&self) -> Vec<*const File> {
        self.files.borrow().iter().map(Rc::as_ptr).collect()
    }
}

impl Drop for Parcel {
    fn drop(&mut self) {
        let InFlight { with_sockets, counts, .. } = &*self.in_flight;
        with_sockets.borrow_mut().remove(&self.number);
        counts.borrow_mut().entry(self.account).and_modify(|total| *total -= self.count);
        self.in_flight.discard(self.files.take());
    }
}

/// A file that is in flight.
struct Node {
    /// The parcels that wait to be received from it.
    parcels: Vec<Rc<Parcel>>,
    /// How many references to it are not in the parcels of other nodes.
    outside: usize,
}

/// Discards the files that no process can ever receive. `parcels_in` returns the parcels that wait in a file.
pub fn collect(parcels_in: impl Fn(&File) -> Vec<Rc<Parcel>>) {
    let Some(in_flight) = find_extension::<InFlight>().filter(|it| !it.is_discarding.get()) else {
        return;
    };
    let all = Vec::from_iter(in_flight.with_sockets.borrow().values().filter_map(Weak::upgrade));
    // The map is only for looking up, so addresses do not decide the order of anything.
    let (mut nodes, mut places) = (Vec::new(), FxHashMap::default());
    for parcel in &all {
        for file in parcel.files.borrow().iter() {
            places.entry(Rc::as_ptr(file)).or_insert_with(|| {
                nodes.push(Node { parcels: parcels_in(file), outside: Rc::strong_count(file) });
                nodes.len() - 1
            });
        }
    }
    let inside = |node: &Node| -> Vec<usize> {
        let files = node.parcels.iter().flat_map(|parcel| parcel.addresses());
        files.filter_map(|file| places.get(&file).copied()).collect()
    };
    let edges = Vec::from_iter(nodes.iter().map(inside));
    edges.iter().flatten().for_each(|&place| nodes[place].outside -= 1);

    let mut reachable = Vec::from_iter((0..nodes.len()).filter(|&place| nodes[place].outside > 0));
    while let Some(place) = reachable.pop() {
        for &next in &edges[place] {
            if nodes[next].outside == 0 {
                nodes[next].outside = 1;
                reachable.push(next);
            }
        }
    }
    let lost = nodes.iter().filter(|node| node.outside == 0).flat_map(|node| &node.parcels);
    let files = Vec::from_iter(lost.flat_map(|parcel| parcel.files.take()));
    drop((all, nodes));
    in_flight.discard(files);
}
