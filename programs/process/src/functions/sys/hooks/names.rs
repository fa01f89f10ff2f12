//! The hooks that look up the names and the addresses of hosts.
//!
//! The model only translates between names and numeric addresses. libc's own functions do the rest, such as services,
//! hints and allocating the result.

use std::ffi::{CStr, c_char, c_int};
use std::ptr::{copy_nonoverlapping, null_mut};

use libc::{AI_CANONNAME, AI_NUMERICHOST, AI_V4MAPPED, EAI_NONAME, addrinfo, sockaddr};

use crate::functions::lookup::ADDRESS_LIST;
use crate::functions::request::Request;
use crate::functions::sys::fiber::Shared;
use crate::functions::sys::lent::{self, Slot};
use crate::functions::sys::real::real;

type Text = *const c_char;
type Buffer = *mut c_char;
type List = *mut addrinfo;

/// Calls libc's own `getaddrinfo`.
///
/// # Safety
///
/// As for that function.
unsafe fn parse(name: Text, service: Text, hints: &addrinfo, to: *mut List) -> c_int {
    // SAFETY: the caller has vouched for the arguments.
    unsafe {
        real!(getaddrinfo(Text, Text, *const addrinfo, *mut List) -> c_int)(
            name, service, hints, to,
        )
    }
}

/// Calls [`parse`] for each of the C strings in `addresses`, and joins the lists.
///
/// # Safety
///
/// As for `getaddrinfo`.
unsafe fn parse_each(addresses: &[u8], service: Text, hints: &addrinfo, list: *mut List) -> c_int {
    let (mut end, mut error) = (list, EAI_NONAME);
    for address in addresses.split_inclusive(|&byte| byte == 0) {
        // SAFETY: the caller has vouched for the arguments, and each result of libc's is a valid list.
        unsafe {
            match parse(address.as_ptr().cast(), service, hints, end) {
                0 => {
                    while !(*end).is_null() {
                        end = &raw mut (**end).ai_next;
                    }
                }
                failure => error = failure,
            }
        }
    }
    if end == list { error } else { 0 }
}

/// # Safety
///
/// As for `getaddrinfo`.
unsafe fn look_up(
    thread: &Shared,
    name: Text,
    service: Text,
    hints: addrinfo,
    list: *mut List,
) -> c_int {
    let flags = hints.ai_flags;
    // With `AI_ADDRCONFIG`, libc would ask the real kernel which address families are configured.
    let without = |unwanted: c_int| addrinfo {
        ai_flags: flags & !(libc::AI_ADDRCONFIG | unwanted) | AI_NUMERICHOST,
        ..hints
    };
    // SAFETY: the arguments are used as `getaddrinfo` uses them. `freeaddrinfo` frees a canonical name with `free`.
    unsafe {
        if name.is_null() {
            let addresses: &[u8] = match flags & libc::AI_PASSIVE != 0 {
                _ if service.is_null() => return EAI_NONAME,
                _ if flags & AI_CANONNAME != 0 => return libc::EAI_BADFLAGS,
                true => b"0.0.0.0\0::\0",
                false => b"127.0.0.1\0::1\0",
            };
            return parse_each(addresses, service, &without(AI_V4MAPPED), list);
        }
        let parsed = parse(name, service, &without(0), list);
        if parsed != EAI_NONAME || flags & AI_NUMERICHOST != 0 {
            return parsed;
        }
        let mut found = [0; ADDRESS_LIST];
        let request =
            Request::LookUp { name: lent::Text::new(name), addresses: Slot::new(&mut found) };
        let length = match thread.request("getaddrinfo", request) {
            failure if failure == -libc::EAGAIN as isize => return libc::EAI_AGAIN,
            length => length.max(0) as usize,
        };
        // IPv4 addresses are mapped only if the host has no IPv6 address, unless all are asked for.
        let maps = flags & libc::AI_ALL != 0 || !found.contains(&b':');
        let hints = without(if maps { AI_CANONNAME } else { AI_CANONNAME | AI_V4MAPPED });
        let error = parse_each(&found[..length], service, &hints, list);
        if error == 0 && flags & AI_CANONNAME != 0 {
            (**list).ai_canonname = libc::strdup(name);
        }
        error
    }
}

hooks! {
    fn getaddrinfo(name: Text, service: Text, hints: *const addrinfo, to: *mut List) -> c_int = |thread, real| {
        let Some(thread) = thread else { return real() };
        look_up(thread, name, service, hints.as_ref().copied().unwrap_or(std::mem::zeroed()), to)
    };
    fn getnameinfo(
        address: *const sockaddr, size: u32, host: Buffer, room: u32, service: Buffer, service_room: u32, flags: c_int
    ) -> c_int = |thread, real| {
        let wants_name = !host.is_null() && room > 0 && flags & libc::NI_NUMERICHOST == 0;
        let Some(thread) = thread.filter(|_| wants_name) else { return real() };
        let describe = real!(getnameinfo(*const sockaddr, u32, Buffer, u32, Buffer, u32, c_int) -> c_int);
        let (mut number, mut name) = ([0; ADDRESS_LIST], [0; ADDRESS_LIST]);
        let numeric = flags & !libc::NI_NAMEREQD | libc::NI_NUMERICHOST;
        let error = describe(address, size, number.as_mut_ptr(), ADDRESS_LIST as _, null_mut(), 0, numeric);
        if error != 0 {
            return error;
        }
        let request = Request::LookUpAddress { address: lent::Text::new(number.as_ptr()), name: Slot::new(&mut name) };
        let text = match thread.request("getnameinfo", request) {
            ..0 => return real(),
            0 if flags & libc::NI_NAMEREQD != 0 => return EAI_NONAME,
            0 => CStr::from_ptr(number.as_ptr()),
            _ => CStr::from_ptr(name.as_ptr().cast()),
        };
        if text.count_bytes() >= room as usize {
            return libc::EAI_OVERFLOW;
        }
        copy_nonoverlapping(text.as_ptr(), host, text.count_bytes() + 1);
        describe(address, size, null_mut(), 0, service, service_room, numeric)
    };
}
