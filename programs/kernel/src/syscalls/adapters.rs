//! The requests of `ioctl` by which an executable asks a socket about the host's network interfaces.
//!
//! `netdevice(7)` describes them. Each takes a `struct ifreq`: an interface's name, and then one value.

use std::net::Ipv4Addr;

use libc::{IFNAMSIZ, Ioctl};

use crate::caller::Caller;
use crate::failure::{Errno, Result};
use crate::memory::{Plain, Ptr};
use crate::socket::adapters::{Adapter, NETMASK, QUEUE_LENGTH};
use crate::socket::address::Address;

const IFREQ: usize = size_of::<libc::ifreq>();

fn sockaddr(ip: Ipv4Addr) -> Vec<u8> {
    Address::Inet((ip, 0).into()).to_bytes()
}

fn padded(mut bytes: Vec<u8>, length: usize) -> Vec<u8> {
    bytes.resize(length, 0);
    bytes
}

/// Answers a request that was made on a socket. Fails with `ENOTTY` if it is not about interfaces.
pub fn ioctl(caller: &Caller<'_>, request: Ioctl, argp: Ptr<u8>) -> Result<()> {
    use libc::*;
    let value: fn(&Adapter) -> Vec<u8> = match request {
        SIOCGIFCONF => return list(caller, argp),
        SIOCGIFNAME => {
            let adapter = Adapter::numbered(caller.memory.read(argp.at_offset(IFNAMSIZ))?);
            let name = adapter.ok_or(Errno(ENODEV))?.name;
            return caller.memory.write_bytes(argp, &padded(name.into(), IFNAMSIZ));
        }
        SIOCGIFINDEX => |it| it.index.to_ne_bytes().into(),
        SIOCGIFFLAGS => |it| (it.flags() as u16).to_ne_bytes().into(),
        SIOCGIFMTU => |it| it.mtu().to_ne_bytes().into(),
        SIOCGIFMETRIC => |_| vec![0; size_of::<i32>()],
        SIOCGIFMAP => |_| vec![0; IFREQ - IFNAMSIZ],
        SIOCGIFTXQLEN => |_| QUEUE_LENGTH.to_ne_bytes().into(),
        SIOCGIFHWADDR => {
            |it| [&it.hardware_type().to_ne_bytes()[..], &it.hardware_address()].concat()
        }
        SIOCGIFADDR | SIOCGIFDSTADDR => |it| self::sockaddr(it.ipv4),
        SIOCGIFNETMASK => |_| self::sockaddr(NETMASK),
        SIOCGIFBRDADDR => |it| self::sockaddr(it.broadcast().unwrap_or(Ipv4Addr::UNSPECIFIED)),
        SIOCETHTOOL => return Err(Errno(EOPNOTSUPP)),
        SIOCSIFADDR | SIOCSIFBRDADDR | SIOCSIFDSTADDR | SIOCSIFFLAGS | SIOCSIFHWADDR
        | SIOCSIFMAP | SIOCSIFMETRIC | SIOCSIFMTU | SIOCSIFNAME | SIOCSIFNETMASK
        | SIOCSIFTXQLEN | SIOCADDRT | SIOCDELRT | SIOCADDMULTI | SIOCDELMULTI | SIOCSARP
        | SIOCDARP => return Err(Errno(EPERM)),
        _ => return Err(Errno(ENOTTY)),
    };
    let mut name = [0; IFNAMSIZ];
    caller.memory.read_bytes(argp, &mut name)?;
    let adapter = Adapter::named(&name).ok_or(Errno(ENODEV))?;
    caller.memory.write_bytes(argp.at_offset::<u8>(IFNAMSIZ), &value(&adapter))
}

/// `ifconf` points to a length and a buffer. With no buffer, the call only gives the length that it needs.
fn list(caller: &Caller<'_>, ifconf: Ptr<u8>) -> Result<()> {
    let mut bytes = [0; size_of::<libc::ifconf>()];
    caller.memory.read_bytes(ifconf, &mut bytes)?;
    let (room, buffer) = (i32::decode(&bytes).max(0) as usize, Ptr::<u8>::decode(&bytes[8..]));
    let entry = |it: &Adapter| {
        padded([padded(it.name.into(), IFNAMSIZ), sockaddr(it.ipv4)].concat(), IFREQ)
    };
    let mut entries = Vec::from_iter(Adapter::all().iter().flat_map(entry));
    if !buffer.is_null() {
        entries.truncate(room - room % IFREQ);
        caller.memory.write_bytes(buffer, &entries)?;
    }
    caller.memory.write(ifconf.at_offset(0), entries.len() as i32)
}
