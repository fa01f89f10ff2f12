//! Resolving a host's name for `getaddrinfo`, and its address for `getnameinfo`.

use std::net::IpAddr;

use twinclock_kernel::{Result, require};
use twinclock_net::seam::{lookups_fail, name_of_address};
use twinclock_net::{lookup_host, uses_os};

/// How many bytes a lookup has for its answer, as text.
pub const ADDRESS_LIST: usize = 1024;

/// Returns the addresses of a host, each as a C string, and their combined length. An unknown name has none.
/// Fails with `EAGAIN` if a fault keeps the name from being looked up.
pub async fn look_up(name: &str) -> Result<([u8; ADDRESS_LIST], usize)> {
    let found = lookup_host((name.trim_end_matches('.'), 0)).await;
    require(found.is_ok() || !lookups_fail(), libc::EAGAIN)?;
    let addresses = found.into_iter().flatten();
    let (mut list, mut length) = ([0; ADDRESS_LIST], 0);
    for address in addresses.map(|address| format!("{}\0", address.ip())) {
        if let Some(room) = list.get_mut(length..length + address.len()) {
            room.copy_from_slice(address.as_bytes());
            length += address.len();
        }
    }
    Ok((list, length))
}

/// Returns the name of the host that has a numeric address, and the name's length. An unknown address has an empty
/// name. Fails with `ENOSYS` on a host that uses the real network.
pub fn look_up_address(address: &str) -> Result<([u8; ADDRESS_LIST], usize)> {
    require(!uses_os(), libc::ENOSYS)?;
    let name = address.parse().ok().and_then(|ip: IpAddr| name_of_address(ip.to_canonical()));
    let name = name.filter(|name| name.len() < ADDRESS_LIST).unwrap_or_default();
    let mut bytes = [0; ADDRESS_LIST];
    bytes[..name.len()].copy_from_slice(name.as_bytes());
    Ok((bytes, name.len()))
}
