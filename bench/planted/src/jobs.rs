//! A job queue in a process, which logs what it does. A job that fails twice is buried, until an
//! operator revives it and so makes it urgent. A job whose worker is too slow is queued again, and the
//! worker's late result is still accepted.
//!
//! The bug: a late result removes its job from the ordinary queue, but not from the urgent one. So a
//! revived job can be handed out after it is done.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io::Result;

use sim::time::sleep;

use crate::{Message, ask, below, is_mended, ms, network, serve_blocking};

const PUT: u32 = 0;
const TAKE: u32 = 1;
const FINISH: u32 = 2;
const FAIL: u32 = 3;
const REVIVE: u32 = 4;
const EXPIRE: u32 = 5;

#[derive(Default)]
struct Queue {
    last_job: u32,
    ready: VecDeque<u32>,
    urgent: VecDeque<u32>,
    running: BTreeSet<u32>,
    buried: VecDeque<u32>,
    failures: BTreeMap<u32, u32>,
    revived: BTreeSet<u32>,
}

impl Queue {
    fn requeue(&mut self, job: u32) {
        let queue = if self.revived.contains(&job) { &mut self.urgent } else { &mut self.ready };
        queue.push_back(job);
    }

    /// Returns the job that the request has acted on, if any.
    fn handle(&mut self, [request, job, _]: Message) -> Option<u32> {
        match request {
            PUT => {
                self.last_job += 1;
                self.ready.push_back(self.last_job);
                println!("INFO job {} is queued", self.last_job);
            }
            TAKE => {
                let job = self.urgent.pop_front().or_else(|| self.ready.pop_front())?;
                self.running.insert(job);
                println!("INFO job {job} has started");
                return Some(job);
            }
            FINISH if self.running.remove(&job) => {
                println!("INFO job {job} is done");
                return Some(job);
            }
            FINISH if self.ready.contains(&job) || self.urgent.contains(&job) => {
                println!("WARN accepting a late result for job {job}");
                self.ready.retain(|it| *it != job);
                if is_mended() {
                    self.urgent.retain(|it| *it != job);
                }
                return Some(job);
            }
            FAIL if self.running.remove(&job) => {
                let failures = self.failures.entry(job).or_default();
                *failures += 1;
                if *failures < 2 {
                    println!("WARN job {job} has failed, and will be tried again");
                    self.requeue(job);
                } else {
                    println!("ERROR job {job} keeps failing, and is buried");
                    self.buried.push_back(job);
                }
            }
            REVIVE => {
                let job = self.buried.pop_front()?;
                println!("INFO job {job} is revived");
                self.revived.insert(job);
                self.requeue(job);
            }
            EXPIRE => {
                let job = self.running.pop_first()?;
                println!("WARN job {job} has timed out");
                self.requeue(job);
            }
            _ => {}
        }
        None
    }
}

fn server() -> Result<()> {
    let mut queue = Queue::default();
    serve_blocking(|request| [queue.handle(request).unwrap_or(0), 0, 0])
}

async fn workload() {
    let (mut taken, mut done) = (Vec::new(), BTreeSet::new());
    for _ in 0..27 {
        sleep(ms(1 + below(20))).await;
        let request = [PUT, TAKE, TAKE, FINISH, FINISH, FAIL, REVIVE, EXPIRE][below(8) as usize];
        let job = if matches!(request, FINISH | FAIL) { taken.pop().unwrap_or(0) } else { 0 };
        match (request, ask([request, job, 0]).await.expect("the server answers")) {
            (_, [0, ..]) => {}
            (TAKE, [job, ..]) => {
                assert!(!done.contains(&job), "planted: a job is handed out after it is done");
                taken.push(job);
            }
            (_, [job, ..]) => _ = done.insert(job),
        }
    }
}

#[sim::test(isolated)]
async fn test() -> Result<()> {
    let network = network()?;
    network.host("server").start(|| sim::process::run(server));
    Ok(network.host("client").spawn(workload()).await?)
}
