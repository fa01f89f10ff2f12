//! A model that has been checked and placed: the tables that all workers read.

use std::collections::HashSet;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;
use std::time::Duration;

use crate::conservative::placement::{Clusters, Placed, check_piece, place};
use crate::conservative::ranks::codec::Codec;
use crate::entities::model::{Body, Channel, Declared, Model, Port, Type};

pub(crate) struct Plan {
    pub model: u32,
    pub entities: Vec<Declared>,
    /// For each entity, the first of those that it is tied to.
    pub leaders: Vec<u32>,
    pub timelines: Vec<Placed>,
    pub outputs: Vec<Source>,
    pub inputs: Vec<Sink>,
    pub links: Vec<Link>,
    /// For each timeline.
    pub outputs_of: Vec<Vec<u32>>,
    /// The shortest delay between timelines.
    pub lookahead: Duration,
    /// For each entity and each input. They are there wherever a value may change rank.
    pub answer_codecs: Vec<Option<Codec>>,
    pub input_codecs: Vec<Option<Codec>>,
    /// Digests of the entities, the channels and the placement, if there are ranks to compare with.
    pub digests: [u64; 3],
    output_ports: Vec<Port>,
    input_ports: Vec<Port>,
}

/// Where an entity's code runs.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct Home {
    pub timeline: u32,
    pub tenant: u32,
}

pub(crate) struct Source {
    pub entity: u32,
    pub home: Home,
    pub links: Range<u32>,
}

pub(crate) struct Sink {
    pub entity: u32,
    pub home: Home,
    /// Its number among its worker's inputs.
    pub slot: u32,
    /// How many outputs feed it.
    pub feeds: u32,
}

/// A channel, as its output sees it.
#[derive(Clone, Copy)]
pub(crate) struct Link {
    pub delay: Duration,
    pub input: u32,
    pub timeline: u32,
    pub worker: u32,
}

impl Plan {
    /// Takes all but the bodies out of `model`. The error says what is wrong with the wiring.
    pub fn new(model: &mut Model, ranks: usize, workers_per_rank: usize) -> Result<Self, String> {
        let workers = ranks * workers_per_rank;
        model.channels.sort_by_key(|channel| channel.output);
        let mut tied = check(model, workers)?;
        let ends = |it: &Channel| (model.outputs[it.output].entity, model.inputs[it.input].entity);
        let edges = model.channels.iter().map(|it| (it.delay, ends(it).0, ends(it).1));
        let timelines = place(&tied, edges.collect(), workers);

        let mut homes = vec![Home::default(); model.entities.len()];
        for (timeline, placed) in (0..).zip(&timelines) {
            let tenants = (1..).zip(&placed.entities);
            tenants.for_each(|(tenant, &entity)| homes[entity] = Home { timeline, tenant });
        }
        let worker_of = |entity: usize| timelines[homes[entity].timeline as usize].worker;
        let mut slots = vec![0; workers];
        let sink = |port: &Port| {
            let slot = &mut slots[worker_of(port.entity)];
            *slot += 1;
            Sink { entity: port.entity as u32, home: homes[port.entity], slot: *slot - 1, feeds: 0 }
        };
        let source = |port: &Port| Source {
            entity: port.entity as u32,
            home: homes[port.entity],
            links: 0..0,
        };
        let mut inputs: Vec<_> = model.inputs.iter().map(sink).collect();
        let mut outputs: Vec<_> = model.outputs.iter().map(source).collect();

        let codec = |of: Type| model.codecs.get(&of.id).copied();
        let (mut links, mut lookahead) = (Vec::new(), Duration::MAX);
        for channel @ &Channel { output, input, delay } in &model.channels {
            let ((from, to), message) = (ends(channel), model.inputs[input].message);
            if homes[from].timeline != homes[to].timeline {
                lookahead = lookahead.min(delay);
            }
            let rank_of = |entity| worker_of(entity) / workers_per_rank;
            if rank_of(from) != rank_of(to) && codec(message).is_none() {
                return Err(unregistered(&model.describe(channel), message));
            }
            let (timeline, worker) = (homes[to].timeline, worker_of(to) as u32);
            links.push(Link { delay, input: input as u32, timeline, worker });
            let end = links.len() as u32;
            outputs[output].links = end - 1 - outputs[output].links.len() as u32..end;
            inputs[input].feeds += u32::from(model.held[output].strong_count() > 0);
        }
        let answers: Vec<_> = model.bodies.iter().flatten().map(|body| body.answer).collect();
        let is_stuck = |body: &Body| body.claim.strong_count() > 0 && codec(body.answer).is_none();
        if let Some(entity) = model.bodies.iter().flatten().position(|it| ranks > 1 && is_stuck(it))
        {
            let what = format!("the answer of entity {:?}", model.entities[entity].name);
            return Err(unregistered(&what, answers[entity]));
        }
        let mut outputs_of = vec![Vec::new(); timelines.len()];
        (0..).zip(&outputs).for_each(|(at, it)| outputs_of[it.home.timeline as usize].push(at));
        Ok(Self {
            outputs_of,
            model: model.id,
            leaders: (0..homes.len()).map(|entity| tied.leader(entity) as u32).collect(),
            answer_codecs: answers.iter().copied().map(codec).collect(),
            input_codecs: model.inputs.iter().map(|port| codec(port.message)).collect(),
            digests: if ranks > 1 { digests(model, &answers, &timelines) } else { [0; 3] },
            entities: std::mem::take(&mut model.entities),
            output_ports: std::mem::take(&mut model.outputs),
            input_ports: std::mem::take(&mut model.inputs),
            timelines,
            outputs,
            inputs,
            links,
            lookahead,
        })
    }

    /// The timelines of a worker.
    pub fn timelines_of(&self, worker: usize) -> Range<usize> {
        let first = |worker| self.timelines.partition_point(|timeline| timeline.worker < worker);
        first(worker)..first(worker + 1)
    }

    pub fn output_name(&self, output: u32) -> String {
        name(&self.entities, &self.output_ports[output as usize])
    }

    pub fn input_name(&self, input: u32) -> String {
        name(&self.entities, &self.input_ports[input as usize])
    }
}

fn name(entities: &[Declared], port: &Port) -> String {
    format!("{:?} of {:?}", port.name, entities[port.entity].name)
}

fn unregistered(what: &str, of: Type) -> String {
    format!("{what} has to pass between ranks: call Model::register::<{}>()", of.name)
}

impl Model {
    fn describe(&self, channel: &Channel) -> String {
        let (output, input) = (&self.outputs[channel.output], &self.inputs[channel.input]);
        let (output, input) = (name(&self.entities, output), name(&self.entities, input));
        format!("the channel from {output} to {input}")
    }
}

/// Refuses what cannot run, and otherwise gives the sets of tied entities.
fn check(model: &Model, workers: usize) -> Result<Clusters, String> {
    model.problem.clone().map_or(Ok(()), Err)?;
    let mut names = HashSet::new();
    for (entity, body) in model.entities.iter().zip(&model.bodies) {
        let problem = match check_piece(entity.piece, names.insert(&entity.name), workers) {
            Err(problem) => problem,
            Ok(()) if body.is_none() => "has no code: give it some with Model::define".into(),
            Ok(()) if entity.responsiveness == Some(Duration::ZERO) => {
                "has a responsiveness of zero: it must be more".into()
            }
            Ok(()) => continue,
        };
        return Err(format!("entity {:?} {problem}", entity.name));
    }
    let mut tied = Clusters::new(&model.entities);
    if let Some(&(one, other)) = model.ties.iter().find(|tie| !tied.join(tie.0, tie.1)) {
        let (one, other) = (&model.entities[one].name, &model.entities[other].name);
        return Err(format!(
            "tying {one:?} to {other:?} joins entities placed on different workers"
        ));
    }
    let mut seen = HashSet::new();
    let mut is_used = (vec![false; model.outputs.len()], vec![false; model.inputs.len()]);
    for channel @ &Channel { output, input, delay } in &model.channels {
        (is_used.0[output], is_used.1[input]) = (true, true);
        let (from, to) = (model.outputs[output].entity, model.inputs[input].entity);
        if delay.is_zero() && tied.leader(from) != tied.leader(to) {
            let channel = model.describe(channel);
            return Err(format!("{channel} has no delay: give it one, or tie the two entities"));
        }
        if !seen.insert((output, input)) {
            return Err(format!("{} is connected twice", model.describe(channel)));
        }
    }
    let sides = [("output", &model.outputs, is_used.0), ("input", &model.inputs, is_used.1)];
    for (side, ports, is_used) in sides {
        if let Some(idle) = is_used.iter().position(|used| !used) {
            return Err(format!("{side} {} is not connected", name(&model.entities, &ports[idle])));
        }
    }
    Ok(tied)
}

pub(crate) fn digest(parts: impl IntoIterator<Item = impl Hash>) -> u64 {
    let mut hasher = DefaultHasher::new();
    parts.into_iter().for_each(|part| part.hash(&mut hasher));
    hasher.finish()
}

fn digests(model: &Model, answers: &[Type], timelines: &[Placed]) -> [u64; 3] {
    let registered = answers.iter().map(|answer| model.codecs.contains_key(&answer.id));
    let entities = model.entities.iter().zip(answers);
    let entities = entities.map(|(it, answer)| (&it.name, it.responsiveness, answer.name));
    let ports = model.outputs.iter().chain(&model.inputs);
    let ports = ports.map(|port| (port.entity, &port.name, port.message.name));
    [
        digest([digest(entities), digest(&model.ties), digest(registered)]),
        digest([digest(ports), digest(&model.channels)]),
        digest(timelines),
    ]
}
