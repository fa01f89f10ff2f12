//! What an executable learns about its host: names, interfaces, `/proc`, `/sys`, `/dev` and terminals.

use std::ffi::CStr;
use std::fs::{self, File};
use std::io::{self, Read, Result, Write};
use std::mem::zeroed;
use std::net::{SocketAddr, TcpListener, TcpStream, ToSocketAddrs, UdpSocket};
use std::os::fd::{AsRawFd, FromRawFd};
use std::ptr::{null, null_mut};
use std::time::{Duration, Instant};

use rustix::net::{AddressFamily, SocketAddrAny, SocketType};
use sim::net::{Host, Network};
use sim::process::Command;

use crate::command::printed;
use crate::harness::{same_as_linux, seeds, simulated};
use crate::kernel::outcome;

fn read(path: &str) -> String {
    fs::read_to_string(path).unwrap()
}

async fn output_on(host: &Host, mut command: Command) -> Result<String> {
    Ok(host.spawn(async move { printed(&mut command).await }).await?)
}

fn addresses(name: &str) -> Vec<String> {
    (name, 80).to_socket_addrs().into_iter().flatten().map(|it| it.ip().to_string()).collect()
}

fn name_of(address: &str) -> Option<String> {
    let address = SocketAddrAny::from(SocketAddr::new(address.parse().unwrap(), 0));
    let (mut name, from) = ([0u8; 64], address.as_ptr().cast());
    let error = unsafe {
        libc::getnameinfo(
            from,
            address.addr_len(),
            name.as_mut_ptr().cast(),
            64,
            null_mut(),
            0,
            libc::NI_NAMEREQD,
        )
    };
    (error == 0).then(|| CStr::from_bytes_until_nul(&name).unwrap().to_str().unwrap().into())
}

#[sim::test(isolated)]
async fn names_resolve_both_ways_at_once_even_for_hosts_that_come_later() -> Result<()> {
    let network = Network::new();
    let first = network.host("first");
    sim::spawn(async move {
        sim::time::sleep(Duration::from_secs(1)).await;
        // `/etc/hosts` has no room for the last of these, so only the resolver knows it.
        (2..=300).for_each(|number| drop(network.host(format!("host{number}"))));
    });
    let look_up = || {
        assert!(addresses("host2").is_empty());
        std::thread::sleep(Duration::from_secs(2));
        let start = Instant::now();
        assert_eq!(addresses("localhost"), ["127.0.0.1", "::1"]);
        assert_eq!(addresses("HOST2"), ["10.0.0.2", "fd00::2"]);
        assert_eq!(addresses("host300."), ["10.0.1.44", "fd00::12c"]);
        for (address, name) in
            [("10.0.0.1", "first"), ("10.0.1.44", "host300"), ("fd00::12c", "host300")]
        {
            assert_eq!(name_of(address).unwrap(), name);
        }
        assert_eq!(name_of("10.0.1.45"), None);
        let unknown = "nobody.invalid:80".to_socket_addrs().unwrap_err().to_string();
        assert!(unknown.contains("not known"), "{unknown}");
        println!("{:?}", start.elapsed());
    };
    assert_eq!(output_on(&first, Command::function(look_up)).await?, "0ns\n");
    Ok(())
}

#[sim::test(isolated)]
async fn the_resolver_answers_a_damaged_query_with_an_error_or_not_at_all() {
    simulated(|| {
        let server = read("/etc/resolv.conf").trim().replace("nameserver ", "") + ":53";
        assert_eq!(
            TcpStream::connect(&server).unwrap_err().kind(),
            io::ErrorKind::ConnectionRefused
        );
        let socket = UdpSocket::bind("0.0.0.0:0").unwrap();
        socket.set_nonblocking(true).unwrap();
        let ask = |query: &[u8]| {
            let mut reply = [0; 512];
            socket.send_to(query, &server).unwrap();
            socket.recv(&mut reply).ok().map(|length| reply[..length].to_vec())
        };
        let query = *b"id\x01\0\0\x01\0\0\0\0\0\0\x09localhost\0\0\x01\0\x01";
        assert!(ask(&query).unwrap().ends_with(&[0, 4, 127, 0, 0, 1]));
        for length in 0..query.len() {
            assert_eq!(ask(&query[..length]).map(|it| it[3] & 15), (length >= 12).then_some(1));
            let mut damaged = query;
            damaged[length] ^= 0xff;
            assert_eq!(ask(&damaged).is_some(), length != 2);
        }
    })
    .await;
}

/// Prints each address that `getifaddrs` finds, with its interface's name and index.
fn print_interfaces() {
    unsafe {
        let mut next = null_mut();
        assert_eq!(libc::getifaddrs(&mut next), 0);
        while let Some(entry) = next.as_ref() {
            let mut text = [0u8; 64];
            let numeric = libc::NI_NUMERICHOST;
            if libc::getnameinfo(
                entry.ifa_addr,
                28,
                text.as_mut_ptr().cast(),
                64,
                null_mut(),
                0,
                numeric,
            ) == 0
            {
                let (name, index) =
                    (CStr::from_ptr(entry.ifa_name), libc::if_nametoindex(entry.ifa_name));
                print!(
                    "{index} {} {}, ",
                    name.to_string_lossy(),
                    CStr::from_bytes_until_nul(&text).unwrap().to_string_lossy()
                );
            }
            next = entry.ifa_next;
        }
    }
    let error = TcpListener::bind("[::]:0").err().and_then(|it| it.raw_os_error());
    print!("{:?} {error:?} {}", addresses("localhost"), fs::exists("/proc/net/if_inet6").unwrap());
}

#[sim::test(isolated)]
async fn a_host_lists_its_own_interfaces_with_ipv6_only_if_its_network_has_it() -> Result<()> {
    let list = async |network: Network| {
        output_on(&network.host("a"), Command::function(print_interfaces)).await
    };
    assert_eq!(
        list(Network::new()).await?,
        r#"1 lo 127.0.0.1, 2 eth0 10.0.0.1, 1 lo ::1, 2 eth0 fd00::1, ["127.0.0.1", "::1"] None true"#
    );
    assert_eq!(
        list(Network::ipv4_only()).await?,
        r#"1 lo 127.0.0.1, 2 eth0 10.0.0.1, ["127.0.0.1"] Some(97) false"#
    );
    Ok(())
}

#[sim::test(isolated)]
async fn netlink_and_ioctl_describe_the_loopback_as_linux_does() {
    same_as_linux(|| {
        let socket = UdpSocket::from(
            rustix::net::socket(AddressFamily::NETLINK, SocketType::RAW, None).unwrap(),
        );
        socket.set_nonblocking(true).unwrap();
        let link = |index: u8, name: &[u8]| [&[0, 0, 0, 0, index][..], &[0; 11], name].concat();
        let requests = [
            (libc::RTM_GETLINK, link(1, b"")),
            (libc::RTM_GETLINK, link(0, b"\x07\0\x03\0lo\0\0")),
            (libc::RTM_GETLINK, link(0, b"\x08\0\x03\0zzz\0")),
            (libc::RTM_GETLINK, link(0, b"")),
            (libc::RTM_GETLINK, vec![0; 4]),
            (libc::NLMSG_NOOP as u16, vec![]),
            (1000, vec![0; 4]),
        ];
        for (kind, body) in requests {
            let flags = (libc::NLM_F_REQUEST | libc::NLM_F_ACK) as u32;
            let header =
                [16 + body.len() as u32, u32::from(kind) | flags << 16, 7, 0].map(u32::to_ne_bytes);
            socket.send(&[header.as_flattened(), &body].concat()).unwrap();
            let mut reply = [0; 8192];
            while socket.recv(&mut reply).is_ok() {
                let is_ours = reply[12..16] == std::process::id().to_ne_bytes();
                let end = if reply[4] == libc::NLMSG_ERROR as u8 { 20 } else { 32 };
                println!("{kind}: {:?} {is_ours} {:?}", &reply[4..12], &reply[16..end]);
            }
        }
        use libc::*;
        for request in [
            SIOCGIFINDEX,
            SIOCGIFFLAGS,
            SIOCGIFMTU,
            SIOCGIFADDR,
            SIOCGIFNETMASK,
            SIOCGIFBRDADDR,
            SIOCGIFHWADDR,
        ] {
            for name in [b"lo", b"zz"] {
                let (mut ifreq, socket) = ([0u8; 40], UdpSocket::bind("127.0.0.1:0").unwrap());
                ifreq[..2].copy_from_slice(name);
                println!(
                    "{request:x}: {} {ifreq:?}",
                    outcome(unsafe { ioctl(socket.as_raw_fd(), request, &mut ifreq) })
                );
            }
        }
    })
    .await;
}

#[sim::test(isolated)]
async fn proc_and_dev_describe_a_process_as_linux_does() {
    same_as_linux(|| {
        fs::write("/proc/self/comm", "a name) that is too long").unwrap();
        let stat = read("/proc/self/stat");
        let (start, rest) = stat.rsplit_once(") ").unwrap();
        let fields = Vec::from_iter(rest.split(' '));
        assert_eq!(start, format!("{} (a name) that is", std::process::id()));
        assert_eq!(fields[1], std::os::unix::process::parent_id().to_string());
        println!("{} {} {}", fields.len(), fields[0], read("/proc/self/statm").split(' ').count());
        let status = read("/proc/thread-self/status");
        let is_fixed = |line: &&str| {
            ["Name", "State", "TracerPid", "SigPnd"].iter().any(|it| line.starts_with(it))
        };
        println!("{:?}", Vec::from_iter(status.lines().filter(is_fixed)));
        println!(
            "{:?}",
            Vec::from_iter(
                read("/proc/self/limits").lines().map(|it| (&it[..26], it[68..].trim()))
            )
        );

        let threads = || fs::read_dir("/proc/self/task").unwrap().count();
        let before = threads();
        assert_eq!(std::thread::spawn(threads).join().unwrap(), before + 1);
        assert_eq!(
            read("/proc/self/cmdline"),
            String::from_iter(std::env::args().map(|it| it + "\0"))
        );
        assert_eq!(fs::read_link("/proc/self/cwd").unwrap(), std::env::current_dir().unwrap());
        assert!(fs::read("/proc/self/auxv").unwrap().ends_with(&[0; 16]));

        let code = read as fn(&str) -> String as usize;
        let holds_code = |line: &&str| {
            let [start, end] =
                [0, 1].map(|at| usize::from_str_radix(line.split(['-', ' ']).nth(at).unwrap(), 16));
            (start.unwrap()..end.unwrap()).contains(&code)
        };
        let maps = read("/proc/self/maps");
        let line = maps.lines().find(holds_code).unwrap();
        assert_eq!(&line[73..], std::env::current_exe().unwrap().to_str().unwrap());
        println!("{:?} {}", line.split(' ').nth(1), maps.matches("[stack]").count());

        let (reader, mut writer) = io::pipe().unwrap();
        writer.write_all(b"piped").unwrap();
        drop(writer);
        println!("{}", read(&format!("/dev/fd/{}", reader.as_raw_fd())));
        for path in [
            "/dev/null",
            "/dev/zero",
            "/dev/full",
            "/proc/self/oom_score_adj",
            "/proc/0/stat",
            "/dev/fd/01",
        ] {
            let written =
                File::options().write(true).open(path).and_then(|mut it| it.write(b"2000"));
            println!("{path}: {:?}", written.map_err(|it| it.raw_os_error()));
        }
    })
    .await;
}

#[sim::test(isolated)]
async fn the_host_has_the_same_size_by_every_measure() {
    simulated(|| {
        assert_eq!(std::thread::available_parallelism().unwrap().get(), 2);
        let [processors, pages] = [libc::_SC_NPROCESSORS_CONF, libc::_SC_PHYS_PAGES]
            .map(|it| unsafe { libc::sysconf(it) });
        assert_eq!((processors, read("/proc/cpuinfo").matches("processor\t").count()), (2, 2));
        assert!(read("/proc/meminfo").starts_with(&format!("MemTotal:{:15} kB\n", pages * 4)));
        std::thread::sleep(Duration::from_millis(1250));
        assert_eq!(read("/proc/uptime"), "1000001.25 2000002.50\n");
    })
    .await;
}

#[sim::test(isolated)]
async fn a_restart_changes_the_boot_id_and_keeps_the_machine_id() -> Result<()> {
    let host = Network::new().host("a");
    let ids = async || {
        let mut cat = Command::new("cat");
        cat.args([
            "/etc/machine-id",
            "/proc/sys/kernel/random/boot_id",
            "/proc/sys/kernel/random/uuid",
        ]);
        output_on(&host, cat).await.map(|text| Vec::from_iter(text.lines().map(String::from)))
    };
    let (first, second) = (ids().await?, ids().await?);
    host.crash();
    host.restart();
    let are_kept = |later: Vec<String>| [0, 1, 2].map(|index| first[index] == later[index]);
    assert_eq!([second, ids().await?].map(are_kept), [[true, true, false], [true, false, false]]);
    Ok(())
}

#[sim::test(isolated)]
async fn what_needs_a_capability_fails_with_eperm_and_the_run_goes_on() {
    simulated(|| {
        use libc::*;
        let calls = [
            SYS_mount,
            SYS_chroot,
            SYS_ptrace,
            SYS_settimeofday,
            SYS_clock_settime,
            SYS_sethostname,
            SYS_reboot,
        ];
        unsafe {
            assert_eq!(calls.map(|call| outcome(syscall(call, 0, 0, 0, 0, 0))), [-1; 7]);
            assert_eq!([0, CLONE_NEWNET, 1].map(|flags| outcome(unshare(flags))), [0, -1, -22]);
            assert_eq!(outcome(prctl(PR_SET_SECCOMP, SECCOMP_MODE_STRICT)), -22);
        }
    })
    .await;
}

#[sim::test(isolated)]
async fn scheduling_settings_are_read_back_and_inherited_as_on_linux() {
    same_as_linux(|| unsafe {
        use libc::*;
        let (mut set, size) = (zeroed::<cpu_set_t>(), size_of::<cpu_set_t>());
        println!("{}", outcome(sched_setaffinity(0, size, &set)));
        println!(
            "{:?}",
            [(0, 3), (i32::MAX, size)]
                .map(|(pid, size)| outcome(sched_getaffinity(pid, size, &mut set)))
        );
        CPU_SET(sched_getcpu() as usize, &mut set);
        assert_eq!(sched_setaffinity(0, size, &set), 0);
        println!(
            "{:?}",
            [5, 7 << 13, 2 << 13 | 6].map(|it| outcome(syscall(SYS_ioprio_set, 1, 0, it)))
        );
        assert_eq!(sched_setscheduler(0, SCHED_BATCH, &zeroed()), 0);
        let child = fork();
        if child == 0 {
            pause();
        }
        assert_eq!(sched_getaffinity(child, size, &mut set), 0);
        println!(
            "{} {} {}",
            CPU_COUNT(&set),
            sched_getscheduler(child),
            syscall(SYS_ioprio_get, 1, child)
        );
        kill(child, SIGKILL);
        assert_eq!(waitpid(child, null_mut(), 0), child);
    })
    .await;
}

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
