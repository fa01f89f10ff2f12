//! The unread messages of a Unix socket.

use std::collections::VecDeque;
use std::io::IoSliceMut;
use std::rc::Rc;

use super::parcel::Parcel;
use super::sender::Charge;
use crate::file::{Received, scatter, total};
use crate::socket::control::Identity;

/// What a message carries beside its bytes. Dropping one may close files, so no inbox may be borrowed then.
#[derive(Clone, Default)]
pub struct Enclosure {
    pub sender: Option<Identity>,
    pub parcel: Option<Rc<Parcel>>,
}

struct Message {
    bytes: Vec<u8>,
    charge: Charge,
    enclosure: Enclosure,
}

#[derive(Default)]
pub struct Inbox {
    messages: VecDeque<Message>,
    /// In a stream, how many bytes of the first message have been read.
    taken: usize,
}

impl Inbox {
    pub fn is_empty(&self) -> bool {
        self.messages.is_empty()
    }

    /// Returns the number of messages.
    pub fn len(&self) -> usize {
        self.messages.len()
    }

    pub fn push(&mut self, bytes: Vec<u8>, charge: Charge, enclosure: Enclosure) {
        self.messages.push_back(Message { bytes, charge, enclosure });
    }

    pub fn parcels(&self) -> impl Iterator<Item = Rc<Parcel>> {
        self.messages.iter().filter_map(|message| message.enclosure.parcel.clone())
    }

    /// Returns who sent the first message, as a receiver that asks is told.
    pub fn next_sender(&self) -> Option<Identity> {
        self.messages.front().map(|it| it.enclosure.sender.unwrap_or(Identity::NOBODY))
    }

    /// Returns the number of unread bytes in each message.
    pub fn lengths(&self) -> impl Iterator<Item = usize> {
        self.unread().map(<[u8]>::len)
    }

    fn unread(&self) -> impl Iterator<Item = &[u8]> {
        let starts = [self.taken].into_iter().chain(std::iter::repeat(0));
        self.messages.iter().zip(starts).map(|(message, start)| &message.bytes[start..])
    }

    /// Reads one message. What does not fit is lost.
    pub fn read_message(
        &mut self,
        buffers: &mut [IoSliceMut<'_>],
        peek: bool,
    ) -> (Received, Option<Rc<Parcel>>) {
        let Some(Message { bytes, charge, enclosure }) = self.messages.front() else {
            return (0.into(), None);
        };
        let received = Received { from: charge.sender.address(), ..scatter(bytes, buffers) };
        let parcel = enclosure.parcel.clone();
        if !peek {
            self.messages.pop_front();
        }
        (received, parcel)
    }

    /// Reads as many bytes as fit, whichever messages they came in. It stops after a message that has files, and
    /// before one that is not from `sender`, if that is given.
    pub fn read_stream(
        &mut self,
        buffers: &mut [IoSliceMut<'_>],
        peek: bool,
        sender: Option<Identity>,
    ) -> (Received, Option<Rc<Parcel>>) {
        let (wanted, mut bytes) = (total(buffers), Vec::new());
        let (mut with_files, mut is_last) = (None, false);
        for (place, (piece, Message { enclosure, .. })) in
            self.unread().zip(&self.messages).enumerate()
        {
            is_last = sender.is_some_and(|it| it != enclosure.sender.unwrap_or(Identity::NOBODY));
            if is_last {
                break;
            }
            bytes.extend_from_slice(&piece[..piece.len().min(wanted - bytes.len())]);
            with_files = enclosure.parcel.is_some().then_some(place);
            // As on Linux, a peek goes on to look for files when its buffers are full.
            if with_files.is_some() || bytes.len() == wanted && !peek {
                break;
            }
        }
        // Files come with the first of their message's bytes that is read.
        let slot = with_files.map(|place| &mut self.messages[place].enclosure.parcel);
        let parcel = slot.and_then(|slot| if peek { slot.clone() } else { slot.take() });
        let from = self.messages.front().and_then(|it| it.charge.sender.address());
        self.taken += if peek { 0 } else { bytes.len() };
        while let Some(length) = self.messages.front().map(|it| it.bytes.len())
            && length <= self.taken
        {
            self.taken -= length;
            self.messages.pop_front();
        }
        (
            Received { from, is_last: is_last || parcel.is_some(), ..scatter(&bytes, buffers) },
            parcel,
        )
    }
}
