//! What the processes of one job say to each other.
//!
//! Everything is one kind of step, in which each rank sends bytes to each. A run is a greeting, a
//! step for each round, and a conclusion.

pub(crate) mod codec;
#[cfg(feature = "mpi")]
pub(crate) mod mpi;

use std::cell::Cell;

use twinclock_executor::seam::errors::{MakeError, MakeKind};
use twinclock_executor::time::Instant;
use twinclock_executor::{Error, ErrorKind};

use crate::common::key::{Key, Keyed};
use crate::common::mailbox::Mailbox;
use crate::conservative::plan::Plan;
use crate::conservative::ranks::codec::{read, write_own};
use crate::conservative::round::Report;
use crate::conservative::router::{Envelope, Letter};
use crate::entities::outcome::{Cause, Remains};

const OWN: &str = "ranks that agree on the model write what the others expect";

/// The way between the processes of a job.
pub(crate) trait Transport {
    fn rank(&self) -> usize;

    fn ranks(&self) -> usize;

    /// Sends `parcels[r]` to rank `r`, and gives what each rank sent to this one. All must call it.
    fn exchange(&self, parcels: &[Vec<u8>]) -> Vec<Vec<u8>>;

    fn stage(&self) -> &Cell<Stage>;
}

/// What the other ranks expect of this one.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Stage {
    /// A greeting.
    Between,
    /// Its part in a run.
    Running,
    /// Nothing, because this rank of them has ended.
    Deserted(usize),
}

/// Sends the same to every rank.
fn tell_all(transport: &dyn Transport, value: &impl serde::Serialize) -> Vec<Vec<u8>> {
    let mut parcel = Vec::new();
    write_own(value, &mut parcel);
    transport.exchange(&vec![parcel; transport.ranks()])
}

/// What the digests of a greeting are of.
const ASPECTS: [&str; 4] =
    ["settings (seed, clock, workers, limits or end)", "entities", "channels", "placements"];

/// `None` says that the process is ending, and an error that it cannot run its model.
pub(crate) type Greeting = Option<Result<[u64; 4], String>>;

/// Tells the others of this rank's model, and gives each rank's greeting.
pub(crate) fn greet(transport: &dyn Transport, greeting: &Greeting) -> Vec<Greeting> {
    if let Stage::Deserted(rank) = transport.stage().get() {
        return (0..=rank).map(|other| greeting.clone().filter(|_| other != rank)).collect();
    }
    let foreign = |_| Some(Err("it runs another version of twinclock".into()));
    let parcels = tell_all(transport, greeting);
    let all: Vec<_> = parcels.iter().map(|it| read(&mut &it[..]).unwrap_or_else(foreign)).collect();
    let deserter = all.iter().position(Option::is_none);
    transport.stage().set(deserter.map_or(Stage::Between, Stage::Deserted));
    all
}

/// Fails unless every rank is there, with the model that has the digests `own`.
pub(crate) fn check_greetings(greetings: &[Greeting], own: [u64; 4]) -> Result<(), ErrorKind> {
    for (rank, greeting) in greetings.iter().enumerate() {
        let problem = match greeting {
            None => "it has ended without joining this run".into(),
            Some(Err(problem)) => problem.clone(),
            Some(Ok(digests)) => match (0..own.len()).find(|&it| digests[it] != own[it]) {
                Some(aspect) => format!("its {} are not the same as here", ASPECTS[aspect]),
                None => continue,
            },
        };
        return Err(ErrorKind::rank(rank, problem));
    }
    Ok(())
}

/// Encoded messages on their way between this process's workers and other ranks. Each worker
/// encodes and decodes its own, and the first does the exchange.
pub(crate) struct Border {
    /// For each worker of the run.
    outgoing: Vec<Mailbox<u8>>,
    /// For each worker of this process.
    incoming: Vec<Mailbox<u8>>,
}

impl Border {
    pub fn new(ranks: usize, workers_per_rank: usize) -> Self {
        let mailboxes = |count| (0..count).map(|_| Mailbox::new()).collect();
        Self {
            outgoing: mailboxes(ranks * workers_per_rank),
            incoming: mailboxes(workers_per_rank),
        }
    }

    /// How many the whole run has.
    pub fn workers(&self) -> usize {
        self.outgoing.len()
    }

    pub fn post(
        &self,
        worker: usize,
        outbox: &mut Vec<Envelope>,
        plan: &Plan,
    ) -> Result<(), ErrorKind> {
        let mut bytes = Vec::with_capacity(16 * outbox.len());
        for Keyed { key, item: Letter { input, message } } in outbox.drain(..) {
            write_own(&(key.time, key.sender, key.count, input, message.is_some()), &mut bytes);
            if let Some(message) = message {
                let codec = plan.input_codecs[input as usize].expect("the plan has checked it");
                (codec.write)(&message, &mut bytes).map_err(|it| undeliverable(plan, input, it))?;
            }
        }
        self.outgoing[worker].post(&mut bytes);
        Ok(())
    }

    /// Swaps this round's messages with all ranks, and gives the report of the whole run.
    pub fn exchange(&self, transport: &dyn Transport, own: Report) -> Report {
        let Report { next, failed, latest, foreground_until, events, flags } = own;
        let pack = |mailboxes: &[Mailbox<u8>]| {
            let (mut parcel, mut bytes) = (Vec::new(), Vec::new());
            write_own(&(next, failed, latest, foreground_until, events, flags), &mut parcel);
            for mailbox in mailboxes {
                mailbox.take(&mut bytes);
                write_own(&bytes.len(), &mut parcel);
                parcel.append(&mut bytes);
            }
            parcel
        };
        let unpack = |parcel: &Vec<u8>| {
            let mut rest = &parcel[..];
            let (next, failed, latest, foreground_until, events, flags) =
                read(&mut rest).expect(OWN);
            for mailbox in &self.incoming {
                let length: usize = read(&mut rest).expect(OWN);
                mailbox.post(&mut rest.split_off(..length).expect(OWN).to_vec());
            }
            Report { next, failed, latest, foreground_until, events, flags }
        };
        let parcels: Vec<_> = self.outgoing.chunks(self.incoming.len()).map(pack).collect();
        transport.exchange(&parcels).iter().map(unpack).fold(Report::NOTHING, Report::join)
    }

    /// Adds what other ranks have sent to a worker to `envelopes`.
    pub fn take(
        &self,
        worker: usize,
        envelopes: &mut Vec<Envelope>,
        plan: &Plan,
    ) -> Result<(), ErrorKind> {
        let mut bytes = Vec::new();
        self.incoming[worker].take(&mut bytes);
        let rest = &mut &bytes[..];
        while !rest.is_empty() {
            let (time, sender, count, input, is_message): (_, _, _, u32, bool) =
                read(rest).map_err(ErrorKind::wiring)?;
            let codec = plan.input_codecs.get(input as usize).copied().flatten();
            let codec = codec.ok_or_else(|| {
                ErrorKind::wiring("a message does not read back as it was written")
            })?;
            let message = is_message.then(|| (codec.read)(rest)).transpose();
            let message = message.map_err(|problem| undeliverable(plan, input, problem))?;
            envelopes
                .push(Keyed { key: Key { time, sender, count }, item: Letter { input, message } });
        }
        Ok(())
    }
}

fn undeliverable(plan: &Plan, input: u32, problem: String) -> ErrorKind {
    ErrorKind::wiring(format!("on the way to input {}, {problem}", plan.input_name(input)))
}

/// A rank's last word: its count of events, its answers, and its error with that error's order.
type Conclusion = (u64, Vec<(usize, Vec<u8>)>, Option<((u8, Instant, String), String)>);

/// Shares answers and errors among the ranks, so that all end alike.
pub(crate) fn conclude(
    transport: &dyn Transport,
    plan: &Plan,
    remains: &mut Remains,
    mut cause: Option<Cause>,
    seed: u64,
) -> Result<(), Error> {
    let codec = |entity: usize| plan.answer_codecs[entity].expect("ranks have the same codecs");
    let time = remains.time;
    let bad_answer = |entity: usize, problem| {
        let problem =
            format!("in the answer of entity {:?}, {problem}", plan.entities[entity].name);
        Error::at(ErrorKind::wiring(problem), time, seed)
    };
    let mut answers = Vec::new();
    // One with no codec is one that nobody claims.
    for (&entity, answer) in remains.answers.iter().filter(|it| plan.answer_codecs[*it.0].is_some())
    {
        let mut bytes = Vec::new();
        match (codec(entity).write)(answer, &mut bytes) {
            Ok(()) => answers.push((entity, bytes)),
            Err(problem) => {
                _ = cause.get_or_insert(Cause::new(u8::MAX, bad_answer(entity, problem)))
            }
        }
    }
    let error = cause.as_ref().map(|cause| (cause.order.clone(), cause.error.to_string()));
    let parcels = tell_all(transport, &(remains.events, answers, error));
    let others = parcels.iter().enumerate().filter(|(rank, _)| *rank != transport.rank());
    for (rank, parcel) in others {
        let (events, answers, error): Conclusion = read(&mut &parcel[..]).expect(OWN);
        remains.events += events;
        if let Some((order, text)) = error
            && cause.as_ref().is_none_or(|cause| order < cause.order)
        {
            cause =
                Some(Cause { error: Error::at(ErrorKind::rank(rank, text), order.1, seed), order });
        }
        for (entity, bytes) in answers {
            match (codec(entity).read)(&mut &bytes[..]) {
                Ok(answer) => _ = remains.answers.insert(entity, answer),
                Err(problem) => {
                    _ = cause.get_or_insert(Cause::new(u8::MAX, bad_answer(entity, problem)))
                }
            }
        }
    }
    cause.map_or(Ok(()), |cause| Err(cause.error))
}
