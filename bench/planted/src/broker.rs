//! A message broker that delivers exactly once to a subscriber, by MQTT's four-step handshake. The
//! session of a subscriber that stays away is swapped out to storage.
//!
//! The bug: the receipt of a resent message does not mark the session as changed. If nothing else
//! changes before the session is swapped out again, the stale copy is kept, and the message is
//! delivered twice.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use sim::time::sleep;

use crate::{below, is_mended, ms};

#[derive(Clone, Copy)]
enum Phase {
    Sent,
    Resent,
    Released,
}

enum Packet {
    Publish(u32),
    Received(u32),
    Release(u32),
    Complete(u32),
}

#[derive(Clone, Copy, Default)]
enum Link {
    #[default]
    Connected,
    Away {
        ticks: u64,
    },
    SwappedOut,
}

#[derive(Default)]
struct Broker {
    link: Link,
    session: BTreeMap<u32, Phase>,
    stored: BTreeMap<u32, Phase>,
    is_changed: bool,
    published: u32,
    to_subscriber: VecDeque<Packet>,
    to_broker: VecDeque<Packet>,
    /// The subscriber's record of the messages that have not been released.
    held: BTreeSet<u32>,
    delivered: BTreeSet<u32>,
}

impl Broker {
    fn publish(&mut self) {
        if let Link::SwappedOut = self.link {
            self.swap_in();
        }
        self.published += 1;
        self.session.insert(self.published, Phase::Sent);
        self.is_changed = true;
        if let Link::Connected = self.link {
            self.to_subscriber.push_back(Packet::Publish(self.published));
        }
    }

    fn swap_in(&mut self) {
        (self.session, self.link) = (self.stored.clone(), Link::Away { ticks: 0 });
    }

    fn disconnect(&mut self) {
        if let Link::Connected = self.link {
            self.link = Link::Away { ticks: 0 };
            self.to_subscriber.clear();
            self.to_broker.clear();
        }
    }

    fn connect(&mut self) {
        self.disconnect();
        if let Link::SwappedOut = self.link {
            self.swap_in();
        }
        self.link = Link::Connected;
        for (&id, phase) in &mut self.session {
            if let Phase::Released = phase {
                self.to_subscriber.push_back(Packet::Release(id));
            } else {
                *phase = Phase::Resent;
                self.to_subscriber.push_back(Packet::Publish(id));
            }
        }
    }

    fn tick(&mut self) {
        match self.link {
            Link::Away { ticks } if ticks < 3 => self.link = Link::Away { ticks: ticks + 1 },
            Link::Away { .. } => {
                let session = std::mem::take(&mut self.session);
                if std::mem::take(&mut self.is_changed) {
                    self.stored = session;
                }
                self.link = Link::SwappedOut;
            }
            Link::Connected | Link::SwappedOut => {}
        }
    }

    fn handle(&mut self, packet: Packet) {
        match packet {
            Packet::Publish(id) => {
                if self.held.insert(id) {
                    assert!(self.delivered.insert(id), "planted: a message is delivered twice");
                }
                self.to_broker.push_back(Packet::Received(id));
            }
            Packet::Received(id) => {
                let before = self.session.insert(id, Phase::Released);
                self.is_changed |= is_mended() || matches!(before, Some(Phase::Sent));
                self.to_subscriber.push_back(Packet::Release(id));
            }
            Packet::Release(id) => {
                self.held.remove(&id);
                self.to_broker.push_back(Packet::Complete(id));
            }
            Packet::Complete(id) => {
                self.session.remove(&id);
                self.is_changed = true;
            }
        }
    }
}

#[sim::test]
async fn test() {
    let mut broker = Broker::default();
    for _ in 0..44 {
        sleep(ms(1 + below(5))).await;
        match below(8) {
            0 => broker.publish(),
            1 => broker.connect(),
            2 => broker.disconnect(),
            3 => broker.tick(),
            4 | 5 => broker.to_subscriber.pop_front().into_iter().for_each(|it| broker.handle(it)),
            _ => broker.to_broker.pop_front().into_iter().for_each(|it| broker.handle(it)),
        }
    }
}
