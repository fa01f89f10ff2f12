//! Write a model once, as async functions. In virtual time it jumps from event to event, so a
//! simulated hour takes a blink and every run repeats exactly. With the `realtime` feature, the
//! same code keeps pace with the wall clock and talks to real sockets. With `process`, unmodified tokio
//! and std programs run on its simulated hosts.
//!
//! The package is `twinclock`, and its library is `sim`.
//!
//! # A first model
//!
//! Each thing that acts is a task. Time passes only while all tasks wait, and [`time::sleep`] is
//! how a task says that something takes time.
//!
//! ```
//! use std::rc::Rc;
//! use sim::sync::Semaphore;
//! use sim::time::{Duration, now, sleep};
//!
//! # #[sim::main(clock = "virtual")]
//! # /*
//! #[sim::main]
//! # */
//! async fn main() {
//!     let teller = Rc::new(Semaphore::new(1));
//!     let mut customers = sim::task::JoinSet::new();
//!     for _ in 0..3 {
//!         let teller = teller.clone();
//!         customers.spawn(async move {
//!             let _turn = teller.acquire().await.unwrap();
//!             sleep(Duration::from_secs(600)).await;
//!             now().to_string()
//!         });
//!     }
//!     assert_eq!(customers.join_all().await, ["600s", "1200s", "1800s"]);
//! }
//! ```
//!
//! Tasks share one thread, so `Rc` and `RefCell` are all that they need to share state. Where
//! tokio has the same thing, it has the same name here: see [`task`], [`time`] and [`sync`].
//!
//! # A first test
//!
//! A run that cannot go on does not hang. It ends with an [`Error`] that names the tasks at fault
//! and the seed that repeats it. Draw random numbers from [`rand`], and they follow that seed.
//!
//! ```
//! use sim::time::{Duration, timeout};
//!
//! #[sim::test]
//! async fn a_silent_server_times_out() {
//!     let (_server, reply) = sim::sync::oneshot::channel::<()>();
//!     assert!(timeout(Duration::from_secs(30), reply).await.is_err());
//! }
//! ```
//!
//! To run a model piece by piece, or many times over, build a [`Runtime`] by hand.
//!
#![doc = include_str!("../docs/features.md")]
#![forbid(unsafe_code)]

mod builder;
mod entry;
mod join;
#[cfg(feature = "io")]
mod journal;
#[cfg(feature = "io")]
mod live;
#[cfg(feature = "parallel")]
pub mod parallel;
mod runtime;
mod select;
mod sites;
mod task_macros;
#[cfg(feature = "tracing")]
pub mod tracing;

pub use builder::Builder;
pub use runtime::Runtime;
#[doc(inline)]
pub use twinclock_executor::task::{JoinError, JoinHandle, spawn, spawn_blocking, yield_now};
#[doc(inline)]
pub use twinclock_executor::{
    Clock, Error, ErrorKind, KeepAlive, Queue, TaskInfo, collections, keep_alive, rand, sync, task,
    time,
};
#[doc(inline)]
pub use twinclock_macros::{main, test};
#[cfg(feature = "net")]
#[doc(inline)]
pub use twinclock_net::compute;
#[doc(hidden)]
pub use twinclock_runner::__needs_io;

/// Files, with tokio's names, on a disk that loses in a crash what a real one may.
///
/// A call goes to the disk of its task's host. The root host has a simulated disk on the virtual clock,
/// and the real files on the real one. A simulated disk starts with `/` and `/tmp`, and a relative path
/// starts at `/`. Every call panics outside a runtime.
#[cfg(feature = "fs")]
pub mod fs {
    #[doc(inline)]
    pub use twinclock_fs::public::*;
    #[cfg(feature = "net")]
    #[doc(inline)]
    pub use twinclock_net::CrashPoints;
}

/// The real clock and the world outside the model: input, control, statistics and embedding.
///
/// [`Builder`] has the settings, and `Runtime::tick` is the way to embed a model in a host's loop.
/// With `net` and without `io`, it has only the two types that sockets' `ready` methods use.
#[cfg(any(feature = "io", feature = "net"))]
pub mod io {
    #[cfg(feature = "io")]
    #[doc(inline)]
    pub use twinclock_executor::Tick;
    #[cfg(all(feature = "io", unix))]
    #[doc(inline)]
    pub use twinclock_io::Async;
    #[cfg(feature = "io")]
    #[doc(inline)]
    pub use twinclock_io::{
        Control, DEFAULT_HARD_LIMIT, Histogram, InletReceiver, InletSender, ProcessModel, Spin,
        Stats, control, inlet, recorded_inlet, spawn_blocking_recorded, wall_time,
    };
    #[cfg(feature = "net")]
    #[doc(inline)]
    pub use twinclock_net::{Interest, Ready};
}

/// A modelling kit: things to queue for, distributions, statistics and replications.
///
/// Its resources, stores and containers are fair, and a wait for one may be dropped at any point
/// with nothing lost. Like the types of [`sync`], they belong to one runtime.
#[cfg(feature = "model")]
pub mod model {
    #[doc(inline)]
    pub use twinclock_model::{
        Acquire, AllOf, AnyOf, Arrivals, Balked, Batches, Calendar, Claim, Container, Deadlock,
        Dist, Estimate, Event, Get, Guard, Guards, Interrupt, Interruptible, Level, LevelSummary,
        Measure, ModelOutput, Preempted, Put, Quantity, Replications, Resource, Results, Scenarios,
        Schedule, ShiftEnd, Store, Study, Summary, Table, Tally, TallySummary, Usage, Weekday,
        all_of, any_of, days, find_deadlock, hours, interrupt, interruptible, minutes,
        reset_statistics, shortest_queue, summary,
    };
    #[cfg(feature = "csv")]
    #[doc(inline)]
    pub use twinclock_model::{Field, Sheet, record_row, write_rows_to};
    #[cfg(feature = "report")]
    #[doc(inline)]
    pub use twinclock_report::Report;
}

/// Sockets, with tokio's names, and simulated networks.
///
/// A socket belongs to its task's host. Tasks start on the root host, whose sockets are the operating
/// system's on the real clock and a simulated loopback on the virtual one. The hosts of a
/// [`Network`](net::Network) are simulated on both.
#[cfg(feature = "net")]
pub mod net {
    #[cfg(feature = "guest")]
    #[doc(inline)]
    pub use twinclock_net::Tun;
    #[doc(inline)]
    pub use twinclock_net::{
        Conditions, CongestionControl, Counters, Gateway, Host, Keepalive, Link, Network, TcpInfo,
        TcpListener, TcpSocket, TcpStream, ToSocketAddrs, UdpSocket, lookup_host,
    };

    /// The halves of a [`TcpStream`].
    pub mod tcp {
        #[doc(inline)]
        pub use twinclock_net::{OwnedReadHalf, OwnedWriteHalf, ReadHalf, ReuniteError, WriteHalf};
    }
}

/// Attacking a cluster with faults, and checking what its clients saw.
///
/// Arguments of [`test`](macro@crate::test) choose how to search. A run that fails in a sweep is shrunk
/// to the faults, [`buggify!`] firings and reorderings that matter.
#[cfg(feature = "search")]
pub mod search {
    #[doc(inline)]
    pub use twinclock_runner::{Finding, SiteTotals, Sweep, SweepReport};
    #[cfg(feature = "history")]
    #[doc(inline)]
    pub use twinclock_search::{
        Call, CountCall, Counts, Datum, Delivery, History, Isolation, JsonHistory, ListStep, Lists,
        LockCall, Locks, QueueCall, Queues, RegisterCall, Registers, SetCall, Sets, Specification,
        record_assertion,
    };
    #[doc(inline)]
    pub use twinclock_search::{Chaos, FaultKind, Odds, count, end_setup, log};
}

/// Real executables, and ordinary blocking functions such as a `#[tokio::main]`, as processes of hosts.
///
/// Their clocks, threads, sockets, files and entropy are the model's. The run must be `isolated`.
#[cfg(feature = "process")]
pub mod process {
    #[doc(inline)]
    pub use twinclock_process::{
        Child, ChildStderr, ChildStdin, ChildStdout, Command, Exit, compute, mount,
        mount_everywhere, receive_lines, run, run_supervised, set_preemption_limit,
        set_stamp_output, set_watchdog, try_run,
    };
}

#[cfg(feature = "guest")]
#[doc(inline)]
pub use twinclock_guest::guest;
#[cfg(feature = "hyper")]
#[doc(inline)]
pub use twinclock_net::hyper;

/// What the macros expand to. It may change in any release.
#[doc(hidden)]
pub mod __private {
    pub use twinclock_macros::{
        join as expand_join, select as expand_select, try_join as expand_try_join,
    };

    pub use twinclock_runner::{Returned, ReturnedOther, ReturnedResult};
    #[cfg(not(target_family = "wasm"))]
    pub use twinclock_search::linkme;
    pub use twinclock_search::{SITES, Site, SiteKind, TESTS};

    pub use crate::entry::Entry;
    pub use crate::join::{join, poll_branch};
    pub use crate::select::{default_type, select};
}

/// Compiles and runs the code in the README and the manual.
#[cfg(all(doctest, feature = "full", not(feature = "realtime")))]
mod manual {
    macro_rules! pages {
        ($($name:ident: $path:literal,)+) => {$(
            #[doc = include_str!($path)]
            mod $name {}
        )+};
    }

    pages! {
        readme: "../README.md",
        main_macro: "../macros/doc/main.md",
        test_macro: "../macros/doc/test.md",
        conventions: "../docs/conventions.md",
        time: "../docs/time.md",
        runs: "../docs/runs.md",
        live: "../docs/live.md",
        control: "../docs/control.md",
        embedding: "../docs/embedding.md",
        network: "../docs/network.md",
        routers: "../docs/routers.md",
        sockets: "../docs/sockets.md",
        tcp: "../docs/tcp.md",
        disk: "../docs/disk.md",
        determinism: "../docs/determinism.md",
        chaos: "../docs/chaos.md",
        search: "../docs/search.md",
        cases: "../docs/cases.md",
        modelling: "../docs/modelling.md",
        resources: "../docs/resources.md",
        data: "../docs/data.md",
        statistics: "../docs/statistics.md",
        studies: "../docs/studies.md",
        seeing: "../docs/seeing.md",
        parallel: "../docs/parallel.md",
        optimistic: "../docs/optimistic.md",
        replay: "../docs/replay.md",
        simpy: "../docs/simpy.md",
        tokio: "../docs/tokio.md",
        systems: "../docs/systems.md",
    }

    #[cfg(feature = "history")]
    pages! {
        histories: "../docs/histories.md",
        checks: "../docs/checks.md",
    }

    #[cfg(feature = "guest")]
    pages! {
        guests: "../docs/guests.md",
    }

    #[cfg(feature = "process")]
    pages! {
        processes: "../docs/processes.md",
        computation: "../docs/computation.md",
        instrumented: "../docs/instrumented.md",
        checkpoints: "../docs/checkpoints.md",
        process_calls: "../docs/process-calls.md",
        executables: "../docs/executables.md",
        executable_calls: "../docs/executable-calls.md",
    }

    #[cfg(all(feature = "history", feature = "process"))]
    pages! {
        assertions: "../docs/assertions.md",
        json_histories: "../docs/json-histories.md",
    }
}
