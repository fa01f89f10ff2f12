//! Random system calls of every number, with awkward arguments. The program may die, but the simulator must not.
#![expect(non_upper_case_globals, reason = "libc has chosen the names of the calls")]

use std::arch::asm;
use std::fs::{self, File};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::process::Stdio;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use fastrand::Rng;
use libc::*;
use sim::net::Network;
use sim::process::{Command, mount_everywhere};
use sim::time::timeout;

use crate::common::ms;
use crate::harness::seeds;

const NUMBERS: usize = 470;
const CALLS: usize = 2500;

/// The status of a program that has made all of its calls.
const FINISHED: i32 = 77;

/// Every valid pointer leads into these two pages. They are the program's highest, but for its stack and libraries.
const SCRATCH: usize = 0x7000_0000;
const SCRATCH_SIZE: usize = 8192;

const PATHS: &str = ". .. / a b a/b file link /real /real/file /real/new /dev/zero /dev/ptmx /dev/shm/a /dev/fd/5 \
                     /proc/self/exe /proc/self/fd /proc/self/maps /proc/self/fd/3 /proc/self/fd/4/file /bin/true";

/// Returns whether a call is left out, because it ends the program or can fail the run as not modelled.
fn is_left_out(number: c_long) -> bool {
    matches!(number, SYS_exit | SYS_exit_group | SYS_rt_sigreturn | SYS_restart_syscall)
        || matches!(number, SYS_msgget..=SYS_msgctl | SYS_mq_open..=SYS_mq_getsetattr)
        || matches!(
            number,
            SYS_clone | SYS_clone3 | SYS_unshare | SYS_remap_file_pages | SYS_arch_prctl
        )
}

fn number(random: &mut Rng) -> usize {
    let power = 1usize << random.u8(..64);
    match random.u8(..12) {
        0..3 => 0,
        3..7 => random.usize(..28),
        7 => [-1, -1, -2, AT_FDCWD, 1000][random.usize(..5)] as usize,
        8 => 1 << random.u8(..14) | 1 << random.u8(..22),
        9 => [power, power - 1, power.wrapping_neg()][random.usize(..3)],
        10 => [i32::MAX as usize, i64::MAX as usize, 1 << 63, 4096][random.usize(..4)],
        // These are commands of `ioctl`, `fcntl` and `setsockopt`.
        _ => [0x5400, 0x8900, 1024, 0][random.usize(..4)] + random.usize(..84),
    }
}

/// Returns a number, or a pointer to something new in the scratch memory.
fn argument(random: &mut Rng, depth: u8) -> usize {
    let at = SCRATCH + 128 * random.usize(..SCRATCH_SIZE / 128);
    let mut bytes = [0; 128];
    match random.u8(..if depth < 2 { 16 } else { 11 }) {
        0..10 => return number(random),
        10 => return SCRATCH + [0, 4096, SCRATCH_SIZE - 3][random.usize(..3)],
        11 | 12 => {
            let path = PATHS.split(' ').nth(random.usize(..22)).unwrap_or("");
            bytes[..path.len()].copy_from_slice(path.as_bytes());
        }
        _ => {
            for word in bytes.as_chunks_mut().0.iter_mut().take(random.usize(1..9)) {
                let high = if random.u8(..4) == 0 { number(random) << 32 } else { 0 };
                *word = (argument(random, depth + 1) ^ high).to_le_bytes();
            }
        }
    }
    unsafe { (at as *mut [u8; 128]).write_volatile(bytes) };
    at
}

/// Makes a call. Any process that it creates exits at once.
fn call(number: c_long, [a, b, c, d, e, f]: [usize; 6]) -> isize {
    let (reply, may_clone) = (number, matches!(number, SYS_fork | SYS_vfork));
    let mut reply = reply as isize;
    unsafe {
        asm!(
            "syscall", "or r12, rax", "jnz 2f", "mov eax, 60", "syscall", "2:",
            inout("rax") reply, inout("r12") usize::from(!may_clone) => _, out("rcx") _, out("r11") _,
            in("rdi") a, in("rsi") b, in("rdx") c, in("r10") d, in("r8") e, in("r9") f,
        );
    }
    reply
}

/// Opens a descriptor of each kind.
fn open_descriptors() -> std::io::Result<impl Sized> {
    let real = (File::open("/real/file")?, File::open("/real")?);
    fs::write("file", "simulated")?;
    let files = (File::options().read(true).write(true).open("file")?, File::open(".")?);
    let listener = TcpListener::bind("127.0.0.1:80")?;
    let tcp = (TcpStream::connect("127.0.0.1:80")?, listener.accept()?, listener);
    let udp = UdpSocket::bind("127.0.0.1:80")?;
    udp.connect("127.0.0.1:80")?;
    unsafe {
        epoll_create1(0);
        eventfd(1, 0);
        timerfd_create(CLOCK_MONOTONIC, 0);
        memfd_create(c"memory".as_ptr(), MFD_ALLOW_SEALING);
        socket(AF_NETLINK, SOCK_RAW, 0);
        socket(AF_INET6, SOCK_STREAM, 0);
        openpty(&mut 0, &mut 0, std::ptr::null_mut(), std::ptr::null(), std::ptr::null());
    }
    Ok((real, files, tcp, udp, std::io::pipe()?, UnixStream::pair()?, UnixDatagram::pair()?))
}

fn program() {
    /// Signals end waits. A timer that is too fast would starve the program, as on Linux.
    extern "C" fn on_signal(_: i32) {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        if COUNT.fetch_add(1, Relaxed) > CALLS as u32 {
            unsafe { _exit(0) };
        }
    }

    let random = &mut Rng::with_seed(std::env::args().nth(1).unwrap().parse().unwrap());
    let _descriptors = open_descriptors().unwrap();
    for signal in (1..64).filter(|it| ![SIGSEGV, SIGBUS, SIGILL].contains(it)) {
        let mut action: sigaction = unsafe { std::mem::zeroed() };
        action.sa_sigaction = on_signal as *const () as usize;
        unsafe { sigaction(signal, &action, std::ptr::null_mut()) };
    }
    let (mut number, mut arguments, mut last) = (0, [0; 6], 0);
    let (tick, no_signals) = ([0usize, 1000, 0, 1000], 0u64);
    let flags = (MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED) as usize;
    for _ in 0..CALLS {
        if matches!(number, 0 | SYS_mmap..=SYS_munmap | SYS_mremap | SYS_shmat) && last >= 0 {
            call(SYS_mmap, [SCRATCH, SCRATCH_SIZE, 3, flags, usize::MAX, 0]);
        }
        if last >= 0 {
            call(SYS_rt_sigprocmask, [2, &raw const no_signals as usize, 0, 8, 0, 0]);
            call(SYS_setitimer, [0, tick.as_ptr() as usize, 0, 0, 0, 0]);
        }
        if random.u8(..24) == 0 || [-ENOSYS, -EPERM].contains(&(last as i32)) {
            number = random.usize(..NUMBERS) as c_long;
        }
        // Changing few arguments of a call that has worked gets past its first checks.
        let changes = if [-EBADF, -EFAULT, -EINVAL].contains(&(last as i32)) { 4 } else { 1 };
        (0..changes).for_each(|_| arguments[random.usize(..6)] = argument(random, 0));
        last = if is_left_out(number) { -ENOSYS as isize } else { call(number, arguments) };
    }
    unsafe { _exit(FINISHED) };
}

#[sim::test(isolated)]
async fn no_call_harms_the_simulator_or_a_real_file() {
    let real =
        tempfile::Builder::new().prefix(&format!("real-{}", std::process::id())).tempdir().unwrap();
    fs::write(real.path().join("file"), "real").unwrap();
    mount_everywhere(real.path(), "/real").unwrap();
    let mut finished = 0;
    for seed in seeds(4) {
        println!("seed {seed}");
        let host = Network::new().host("host");
        let run = host.spawn(async move {
            let mut command = Command::function(program);
            command
                .arg(seed.to_string())
                .current_dir("/tmp")
                .stdout(Stdio::null())
                .stderr(Stdio::null());
            timeout(ms(10_000), command.status()).await.ok().and_then(|it| it.unwrap().code())
        });
        finished += usize::from(run.await.unwrap() == Some(FINISHED));
        host.crash();
    }
    println!("{finished} programs made all of their calls");
    assert!(finished > 0);
    assert_eq!(fs::read_dir(&real).unwrap().count(), 1);
    assert_eq!(fs::read_to_string(real.path().join("file")).unwrap(), "real");
}
