//! The forms in which an address may be given, and how names are looked up.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV4, SocketAddrV6};

use twinclock_host::{Host, ROOT};

use crate::world::World;
use sealed::{Sealed, Target};

/// Anything that names socket addresses: the same forms as std's trait of this name.
///
/// `localhost` is `127.0.0.1`, and `::1` if the host has IPv6, on both clocks. A simulated host also
/// knows the names of its network's hosts. The root host asks the operating system on the real clock, and
/// knows no other names on the virtual clock.
pub trait ToSocketAddrs: Sealed {}

impl<T: Sealed + ?Sized> ToSocketAddrs for T {}

mod sealed {
    use std::net::SocketAddr;

    #[derive(Debug)]
    pub enum Target {
        One(SocketAddr),
        Many(Vec<SocketAddr>),
        Named(String, u16),
        Malformed(String),
    }

    pub trait Sealed {
        fn target(&self) -> Target;
    }
}

macro_rules! literal_addresses {
    ($($form:ty),+) => {$(
        impl Sealed for $form {
            fn target(&self) -> Target {
                Target::One((*self).into())
            }
        }
    )+};
}

literal_addresses!(SocketAddr, SocketAddrV4, SocketAddrV6);
literal_addresses!((IpAddr, u16), (Ipv4Addr, u16), (Ipv6Addr, u16));

impl<T: Sealed + ?Sized> Sealed for &T {
    fn target(&self) -> Target {
        T::target(self)
    }
}

impl Sealed for [SocketAddr] {
    fn target(&self) -> Target {
        Target::Many(self.to_vec())
    }
}

impl Sealed for (&str, u16) {
    fn target(&self) -> Target {
        match self.0.parse::<IpAddr>() {
            Ok(ip) => Target::One((ip, self.1).into()),
            Err(_) => Target::Named(self.0.into(), self.1),
        }
    }
}

impl Sealed for (String, u16) {
    fn target(&self) -> Target {
        (self.0.as_str(), self.1).target()
    }
}

impl Sealed for str {
    fn target(&self) -> Target {
        self.parse().map(Target::One).unwrap_or_else(|_| {
            match self.rsplit_once(':').map(|(host, port)| (host, port.parse())) {
                Some((host, Ok(port))) => (host, port).target(),
                _ => Target::Malformed(self.into()),
            }
        })
    }
}

impl Sealed for String {
    fn target(&self) -> Target {
        self.as_str().target()
    }
}

/// Returns the addresses for a name and port, such as `"server:80"`. On a simulated host the IPv4
/// address comes first, and the lookup takes no simulated time.
pub async fn lookup_host<A: ToSocketAddrs>(
    host: A,
) -> io::Result<impl Iterator<Item = SocketAddr>> {
    resolve(host).await
}

/// Returns the addresses of `localhost`, or of a host of the caller's simulated network. It never asks the
/// operating system.
pub fn addresses_of_name(name: &str) -> io::Result<Vec<IpAddr>> {
    if name.eq_ignore_ascii_case("localhost") {
        let ipv6 = has_ipv6().then_some(Ipv6Addr::LOCALHOST.into());
        return Ok([Ipv4Addr::LOCALHOST.into()].into_iter().chain(ipv6).collect());
    }
    let asker = Host::current("a name lookup");
    if lookups_fail() && asker.is_some_and(|it| !it.name().eq_ignore_ascii_case(name)) {
        return Err(io::Error::other(format!("temporary failure in name resolution: {name:?}")));
    }
    World::with(|world| world.links.look_up(asker.map_or(ROOT, Host::id), name))
}

/// Whether a fault keeps the caller's host from looking up the names of other hosts. It also notes that the host
/// uses names.
pub fn lookups_fail() -> bool {
    Host::current("a name lookup").map(Host::faults).is_some_and(|faults| {
        faults.has_looked_up.set(true);
        faults.fails_lookups.get()
    })
}

/// Returns false if the caller is on a network that has only IPv4.
pub fn has_ipv6() -> bool {
    let host = Host::current("a socket");
    host.is_none_or(|host| World::with(|world| world.links.interface(host.id()).has_ipv6()))
}

/// Returns the first `most` hosts and routers of the caller's simulated network, each with its addresses.
/// While lookups fail, it returns only the caller's own host.
pub fn names_of_network(most: usize) -> Vec<(std::sync::Arc<str>, Vec<IpAddr>)> {
    let Some(asker) = Host::current("a name lookup") else { return Vec::new() };
    let (is_alone, own) = (lookups_fail(), [asker.id()]);
    World::with(|World { links, .. }| {
        let hosts = links.interface(asker.id()).place.map_or(&[][..], |it| links.hosts(it.net));
        let hosts = if is_alone { &own } else { hosts };
        let interfaces = hosts.iter().take(most).map(|&host| links.interface(host));
        interfaces
            .filter_map(|it| Some((it.name.clone(), it.place?.addresses().collect())))
            .collect()
    })
}

/// Returns the name of the host that has the address `ip` on the caller's simulated network.
pub fn name_of_address(ip: IpAddr) -> Option<std::sync::Arc<str>> {
    if ip.is_loopback() {
        return Some("localhost".into());
    }
    let asker = Host::current("a name lookup")?.id();
    World::with(|world| world.links.host_at(asker, ip)).map(|host| Host::with_id(host).name())
}

/// Binds to the first of the addresses that works.
pub(crate) async fn bind_first<A: ToSocketAddrs, T>(
    address: A,
    bind: fn(SocketAddr) -> io::Result<T>,
) -> io::Result<T> {
    try_each(resolve(address).await?, |address| {
        bind(address)
            .map_err(|it| io::Error::new(it.kind(), format!("cannot bind {address}: {it}")))
    })
}

/// Returns the socket addresses that `address` stands for. If no lookup is needed, the future is ready
/// at once.
pub(crate) fn resolve<A: ToSocketAddrs>(
    address: A,
) -> impl Future<Output = io::Result<impl Iterator<Item = SocketAddr> + use<A>>> + use<A> {
    let target = address.target();
    async move {
        let (one, many) = match target {
            Target::One(address) => (Some(address), Vec::new()),
            Target::Many(addresses) => (None, addresses),
            Target::Named(host, port) => (None, look_up(host, port).await?),
            Target::Malformed(text) => {
                let problem = format!("{text:?} is not an address: write it as host:port");
                return Err(io::Error::new(io::ErrorKind::InvalidInput, problem));
            }
        };
        Ok(one.into_iter().chain(many))
    }
}

/// Tries each address in turn, and returns the first success or the last error.
pub(crate) fn try_each<T>(
    addresses: impl Iterator<Item = SocketAddr>,
    mut attempt: impl FnMut(SocketAddr) -> io::Result<T>,
) -> io::Result<T> {
    let mut last = None;
    for address in addresses {
        match attempt(address) {
            Ok(done) => return Ok(done),
            Err(error) => last = Some(error),
        }
    }
    Err(last.unwrap_or_else(no_address))
}

pub(crate) fn no_address() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, "the list of addresses is empty")
}

async fn look_up(host: String, port: u16) -> io::Result<Vec<SocketAddr>> {
    #[cfg(feature = "io")]
    if !host.eq_ignore_ascii_case("localhost") && crate::backend::uses_os() {
        return crate::os::look_up(host, port).await;
    }
    Ok(addresses_of_name(&host)?.into_iter().map(|ip| (ip, port).into()).collect())
}
