//! A host's `smoltcp` interface, driven one packet and one connection at a time.
//!
//! `smoltcp` scans a whole socket set for each packet. So each connection has a set of its own, and
//! the world finds the connection by its addresses first.

use smoltcp::iface::{Config, Context, Interface, PollResult, SocketSet};
use smoltcp::phy::{self, ChecksumCapabilities, DeviceCapabilities, Medium};
use smoltcp::wire::HardwareAddress;
use twinclock_executor::rand::stream;
use twinclock_executor::time::Instant;

use super::packet::{MTU, Packet, Pool};

pub(super) struct Stack {
    interface: Interface,
    /// What the interface has sent, for the caller to take.
    pub sent: Vec<Packet>,
}

/// `smoltcp` counts whole microseconds.
fn now() -> smoltcp::time::Instant {
    smoltcp::time::Instant::from_micros((Instant::now().as_nanos() / 1_000) as i64)
}

impl Stack {
    pub fn new(host: &str) -> Box<Self> {
        let mut config = Config::new(HardwareAddress::Ip);
        config.random_seed = stream(format!("\0host {host}")).below(u64::MAX);
        let mut device =
            Device { received: None, sent: &mut Vec::new(), pool: &mut Pool::default() };
        let mut interface = Interface::new(config, &mut device, now());
        // The world has checked the addresses, of which loopback has millions.
        interface.set_any_ip(true);
        Box::new(Self { interface, sent: Vec::new() })
    }

    pub fn context(&mut self) -> &mut Context {
        self.interface.context()
    }

    /// Gives a packet to the socket in `sockets`. If that does not take it, the answer is a reset.
    pub fn receive(&mut self, sockets: &mut SocketSet<'_>, packet: &[u8], pool: &mut Pool) {
        let mut device = Device { received: Some(packet), sent: &mut self.sent, pool };
        self.interface.poll_ingress_single(now(), &mut device, sockets);
    }

    /// Sends all that is due, and gives the time at which more will be.
    pub fn transmit(&mut self, sockets: &mut SocketSet<'_>, pool: &mut Pool) -> Option<Instant> {
        let (now, mut device) = (now(), Device { received: None, sent: &mut self.sent, pool });
        let mut idle_rounds = 0;
        loop {
            let next = self.interface.poll_at(now, sockets)?;
            // A timer may run out and leave nothing to send, but not twice in a row.
            if next > now || idle_rounds == 2 {
                let micros = next.total_micros().max(now.total_micros() + 1) as u64;
                return Some(Instant::from_nanos(micros.saturating_mul(1_000)));
            }
            let sent = self.interface.poll_egress(now, &mut device, sockets) != PollResult::None;
            idle_rounds = if sent { 0 } else { idle_rounds + 1 };
        }
    }
}

struct Device<'a> {
    received: Option<&'a [u8]>,
    sent: &'a mut Vec<Packet>,
    pool: &'a mut Pool,
}

struct Received<'a>(&'a [u8]);

struct Slot<'a>(&'a mut Vec<Packet>, &'a mut Pool);

impl phy::Device for Device<'_> {
    type RxToken<'a>
        = Received<'a>
    where
        Self: 'a;
    type TxToken<'a>
        = Slot<'a>
    where
        Self: 'a;

    fn receive(&mut self, _: smoltcp::time::Instant) -> Option<(Received<'_>, Slot<'_>)> {
        Some((Received(self.received.take()?), Slot(self.sent, self.pool)))
    }

    fn transmit(&mut self, _: smoltcp::time::Instant) -> Option<Slot<'_>> {
        Some(Slot(self.sent, self.pool))
    }

    fn capabilities(&self) -> DeviceCapabilities {
        let mut capabilities = DeviceCapabilities::default();
        capabilities.medium = Medium::Ip;
        capabilities.max_transmission_unit = MTU;
        capabilities.checksum = ChecksumCapabilities::ignored();
        capabilities
    }
}

impl phy::RxToken for Received<'_> {
    fn consume<R, F: FnOnce(&[u8]) -> R>(self, read: F) -> R {
        read(self.0)
    }
}

impl phy::TxToken for Slot<'_> {
    fn consume<R, F: FnOnce(&mut [u8]) -> R>(self, length: usize, write: F) -> R {
        let mut packet = self.1.zeroed(length);
        let result = write(&mut packet);
        self.0.push(packet);
        result
    }
}
