//! What all tasks of one run share.

use std::cell::Cell;
use std::future::pending;
use std::io::Write;
use std::path::PathBuf;
use std::rc::Rc;

use futures::future::LocalBoxFuture;
use serde::{Deserialize, Serialize};
use sim::sync::{mpsc, watch};
use sim::time::{Instant, now};

use crate::file::Cluster;

/// What a run shows and saves, besides its result.
#[derive(Default, Serialize, Deserialize)]
pub struct Outputs {
    /// Whether to print the programs' output and the faults as they come.
    pub is_shown: bool,
    /// The real folder for all that the command saves, as an absolute path.
    pub folder: PathBuf,
    /// The real folder for each host's log.
    pub logs: Option<PathBuf>,
    /// The real folder for each host's disk.
    pub disks: Option<PathBuf>,
}

pub struct Shared {
    pub cluster: &'static Cluster,
    pub outputs: &'static Outputs,
    pub has_had_a_fault: Cell<bool>,
    /// The length of the longest name of a host.
    width: usize,
    failure: watch::Sender<Option<String>>,
    for_root: mpsc::UnboundedSender<LocalBoxFuture<'static, ()>>,
}

/// Returns the simulated time, in a form of a fixed width.
pub fn stamp() -> String {
    format!("{:9.3}s", now().duration_since(Instant::ZERO).as_secs_f64())
}

impl Shared {
    /// Call this on the root host.
    pub fn new(cluster: &'static Cluster, outputs: &'static Outputs) -> Rc<Self> {
        let width = cluster.hosts.iter().map(|it| it.name.len()).max().unwrap_or(0);
        let (for_root, mut futures) = mpsc::unbounded_channel::<LocalBoxFuture<'static, ()>>();
        sim::task::Builder::new().background(true).spawn(async move {
            while let Some(future) = futures.recv().await {
                sim::task::Builder::new().background(true).spawn(future);
            }
        });
        let failure = watch::Sender::new(None);
        Rc::new(Self {
            cluster,
            outputs,
            has_had_a_fault: Cell::new(false),
            width,
            failure,
            for_root,
        })
    }

    /// Runs `future` on the root host, where no fault can stop it.
    pub fn spawn_on_root(&self, future: impl Future<Output = ()> + 'static) {
        let _ = self.for_root.send(Box::pin(future));
    }

    /// Fails the run, unless it has failed already. The first line of `message` is the cause.
    pub fn set_failure(&self, message: String) {
        self.failure.send_modify(|first| _ = first.get_or_insert(message));
    }

    /// Like [`set_failure`](Self::set_failure), but it never returns.
    pub async fn fail<T>(&self, message: String) -> T {
        self.set_failure(message);
        pending().await
    }

    /// Waits for the first failure, and returns its message.
    pub async fn failure(&self) -> String {
        let mut receiver = self.failure.subscribe();
        let failure = receiver.wait_for(Option::is_some).await;
        failure.ok().and_then(|it| it.clone()).unwrap_or_default()
    }

    /// Shows something that the simulator has done.
    pub fn announce(&self, text: &str) {
        self.show("", '*', text);
    }

    /// Shows a line about `host`, if the run is shown. `mark` tells a program's output from other lines.
    pub fn show(&self, host: &str, mark: char, text: &str) {
        if self.outputs.is_shown {
            // The run's result does not depend on whether anyone still reads this.
            let _ = writeln!(std::io::stdout(), "{} {host:1$} {mark} {text}", stamp(), self.width);
        }
    }
}
