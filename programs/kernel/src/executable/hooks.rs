//! The calls by which an instrumented executable reports its edges and stops at its points.
//!
//! `tools/cli/src/test/hooks.c` makes them. They are not the program's own calls, so they are not traced, counted or
//! charged for. All their state is in a private page of the program, which a child of `fork` gets a copy of.

use std::cell::RefCell;
use std::rc::Rc;

use rustc_hash::FxHashSet;
use twinclock_executor::seam::coverage;
use twinclock_executor::seam::runtime::extension;

use super::memory::layout::PAGE;
use super::memory::{HooksPage, Mappings};
use super::places;
use super::signals::{provoked, waiting};
use super::thread::ExeThread;
use crate::launch::Report;
use crate::memory::{Memory, Ptr};
use crate::platform::{Registers, Trap};
use crate::points::{Point, Points, callers};

/// The first argument of each call.
const JOIN: usize = 0x7477_696e_0101;
const EDGE: usize = 0x7477_696e_0102;
const POINT: usize = 0x7477_696e_0103;

/// This bit tells the features of executables from those of the simulator's own OS process.
const OF_EXECUTABLE: u32 = 1 << 31;

/// The features that a run has had from executables. Each new process reports its own again.
#[derive(Default)]
struct Reported(RefCell<FxHashSet<u32>>);

/// Returns whether a thread that has made a system call is in one of the hooks.
#[inline]
pub fn is_calling(registers: &Registers) -> bool {
    registers.rax == Report::CALL as usize && (JOIN..=POINT).contains(&registers.rdi)
}

fn memory_of(mappings: &Mappings) -> &dyn Memory {
    &**mappings.space()
}

/// Runs a thread of an instrumented program until it traps, and counts its points.
pub fn run(
    page: HooksPage,
    thread: &ExeThread,
    mappings: &Mappings,
    points: &mut Option<Box<Points>>,
) -> Trap {
    if points.is_none() {
        *points = Points::new(page.is_rust);
    }
    let fuel = points.as_mut().map_or(0, |points| points.fill(&thread.base));
    // A program that has unmapped the page only harms itself.
    let _ = memory_of(mappings).write(Ptr::new(page.address), [fuel, coverage::is_on().into()]);
    let context = &mut *thread.context.borrow_mut();
    let trap = mappings.space().run(context);
    if let Some(points) = points {
        points.spend(memory_of(mappings).read(Ptr::new(page.address)).unwrap_or(fuel));
        if matches!(trap, Trap::Syscall { .. }) && !is_calling(&context.registers) {
            points.note_call();
        }
    }
    trap
}

/// Answers a call of the hooks at once, and returns the point if the thread has stopped at one.
pub fn answer(mappings: &Mappings, registers: &mut Registers) -> Option<Point> {
    let &mut Registers { rdi: request, rsi: first, rdx: second, .. } = registers;
    registers.rax = 0;
    match request {
        JOIN => registers.rax = join(mappings, first != 0).map_or(0, |page| page.address),
        EDGE => add_feature(first, second),
        _ => return Some(Point { step: first, frame: second }),
    }
    None
}

fn join(mappings: &Mappings, is_rust: bool) -> Option<HooksPage> {
    let new = || {
        let address = mappings.map_anywhere(PAGE, libc::PROT_READ | libc::PROT_WRITE).ok()?;
        Some(HooksPage { address, is_rust })
    };
    mappings.hooks.set(mappings.hooks.get().or_else(new));
    mappings.hooks.get()
}

/// The number of edges in a file tells it from other files, and so chooses where its features begin.
fn add_feature(feature: usize, edges: usize) {
    let start = (edges as u32).wrapping_mul(0x9e37_79b9) & !7;
    let feature = start.wrapping_add(feature as u32) | OF_EXECUTABLE;
    let reported = extension("a process", Rc::<Reported>::default);
    if !reported.0.borrow().contains(&feature) && coverage::add(feature) {
        reported.0.borrow_mut().insert(feature);
    }
}

/// Lets others run, for a thread that has stopped at a point.
pub async fn give_way(thread: &ExeThread, points: &Points, point: Point) {
    let label = || thread.label();
    let place = || {
        let mappings = thread.process.mappings();
        let word_at = |address| memory_of(&mappings).read(Ptr::new(address)).ok();
        places::in_executable(&mappings, &callers(point.frame, word_at))
    };
    waiting::unless_doomed(thread, points.give_way(&thread.base, point, &label, &place)).await;
    provoked::after_charge(thread);
}
