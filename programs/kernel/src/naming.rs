//! Naming a thread and its latest call, for the story of a failed run.

use std::cell::{Cell, OnceCell};
use std::rc::Rc;

use syscalls::x86_64::Sysno;
use twinclock_executor::task::AbortHandle;
use twinclock_host::thread_names::{Entry, ThreadName};

use crate::syscalls::Syscall;
use crate::thread::{NO_CALL, Thread};

/// What a thread keeps so that a story can name it.
#[derive(Debug, Default)]
pub struct Naming {
    entry: OnceCell<Entry>,
    /// The name of the latest call that was given a descriptor, and that descriptor.
    descriptor: Cell<Option<(&'static str, i32)>>,
}

impl Thread {
    /// Lets stories name the thread that `task` drives. `label` describes it together with its process.
    pub(crate) fn introduce(
        self: &Rc<Self>,
        task: &AbortHandle,
        label: impl Fn(&Self) -> Option<String> + 'static,
    ) {
        let weak = Rc::downgrade(self);
        let describe = move || {
            let thread = weak.upgrade()?;
            let name = format!("{} on {}", label(&thread)?, thread.process.host);
            Some(ThreadName { thread: name, call: thread.describe_call() })
        };
        self.naming.entry.get_or_init(|| Entry::new(task.id().into(), describe));
    }

    /// Notes the descriptor of the latest call. Only a shuffled run has reorderings to tell, so others need not.
    pub(crate) fn note_descriptor(&self, call: &Syscall) {
        let descriptor = (self.latest_call(), call.arguments[0] as i32);
        self.naming.descriptor.set(takes_descriptor(call.number).then_some(descriptor));
    }

    fn describe_call(&self) -> Option<String> {
        match (self.latest_call(), self.naming.descriptor.get()) {
            (NO_CALL, _) => None,
            (call, Some((noted, descriptor))) if noted == call => {
                Some(format!("{call}({descriptor})"))
            }
            (call, _) => Some(call.into()),
        }
    }
}

/// Returns whether a call's first argument is the descriptor that it acts on.
fn takes_descriptor(number: Sysno) -> bool {
    use Sysno::*;
    matches!(
        number,
        read | readv
            | pread64
            | preadv
            | preadv2
            | recvfrom
            | recvmsg
            | recvmmsg
            | getdents64
            | write
            | writev
            | pwrite64
            | pwritev
            | pwritev2
            | sendto
            | sendmsg
            | sendmmsg
            | sendfile
            | accept
            | accept4
            | bind
            | connect
            | listen
            | shutdown
            | close
            | fsync
            | fdatasync
            | ftruncate
            | fallocate
            | fstat
            | lseek
            | flock
            | fcntl
            | ioctl
            | epoll_ctl
            | epoll_wait
            | epoll_pwait
            | epoll_pwait2
            | timerfd_settime
    )
}
