//! libc's functions, defined again in the executable, where the linker finds them first.
//!
//! Each hook checks whether its caller is a thread of a process. If not, it calls libc's own function with the
//! same arguments. The only exceptions are on the runtime's thread of an isolated run, where a task may wake a
//! process or drop a value that a process made (`outside.rs`).
//!
//! | File | Its hooks |
//! |---|---|
//! | `hooks/system.rs` | Functions that each make one system call |
//! | `hooks/files.rs` | The same, for files |
//! | `hooks/limits.rs` | Limits, priorities, signal actions, and whatever else could change the OS process |
//! | `hooks/library.rs` | Clocks, `exit`, and functions that are refused |
//! | `hooks/names.rs` | Looking up names and addresses |
//! | `hooks/fortified.rs` | The checked functions of `_FORTIFY_SOURCE` |
//! | `hooks/random.rs` | Temporary names, `arc4random`, and the number of processors |
//! | `hooks/executable.rs` | Opening the executable after its file has been replaced |
//! | `hooks/aborts.rs` | `abort`, and `assert` in C |
//! | `hooks/threads.rs` | Starting and joining threads, and their thread-locals |
//! | `hooks/locks.rs`, `hooks/locks/` | Mutexes, conditions, read-write locks, spin locks, barriers, `pthread_once` and semaphores |
//! | `hooks/dispatch.rs` | No hook: it sends a system call to the model or to the real kernel |
//!
//! Every hook is `unsafe` for the same reason as libc's function, and has the same contract.

/// Defines hooks. Each body is given the calling thread, if that belongs to a process, and a closure that
/// calls libc's own function.
macro_rules! hooks {
    ($(
        fn $name:ident($($argument:ident: $type:ty),*) -> $result:ty =
            |$thread:pat_param, $real:pat_param| $body:expr;
    )+) => {$(
        #[unsafe(no_mangle)]
        #[allow(unreachable_code, reason = "some of libc's functions do not return")]
        unsafe extern "C" fn $name($($argument: $type),*) -> $result {
            // SAFETY: the caller has kept to the contract of libc's function of this name, and the
            // body uses the arguments only as that does.
            unsafe {
                let $real = || $crate::functions::sys::real::real!($name($($type),*) -> $result)($($argument),*);
                let $thread = $crate::functions::sys::fiber::Shared::current();
                $body
            }
        }
    )+};
}

/// Defines hooks for functions that each make one system call. Each line gives a function and its call.
macro_rules! system_hooks {
    ($(fn $name:ident($($argument:ident: $type:ty),*) -> $result:ty = $call:ident($($value:expr),*);)+) => {
        hooks! {$(
            fn $name($($argument: $type),*) -> $result = |thread, real| {
                use $crate::functions::sys::hooks::dispatch;
                let call = dispatch::syscall(twinclock_kernel::Sysno::$call, [$($value as usize),*]);
                let reply = match thread {
                    None => match dispatch::from_outside(&call) {
                        Some(reply) => reply,
                        None => return real(),
                    },
                    Some(_) if $crate::functions::policy::is_for_machine(&call, false) => {
                        return $crate::functions::sys::trap::bypass(real);
                    }
                    Some(thread) => thread.system_call(stringify!($name), call),
                };
                dispatch::with_errno(reply) as $result
            };
        )+}
    };
}

mod aborts;
mod dispatch;
mod executable;
mod files;
mod fortified;
mod library;
mod limits;
mod locks;
mod names;
mod random;
mod system;
mod threads;

pub use dispatch::choose_mechanism;
#[cfg(target_arch = "x86_64")]
pub use dispatch::with_errno;
pub use threads::capture_launch;
