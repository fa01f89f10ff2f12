//! A user's reads and writes.

use std::io::{self, IoSlice, IoSliceMut};

use super::connection::now;
use super::tables::Tcp;
use crate::links::Links;

impl Tcp {
    pub fn read(
        &mut self,
        links: &mut Links,
        key: usize,
        buffers: &mut [IoSliceMut<'_>],
        peek: bool,
    ) -> io::Result<usize> {
        if self.has_short_transfers(key)
            && !peek
            && let Some(result) = self.read_short(links, key, buffers)
        {
            return result;
        }
        let connection = &mut self.connections[key];
        let count = connection.alive()?.read(now(), buffers, peek)?;
        connection.revealed = match peek {
            true => connection.revealed.max(count),
            false => connection.revealed.saturating_sub(count),
        };
        if connection.tcp.has_ack_due() {
            self.update(links, key, |_| ());
        }
        Ok(count)
    }

    pub fn write(
        &mut self,
        links: &mut Links,
        key: usize,
        buffers: &[IoSlice<'_>],
    ) -> io::Result<usize> {
        if self.has_short_transfers(key)
            && let Some(result) = self.write_short(links, key, buffers)
        {
            return result;
        }
        self.update(links, key, |it| Ok(it.alive()?.write(buffers)?))
    }

    #[inline]
    fn has_short_transfers(&self, key: usize) -> bool {
        self.hosts[self.connections[key].host].short_transfers.is_some()
    }
}
