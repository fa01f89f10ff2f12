//! Short forms of the calls that the tests of sockets make.

use std::mem::zeroed;
use std::net::{TcpListener, TcpStream};
use std::ops::Range;
use std::os::fd::IntoRawFd;

use libc::*;
use sim::rand::Sequence;

pub fn errno() -> i32 {
    std::io::Error::last_os_error().raw_os_error().unwrap()
}

/// Makes calls, and prints the text of each with its result, or the negative of its `errno`.
macro_rules! show {
    ($($call:expr);+) => {{$(
        #[allow(unused_unsafe, reason = "most of the calls are unsafe")]
        let result = unsafe { $call } as i64;
        println!("{} -> {}", stringify!($call), if result == -1 { -i64::from(errno()) } else { result });
    )+}};
}
pub(super) use show;

pub struct Choices(Sequence);

impl Choices {
    pub fn new(seed: u64) -> Self {
        Self(Sequence::new(seed, "script"))
    }

    pub fn below(&mut self, limit: usize) -> i32 {
        self.0.below(limit as u64) as i32
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len()) as usize]
    }
}

/// Runs a script for each seed, in a child of its own that has only the standard streams.
pub fn each_seed(seeds: Range<u64>, script: fn(u64)) {
    unsafe { syscall(SYS_close_range, 3, !0, 0) };
    for seed in seeds {
        println!("seed {seed}");
        assert_eq!(reap(child(|| script(seed))), 0);
    }
}

pub fn child(work: impl FnOnce()) -> i32 {
    let id = unsafe { fork() };
    if id == 0 {
        work();
        unsafe { _exit(0) };
    }
    id
}

/// Waits for a child, and returns its status.
pub fn reap(child: i32) -> i32 {
    let mut status = 0;
    assert_eq!(unsafe { waitpid(child, &mut status, 0) }, child);
    status
}

pub fn limit_descriptors(limit: u64) {
    assert_eq!(
        unsafe { setrlimit(RLIMIT_NOFILE, &rlimit { rlim_cur: limit, rlim_max: limit }) },
        0
    );
}

/// Opens a pair of Unix sockets of this type, or a pipe if that is zero.
pub fn pair(kind: i32, flags: i32) -> [i32; 2] {
    let mut ends = [-1; 2];
    let to = ends.as_mut_ptr();
    assert_eq!(
        unsafe {
            if kind == 0 { pipe2(to, flags) } else { socketpair(AF_UNIX, kind | flags, 0, to) }
        },
        0
    );
    ends
}

pub fn tcp_pair() -> [i32; 2] {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    [TcpStream::connect(listener.local_addr().unwrap()).unwrap(), listener.accept().unwrap().0]
        .map(IntoRawFd::into_raw_fd)
}

pub fn take(fd: i32, most: usize) -> Result<Vec<u8>, i32> {
    let mut bytes = vec![0; most];
    let count = usize::try_from(unsafe { read(fd, bytes.as_mut_ptr().cast(), most) })
        .map_err(|_| errno())?;
    bytes.truncate(count);
    Ok(bytes)
}

pub fn watch(set: i32, fd: i32, events: i32) -> i32 {
    unsafe {
        epoll_ctl(
            set,
            EPOLL_CTL_ADD,
            fd,
            &mut epoll_event { events: events as u32, u64: fd as u64 },
        )
    }
}

/// Returns the descriptors that a set reports, with their events.
pub fn ready(set: i32, millis: i32) -> Vec<(u64, u32)> {
    let mut events = [epoll_event { events: 0, u64: 0 }; 8];
    let count = unsafe { epoll_wait(set, events.as_mut_ptr(), 8, millis) };
    let mut all = Vec::from_iter(events[..count as usize].iter().map(|it| (it.u64, it.events)));
    all.sort_unstable();
    all
}

pub fn vector(bytes: &mut [u8]) -> iovec {
    iovec { iov_base: bytes.as_mut_ptr().cast(), iov_len: bytes.len() }
}

fn header(vector: &mut iovec, control: &mut [i32], room: usize) -> msghdr {
    let msg_control = control.as_mut_ptr().cast();
    msghdr {
        msg_iov: vector,
        msg_iovlen: 1,
        msg_control,
        msg_controllen: room,
        ..unsafe { zeroed() }
    }
}

/// Sends `length` bytes, with descriptors and perhaps with credentials.
pub fn give(fd: i32, length: usize, files: &[i32], credentials: Option<[i32; 3]>) -> isize {
    let mut control = Vec::new();
    credentials
        .inspect(|it| control.extend([28, 0, SOL_SOCKET, SCM_CREDENTIALS, it[0], it[1], it[2], 0]));
    control.extend([16 + 4 * files.len() as i32, 0, SOL_SOCKET, SCM_RIGHTS].iter().chain(files));
    let (mut bytes, room) = (vec![7; length], 4 * control.len());
    unsafe { sendmsg(fd, &header(&mut vector(&mut bytes), &mut control, room), MSG_NOSIGNAL) }
}

/// Returns the count of bytes, the flags and the words of the control messages, for which there are `room` bytes.
pub fn get(fd: i32, length: usize, room: usize, flags: i32) -> Result<(isize, i32, Vec<i32>), i32> {
    let (mut bytes, mut control) = (vec![0; length], vec![0; 300]);
    let mut vector = vector(&mut bytes);
    let mut header = header(&mut vector, &mut control, room);
    let count @ 0.. = (unsafe { recvmsg(fd, &mut header, flags) }) else { return Err(errno()) };
    control.truncate(header.msg_controllen.div_ceil(4));
    Ok((count, header.msg_flags, control))
}
