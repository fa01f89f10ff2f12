//! The real machine as a host of a simulated network, through a TUN device.

use std::fs::File;
use std::future::poll_fn;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::pin::Pin;
use std::task::Poll;

use futures_io::AsyncRead;
use rustix::net::{AddressFamily, SocketType, netdevice};
use tun_rs::DeviceBuilder;
use twinclock_executor::seam::driver::catch_up;
use twinclock_executor::seam::errors::{MakeError, MakeKind, fail};
use twinclock_executor::task::{AbortHandle, Builder};
use twinclock_executor::{Clock, Error, ErrorKind};
use twinclock_io::Async;

use crate::edge::Edge;
use crate::host::Host;
use crate::packet::MAX_PACKET_SIZE;

const MTU: u16 = 1500;

/// The prefix length of the IPv4 route, unless the network has too many hosts for it.
const IPV4_PREFIX: u32 = 24;
const IPV6_PREFIX: u8 = 64;

/// A TUN device that joins the real machine to a simulated network. If this handle is dropped, the
/// device stays until the host crashes or the runtime ends.
#[derive(Debug)]
pub struct Tun {
    name: String,
    task: AbortHandle,
}

impl Tun {
    /// Returns the name of the device.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Removes the device.
    pub fn close(self) {
        self.task.abort();
    }
}

impl Host {
    /// Lets the real machine act as this host. It creates a TUN device called `name` with the host's
    /// addresses, so that the machine's own programs can reach the network. The device's routes are
    /// `fd00::/64` and `10.0.0.0/24`, or a wider IPv4 prefix if the network already has too many hosts
    /// for that.
    ///
    /// It needs the real clock, and the privilege `CAP_NET_ADMIN`.
    #[track_caller]
    pub fn attach_tun(&self, name: &str) -> Result<Tun, Error> {
        let refusal = |problem| {
            Error::io(format!("attach the TUN device {name:?} to {}", self.name()), problem)
        };
        if self.enter(Clock::current) != Clock::Real {
            return Err(refusal(io::Error::new(
                io::ErrorKind::Unsupported,
                "it needs the real clock",
            )));
        }
        // Opening a device that exists would take it over, and leave it changed.
        if device_exists(name) {
            return Err(refusal(io::Error::new(
                io::ErrorKind::AlreadyExists,
                "a device has that name",
            )));
        }
        let hosts = Edge::network_members(self).len() as u32;
        let prefix = (hosts + 1).leading_zeros().min(IPV4_PREFIX) as u8;
        let mut builder = DeviceBuilder::new().name(name).mtu(MTU).ipv4(self.ipv4(), prefix, None);
        if !self.ipv6().is_unspecified() {
            builder = builder.ipv6(self.ipv6(), IPV6_PREFIX);
        }
        let device = builder.build_sync().map_err(explain).map_err(refusal)?;
        let name = device.name().map_err(refusal)?;
        self.enter(|| {
            let device = device
                .as_fd()
                .try_clone_to_owned()
                .map(File::from)
                .and_then(Async::new)
                .map_err(refusal)?;
            let edge = Edge::attach(self).map_err(io::Error::other).map_err(refusal)?;
            let task =
                Builder::new().name("TUN device").background(true).spawn(relay(device, edge));
            Ok(Tun { name, task: task.abort_handle() })
        })
    }
}

fn device_exists(name: &str) -> bool {
    // The lookup is an `ioctl`, and it works on a socket of any kind.
    let socket = rustix::net::socket(AddressFamily::UNIX, SocketType::DGRAM, None);
    socket.and_then(|socket| netdevice::name_to_index(socket, name)).is_ok()
}

/// Adds a hint to an error from creating the device.
fn explain(error: io::Error) -> io::Error {
    let advice = match error.kind() {
        io::ErrorKind::PermissionDenied => {
            "it needs CAP_NET_ADMIN and access to /dev/net/tun: run as root, or in a network of its \
             own with `unshare --map-root-user --net`"
        }
        io::ErrorKind::NotFound => "it needs /dev/net/tun: load the `tun` module",
        _ => return error,
    };
    io::Error::new(error.kind(), format!("{error}; {advice}"))
}

async fn relay(mut device: Async<File>, edge: Edge) {
    let mut buffer = vec![0; MAX_PACKET_SIZE];
    let error = poll_fn(|cx| {
        edge.arrived().register(cx);
        while let Some(packet) = edge.take() {
            catch_up();
            // The kernel takes the packet or drops it at once. A network may lose packets, so errors are
            // ignored.
            let _ = device.get_ref().write(&packet);
        }
        // Each read is one packet.
        loop {
            match Pin::new(&mut device).poll_read(cx, &mut buffer) {
                Poll::Ready(Ok(0)) => return Poll::Ready(io::ErrorKind::UnexpectedEof.into()),
                Poll::Ready(Ok(length)) => edge.send(&buffer[..length]),
                Poll::Ready(Err(error)) => return Poll::Ready(error),
                Poll::Pending => return Poll::Pending,
            }
        }
    });
    fail(ErrorKind::io("read from a TUN device", error.await));
}
