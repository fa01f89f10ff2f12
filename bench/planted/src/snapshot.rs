//! A follower that pulls a leader's log. If the leader has compacted what it needs, it copies the
//! leader's snapshot in chunks. If the snapshot is replaced meanwhile, it goes on, and then fetches
//! the stale chunks again in a further pass.
//!
//! The bug: the third pass is taken to be the last, so a snapshot that is replaced during that pass
//! is installed with chunks of two ages.

use std::cell::RefCell;
use std::io::Result;
use std::rc::Rc;

use sim::search::{Chaos, FaultKind};
use sim::time::sleep;

use crate::{Message, ask, below, is_mended, ms, network, serve};

const CHUNKS: usize = 4;
/// After this many entries the leader takes a snapshot, and drops the log before the previous one.
const PERIOD: usize = 8;

const ENTRY: u32 = 0;
const CHUNK: u32 = 1;
const COMPACTED: u32 = 2;
const UP_TO_DATE: u32 = 3;

type State = [u32; CHUNKS];

/// Each entry of the log adds one to a chunk. The leader's state after each entry is kept for the check.
struct Leader {
    log: Vec<usize>,
    states: Vec<State>,
}

impl Leader {
    fn append(&mut self, chunk: usize) {
        let mut state = self.states[self.log.len()];
        state[chunk] += 1;
        self.log.push(chunk);
        self.states.push(state);
    }

    fn handle(&self, [request, index, _]: Message) -> Message {
        let (index, snapshot) = (index as usize, self.log.len() / PERIOD * PERIOD);
        match request {
            CHUNK => [CHUNK, snapshot as u32, self.states[snapshot][index]],
            _ if index + PERIOD < snapshot => [COMPACTED, 0, 0],
            _ => self.log.get(index).map_or([UP_TO_DATE, 0, 0], |it| [ENTRY, *it as u32, 0]),
        }
    }
}

/// Returns a snapshot, and the number of entries that it covers.
async fn copy_snapshot() -> (State, u32) {
    let (mut state, mut ages, mut newest) = ([0; CHUNKS], [None; CHUNKS], 0);
    for pass in 1.. {
        for chunk in 0..CHUNKS {
            while ages[chunk] != Some(newest) {
                if let Some([_, age, value]) = ask([CHUNK, chunk as u32, 0]).await {
                    (state[chunk], ages[chunk], newest) = (value, Some(age), age);
                    sleep(ms(10)).await;
                }
            }
        }
        if ages == [Some(newest); CHUNKS] || (pass == 3 && !is_mended()) {
            break;
        }
    }
    (state, newest)
}

async fn follow(leader: Rc<RefCell<Leader>>) {
    let (mut state, mut applied) = ([0; CHUNKS], 0);
    loop {
        match ask([ENTRY, applied, 0]).await {
            Some([ENTRY, chunk, _]) => {
                state[chunk as usize] += 1;
                applied += 1;
            }
            Some([COMPACTED, ..]) => (state, applied) = copy_snapshot().await,
            _ => sleep(ms(100)).await,
        }
        let expected = leader.borrow().states[applied as usize];
        assert!(state == expected, "planted: the follower differs from the leader");
    }
}

#[sim::test]
async fn test() -> Result<()> {
    let network = network()?;
    let hosts = ["server", "follower"].map(|name| network.host(name));
    let leader = Rc::new(RefCell::new(Leader { log: Vec::new(), states: vec![[0; CHUNKS]] }));
    let (served, followed) = (leader.clone(), leader.clone());
    hosts[0].start(move || {
        let leader = served.clone();
        serve(move |request| leader.borrow().handle(request))
    });
    hosts[1].start(move || follow(followed.clone()));
    sim::spawn(async move {
        loop {
            sleep(ms(below(100))).await;
            leader.borrow_mut().append(below(CHUNKS as u64) as usize);
        }
    });
    Chaos::new(&hosts).without([FaultKind::ClockJump]).run(ms(4_000)).await;
    Ok(())
}
