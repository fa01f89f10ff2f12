//! Lets any code reach the runtime that is running it. A thread of a simulated process has its own
//! thread-locals, so it appears to be in no runtime, although a runtime's task runs it.

use std::sync::OnceLock;

use crate::seam::runtime::RuntimeId;

/// A function that, on a thread of a simulated process, makes that thread's task call its argument.
/// On any other thread it does nothing.
pub type Bridge = fn(&mut (dyn FnMut() + Send));

static BRIDGE: OnceLock<Bridge> = OnceLock::new();

/// A function that is given a question as bytes, and answers yes or no.
pub type Answerer = fn(&[u8]) -> bool;

/// In a program that `Command::function` has started, how it asks the simulator.
static REMOTE: OnceLock<Answerer> = OnceLock::new();

/// In the simulator, what answers such a program.
static ANSWERER: OnceLock<Answerer> = OnceLock::new();

/// Installs the bridge of a program that has an address space of its own, where no closure can cross.
pub fn install_remote(remote: Answerer) {
    install(|_| ());
    REMOTE.get_or_init(|| remote);
}

/// Returns whether the caller is in such a program.
pub fn is_remote() -> bool {
    REMOTE.get().is_some()
}

/// Asks the simulator, if the caller is in such a program. Otherwise the answer is no.
pub fn ask_remote(question: impl FnOnce() -> Vec<u8>) -> bool {
    REMOTE.get().is_some_and(|remote| remote(&question()))
}

/// Sets the function that [`answer`] calls.
pub fn install_answerer(answerer: Answerer) {
    ANSWERER.get_or_init(|| answerer);
}

/// Answers what a program has passed to [`ask_remote`]. The question may be any bytes.
pub fn answer(question: &[u8]) -> bool {
    ANSWERER.get().is_some_and(|answerer| answerer(question))
}

/// Installs the bridge. Call this before running simulated processes.
pub fn install(bridge: Bridge) {
    BRIDGE.get_or_init(|| bridge);
}

/// Returns `false` only if [`in_runtime`] would return `None`. This costs two loads.
#[inline]
pub fn may_be_simulated() -> bool {
    RuntimeId::try_current().is_some() || BRIDGE.get().is_some()
}

/// Calls `call` inside the runtime that is running the caller, or returns `None` if there is none.
/// The call takes no simulated time, and no other task runs meanwhile.
pub fn in_runtime<R: Send>(call: impl FnOnce() -> R + Send) -> Option<R> {
    if RuntimeId::try_current().is_some() {
        return Some(call());
    }
    let (mut call, mut result) = (Some(call), None);
    BRIDGE.get()?(&mut || result = call.take().map(|call| call()));
    result
}
