//! Pseudo-terminals, beside Linux's.

use std::ffi::CStr;
use std::fs::File;
use std::io::{Read, Write};
use std::mem::zeroed;
use std::os::fd::{AsRawFd, FromRawFd};
use std::ptr::{null, null_mut};

use crate::harness::{same_as_linux, seeds};
use crate::kernel::outcome;

/// Returns the master and the slave of a new terminal.
fn open_terminal() -> [File; 2] {
    let [mut master, mut slave] = [0; 2];
    unsafe {
        assert_eq!(libc::openpty(&mut master, &mut slave, null_mut(), null(), null()), 0);
        [master, slave].map(|fd| File::from_raw_fd(fd))
    }
}

/// Returns what each read gives, until one ends with `last`.
fn reads_until(mut file: &File, last: &[u8]) -> Vec<Vec<u8>> {
    let (mut reads, mut buffer) = (Vec::<Vec<u8>>::new(), [0; 4096]);
    while !reads.concat().ends_with(last) {
        let length = file.read(&mut buffer).unwrap();
        reads.push(buffer[..length].to_vec());
    }
    reads
}

#[sim::test(isolated)]
async fn a_terminal_edits_and_echoes_random_typing_as_linux_does() {
    same_as_linux(|| {
        use libc::*;
        for seed in seeds(20) {
            let (mut random, [mut master, mut slave]) =
                (fastrand::Rng::with_seed(seed), open_terminal());
            let mut some =
                |flags: &[u32]| flags.iter().filter(|_| random.u8(..4) == 0).sum::<u32>();
            let is_canonical = unsafe {
                let mut termios = zeroed::<termios>();
                assert_eq!(tcgetattr(slave.as_raw_fd(), &mut termios), 0);
                termios.c_iflag ^= some(&[ICRNL, IGNCR, ISTRIP]);
                termios.c_oflag ^= some(&[OPOST, ONLCR, OCRNL]);
                termios.c_lflag ^=
                    some(&[ICANON, ECHO, ECHOE, ECHOK, ECHOKE, ECHOCTL, ECHONL, IEXTEN]);
                assert_eq!(tcsetattr(slave.as_raw_fd(), TCSANOW, &termios), 0);
                termios.c_lflag & ICANON != 0
            };
            let typed = Vec::from_iter(
                (0..30).map(|_| *random.choice(b"ab -\n\r\x01\x04\x15\x16\x17\x7f").unwrap()),
            );
            master.write_all(&[&typed[..], b" $\n"].concat()).unwrap();
            let reads = reads_until(&slave, b"$\n");
            // Outside canonical mode, Linux's timing decides how much one read gets.
            let reads = if is_canonical { reads } else { vec![reads.concat()] };
            slave.write_all(b"\r\n#").unwrap();
            println!(
                "seed {seed}: {typed:?} gives {reads:?} and {:?}",
                reads_until(&master, b"#").concat()
            );
        }
    })
    .await;
}

#[sim::test(isolated)]
async fn a_terminal_signals_its_session_and_hangs_up_as_linux_does() {
    same_as_linux(|| unsafe {
        use libc::*;
        for key in [Some(b"\x03"), None] {
            let [mut master, slave] = open_terminal();
            let name = CStr::from_ptr(ptsname(master.as_raw_fd())).to_owned();
            assert_eq!(CStr::from_ptr(ttyname(slave.as_raw_fd())), &*name);
            let child = fork();
            if child == 0 {
                drop(master);
                [SIGINT, SIGHUP].into_iter().for_each(|it| _ = signal(it, SIG_DFL));
                setsid();
                let before = outcome(open(c"/dev/tty".as_ptr(), O_RDWR));
                ioctl(slave.as_raw_fd(), TIOCSCTTY, 0);
                write(open(c"/dev/tty".as_ptr(), O_RDWR), [-before as u8, b'#'].as_ptr().cast(), 2);
                _exit(pause());
            }
            println!(
                "{:?} {}",
                reads_until(&master, b"#").concat(),
                tcgetpgrp(master.as_raw_fd()) == child
            );
            println!("{}", outcome(tcgetpgrp(slave.as_raw_fd())));
            let master = key.map(move |key| master.write_all(key).map(|()| master).unwrap());
            let mut status = 0;
            waitpid(child, &mut status, 0);
            let (mut left, closed) =
                if let Some(master) = master { (master, Some(slave)) } else { (slave, None) };
            drop(closed);
            println!(
                "{status} {:?}",
                left.read_to_end(&mut Vec::new()).map_err(|it| it.raw_os_error())
            );
        }
    })
    .await;
}
