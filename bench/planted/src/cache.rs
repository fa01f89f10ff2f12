//! A write-back page cache over a device whose writes sometimes fail. A write is retried, and after
//! three failures the page is moved to a spare block.
//!
//! The bug: a page that is written to while it is being moved is marked clean when the move ends. If
//! it is evicted before it is written again, a read returns the older contents.

use std::cell::RefCell;
use std::rc::Rc;

use sim::time::sleep;

use crate::{below, is_mended, ms};

const PAGES: usize = 4;

#[derive(Clone, Copy, Default, PartialEq)]
enum State {
    #[default]
    Absent,
    Clean,
    Dirty,
    Flushing {
        is_redirtied: bool,
    },
    Moving {
        is_redirtied: bool,
    },
}

#[derive(Default)]
struct Page {
    state: State,
    cached: u32,
    on_device: u32,
}

impl Page {
    fn write(&mut self, value: u32) {
        self.cached = value;
        self.state = match self.state {
            State::Flushing { .. } => State::Flushing { is_redirtied: true },
            State::Moving { is_redirtied } => {
                State::Moving { is_redirtied: is_redirtied || is_mended() }
            }
            _ => State::Dirty,
        };
    }

    fn read(&mut self) -> u32 {
        if self.state == State::Absent {
            (self.cached, self.state) = (self.on_device, State::Clean);
        }
        self.cached
    }

    fn finish_flush(&mut self, value: u32) {
        self.on_device = value;
        self.state = match self.state {
            State::Flushing { is_redirtied: true } | State::Moving { is_redirtied: true } => {
                State::Dirty
            }
            _ => State::Clean,
        };
    }
}

async fn flush(page: Rc<RefCell<Page>>, value: u32) {
    for attempt in 1..=3 {
        sleep(ms(2 * attempt)).await;
        if below(100) >= 3 {
            return page.borrow_mut().finish_flush(value);
        }
    }
    let value = page.borrow().cached;
    page.borrow_mut().state = State::Moving { is_redirtied: false };
    sleep(ms(5)).await;
    page.borrow_mut().finish_flush(value);
}

#[sim::test]
async fn test() {
    let pages: [Rc<RefCell<Page>>; PAGES] = Default::default();
    let mut expected = [0; PAGES];
    for value in 1..=60 {
        sleep(ms(1 + below(5))).await;
        let index = below(PAGES as u64) as usize;
        let mut page = pages[index].borrow_mut();
        match below(4) {
            0 => {
                page.write(value);
                expected[index] = value;
            }
            1 => assert!(page.read() == expected[index], "planted: a read returns old contents"),
            2 if page.state == State::Dirty => {
                page.state = State::Flushing { is_redirtied: false };
                sim::spawn(flush(pages[index].clone(), page.cached));
            }
            3 if page.state == State::Clean => page.state = State::Absent,
            _ => {}
        }
    }
}
