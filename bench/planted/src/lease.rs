//! A lock server with leases. After a restart it has a grace period, in which the last holder may
//! reclaim its lock, as in NFS. Each holder reads a counter, and later stores the next value.
//!
//! The bug: the record of a holder that misses the grace period stays in stable storage. After a
//! second restart it can reclaim the lock, though others have held it since.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::io::Result;
use std::rc::Rc;

use sim::search::Chaos;
use sim::time::{Instant, now, sleep};

use crate::{Message, ask, below, is_mended, ms, network, serve};

const ACQUIRE: u32 = 0;
const RECLAIM: u32 = 1;
const COMMIT: u32 = 2;

const DONE: u32 = 0;
const REFUSED: u32 = 1;
const IN_GRACE: u32 = 2;

/// What the server keeps over a crash.
#[derive(Default)]
struct Stable {
    counter: u32,
    last_token: u32,
    may_reclaim: BTreeSet<u32>,
}

struct Server {
    grace_ends: Instant,
    /// The holder's token, and when its lease ends.
    holder: Option<(u32, Instant)>,
}

impl Server {
    fn handle(&mut self, stable: &mut Stable, [request, token, value]: Message) -> Message {
        if let Some((expired, _)) = self.holder.take_if(|(_, ends)| *ends <= now()) {
            stable.may_reclaim.remove(&expired);
        }
        let (is_in_grace, is_free) = (now() < self.grace_ends, self.holder.is_none());
        match request {
            ACQUIRE if is_free && !is_in_grace => {
                if is_mended() {
                    stable.may_reclaim.clear();
                }
                stable.last_token += 1;
                stable.may_reclaim.insert(stable.last_token);
                self.holder = Some((stable.last_token, now() + ms(300)));
                [DONE, stable.last_token, stable.counter]
            }
            RECLAIM if is_free && is_in_grace && stable.may_reclaim.contains(&token) => {
                self.holder = Some((token, now() + ms(300)));
                [DONE, 0, 0]
            }
            COMMIT if self.holder.is_some_and(|(holder, _)| holder == token) => {
                assert!(value == stable.counter + 1, "planted: an update is lost");
                (stable.counter, self.holder) = (value, None);
                stable.may_reclaim.remove(&token);
                [DONE, 0, 0]
            }
            COMMIT if is_in_grace => [IN_GRACE, 0, 0],
            _ => [REFUSED, 0, 0],
        }
    }
}

async fn client() {
    loop {
        sleep(ms(below(400))).await;
        let Some([DONE, token, counter]) = ask([ACQUIRE, 0, 0]).await else { continue };
        sleep(ms(below(220))).await;
        loop {
            match ask([COMMIT, token, counter + 1]).await {
                None => {}
                Some([IN_GRACE, ..]) => {
                    if let Some([REFUSED, ..]) = ask([RECLAIM, token, 0]).await {
                        break;
                    }
                }
                Some(_) => break,
            }
        }
    }
}

#[sim::test]
async fn test() -> Result<()> {
    let (network, stable) = (network()?, Rc::new(RefCell::new(Stable::default())));
    let hosts = ["server", "a", "b"].map(|name| network.host(name));
    hosts[0].start(move || {
        let (stable, mut server) =
            (stable.clone(), Server { grace_ends: now() + ms(80), holder: None });
        serve(move |request| server.handle(&mut stable.borrow_mut(), request))
    });
    hosts[1..].iter().for_each(|host| host.start(client));
    Chaos::new(&hosts).run(ms(3_000)).await;
    Ok(())
}
