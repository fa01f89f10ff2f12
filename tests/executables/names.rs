//! How an executable finds the names of hosts, and its own host's interfaces.

use std::ffi::CStr;
use std::fs;
use std::io::{self, Result};
use std::net::{SocketAddr, TcpListener, TcpStream, ToSocketAddrs, UdpSocket};
use std::os::fd::AsRawFd;
use std::ptr::null_mut;
use std::time::{Duration, Instant};

use rustix::net::{AddressFamily, SocketAddrAny, SocketType};
use sim::net::Network;
use sim::process::Command;

use crate::harness::{same_as_linux, seeds, simulated};
use crate::host::{output_on, read};
use crate::kernel::outcome;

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

#[cfg(feature = "io")]
#[sim::test(isolated, clock = "real")]
async fn a_live_root_host_shows_neither_the_machines_interfaces_nor_its_resolver() {
    let look = || {
        assert_eq!(read("/etc/resolv.conf"), "nameserver 127.53.53.53\n");
        assert_eq!(read("/etc/hosts"), "127.0.0.1\tlocalhost\n::1\tlocalhost\n");
        let unknown = "nobody.invalid:80".to_socket_addrs().unwrap_err().to_string();
        assert!(unknown.contains("not known"), "{unknown}");
        print_interfaces();
    };
    let printed = crate::command::printed(&mut Command::function(look)).await;
    assert!(printed.starts_with(r#"1 lo 127.0.0.1, 1 lo ::1, ["127.0.0.1", "::1"]"#));
}

#[sim::test(isolated)]
async fn netlink_answers_damaged_requests_with_whole_messages_and_bounds_its_queue() {
    simulated(|| {
        let (socket, mut reply) = (netlink(), [0; 8192]);
        let request = |kind: u16, flags: i32| {
            let header = [40, u32::from(kind) | ((libc::NLM_F_REQUEST | flags) as u32) << 16, 7, 0];
            [
                header.map(u32::to_ne_bytes).as_flattened(),
                &[2],
                &[0; 11],
                &[8, 0, 1, 0, 10, 0, 0, 1, 4, 0, 3, 0],
            ]
            .concat()
        };
        for seed in seeds(300) {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut bytes =
                request(random.u16(4..8) * 4 + 2, [0, libc::NLM_F_DUMP][random.usize(..2)])
                    .repeat(2);
            (0..3).for_each(|_| bytes[random.usize(..80)] = random.u8(..48));
            socket.send(&bytes[..random.usize(1..=80)]).unwrap();
            while let Ok(length) = socket.recv(&mut reply) {
                let mut at = 0;
                while at < length {
                    at += u32::from_ne_bytes(*reply[at..].first_chunk().unwrap()).max(1) as usize;
                }
                assert_eq!((at, length % 4), (length, 0), "seed {seed}");
            }
        }
        socket.send(&request(libc::RTM_SETLINK, 0).repeat(1000)).unwrap();
        assert_eq!(socket.recv(&mut reply).unwrap_err().raw_os_error(), Some(libc::ENOBUFS));
        assert_eq!(std::iter::from_fn(|| socket.recv(&mut reply).ok()).count(), 256);
        assert_eq!(reply[16..20], (-libc::EPERM).to_ne_bytes());
    })
    .await;
}

/// Returns a non-blocking netlink socket, as the type of std that has `send` and `recv`.
fn netlink() -> UdpSocket {
    let socket = UdpSocket::from(
        rustix::net::socket(AddressFamily::NETLINK, SocketType::RAW, None).unwrap(),
    );
    socket.set_nonblocking(true).unwrap();
    socket
}

#[sim::test(isolated)]
async fn netlink_and_ioctl_describe_the_loopback_as_linux_does() {
    same_as_linux(|| {
        let socket = netlink();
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
