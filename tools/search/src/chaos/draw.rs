//! Drawing the faults of one call of `Chaos::run`.
//!
//! This is swarm testing (Groce and others, 2012): each run has only some kinds of fault, at its own
//! strengths, since one kind often keeps another from doing harm. All times are fractions of the call's
//! duration, so a model that lasts microseconds gets the same faults as one that lasts hours.

use std::iter::repeat_n;
use std::time::Duration;

use twinclock_executor::rand::Sequence;
use twinclock_executor::time::Instant;

use super::{Chaos, FaultKind};
use crate::case::{Branch, Case, Fault, HostFault, LinkFault, Place, Target};

pub const MOST_FAULTS: usize = 10_000;

/// A run's mean gap is its duration divided by a number in this range.
const FAULTS_A_RUN: (u64, u64) = (2, 64);

/// A mean gap has at least this many ticks. Times are whole numbers of ticks, and a tick is a power of
/// ten of nanoseconds.
const TICKS_A_GAP: u64 = 100;

/// The first fault after a branch may be timed in steps that are this many times finer than a tick.
const STEPS_A_TICK: u64 = 100;

/// The first fault after a branch may be like one of this many before it.
const ECHOED: usize = 2;

const LATEST_OPERATION: u64 = 64;

/// The latest operation and the latest sync for a crash point: amid a host's work, and from its restart on.
const WORK: (u64, u64) = (LATEST_OPERATION, 8);
const RECOVERY: (u64, u64) = (16, 4);

/// With all kinds to choose from, a run has each with a chance of one of these many sixteenths. The low ones give runs
/// that keep to a kind or two.
const SIXTEENTHS: [u64; 5] = [1, 2, 4, 8, 12];

/// The chances that a host fails again while it recovers, in quarters. A run has one of them.
const RELAPSE_QUARTERS: [usize; 3] = [0, 2, 3];

/// How many replacements are drawn for a fault: of its own kind, of the run's kinds, and of any kind.
const REPLACEMENTS: [usize; 3] = [8, 16, 64];

/// The range of a clock's drift, in parts per million. A crystal is off by about the first, and `adjtimex` allows
/// the second.
const DRIFTS: (u64, u64) = (100, 100_000);

const LONGEST_CALL_DELAY: Duration = Duration::from_millis(100);
const MOST_SLOWDOWN: u64 = 10_000;
const FURTHEST_JUMP: Duration = Duration::from_secs(24 * 3600);

fn nanos(duration: Duration) -> u64 {
    duration.as_nanos().try_into().unwrap_or(u64::MAX)
}

/// Returns the faults of a call that began at `began`. Each of the case's branches starts the draws
/// afresh.
pub fn faults(
    chaos: &Chaos,
    seed: u64,
    case: &Case,
    call: u64,
    began: Instant,
    duration: Duration,
) -> Vec<Fault> {
    let (mut faults, mut stage, mut start) = (Vec::new(), Stage::first(seed), Duration::ZERO);
    for (index, branch) in case.branches.iter().map(Some).chain([None]).enumerate() {
        let end = branch.map_or(duration, |it| it.time().saturating_duration_since(began));
        let mut swarm = stage.swarm(chaos, call, duration);
        let is_prompt = index > 0
            && if stage.is_at_a_moment { swarm.below(4) > 0 } else { swarm.below(2) == 0 };
        let mut first = if is_prompt { swarm.soon_after(start) } else { swarm.next_after(start) };
        if is_prompt && stage.is_at_a_moment && first <= end && swarm.echo(&mut faults, first) {
            first = swarm.next_after(first);
        }
        swarm.add(&mut faults, first, end);
        (stage, start) = (branch.map_or(stage, |it| stage.after(it)), end);
    }
    faults
}

/// The draws that are made for a drawn fault when its time comes. They depend only on the case and on that fault.
pub struct LateDraws<'a>(Swarm<'a>);

impl<'a> LateDraws<'a> {
    /// Prepares the draws for a fault of a call that began at `began`.
    pub fn new(
        chaos: &'a Chaos,
        case: &Case,
        fault: &Fault,
        began: Instant,
        duration: Duration,
    ) -> Self {
        let earlier = case.branches.iter().take_while(|it| it.time() < began + fault.after);
        let stage = earlier.fold(Stage::first(twinclock_executor::rand::seed()), Stage::after);
        let random = Sequence::new(stage.seed, format!("\0chaos {} {fault}", fault.call));
        Self(Swarm { random, ..stage.swarm(chaos, fault.call, duration) })
    }

    /// Draws candidates for replacing the fault, the most similar first. Each is the faults of one occurrence.
    pub fn replacements(&mut self, fault: &Fault) -> impl Iterator<Item = Vec<Fault>> {
        let (swarm, Fault { after, length, .. }) = (&mut self.0, fault.clone());
        let choices =
            [vec![FaultKind::of(&fault.target)], swarm.kinds.clone(), swarm.chaos.possible_kinds()];
        let rounds = (0..).zip(REPLACEMENTS).flat_map(|(round, count)| repeat_n(round, count));
        rounds.map(move |round| {
            let kind = choices[round][swarm.below(choices[round].len())];
            swarm.strike(kind, &[], after, length)
        })
    }

    /// Draws whether the hosts that `fault` restarts fail again while they recover, and how. A recovery is short,
    /// and often takes no simulated time, so a fault at a random time would nearly always miss it.
    pub fn relapse(&mut self, fault: &Fault) -> Option<Fault> {
        let (swarm, &Target::Hosts(first)) = (&mut self.0, &fault.target) else { return None };
        let restarts = first.takes_down() && first != HostFault::Pause;
        if !restarts || swarm.below(4) >= swarm.relapse_quarters {
            return None;
        }
        let is_crash = FaultKind::of(&fault.target) == FaultKind::Crash;
        let may_crash = is_crash || swarm.chaos.allowed.contains(&FaultKind::Crash);
        let (after, second) = match may_crash && swarm.below(4) > 0 {
            true => (fault.end(), swarm.crash_point(RECOVERY)),
            false => {
                (swarm.soon_after(fault.end()), if is_crash { HostFault::Crash } else { first })
            }
        };
        (after < swarm.duration).then(|| Fault {
            after,
            length: swarm.length(after),
            target: Target::Hosts(second),
            ..fault.clone()
        })
    }
}

/// Replaces the faults that begin from the case's `drawn_from` on, if it has one, with those that a fresh seed has
/// from then on. Unlike after a branch of a guided sweep, no fault is moved closer, so that the odds are those of a
/// blind sweep.
pub fn redraw(
    listed: &mut Vec<Fault>,
    chaos: &Chaos,
    seed: u64,
    case: &Case,
    call: u64,
    began: Instant,
    duration: Duration,
) {
    if case.drawn_from.is_some() {
        let is_drawn = |fault: &Fault| case.is_drawn_at(began + fault.after);
        let seed = case.branches.iter().fold(seed, |seed, branch| branch.mix(seed));
        let drawn = faults(chaos, seed, &Case::default(), call, began, duration);
        listed.retain(|fault| !is_drawn(fault));
        listed.extend(drawn.into_iter().filter(is_drawn));
    }
}

/// The seeds of the part of a run between two branches.
#[derive(Clone, Copy)]
struct Stage {
    /// The seed of the faults.
    seed: u64,
    /// The seed of their kinds and strengths.
    swarm_seed: u64,
    is_at_a_moment: bool,
}

impl Stage {
    fn first(seed: u64) -> Self {
        Self { seed, swarm_seed: seed, is_at_a_moment: false }
    }

    /// Returns the stage that follows `branch`. Two in three branches at a moment keep the kinds and strengths, since
    /// those have brought the run to that moment.
    fn after(self, branch: &Branch) -> Self {
        let (seed, is_at_a_moment) = (branch.mix(self.seed), matches!(branch.at, Place::Moment(_)));
        let keeps_swarm = is_at_a_moment && !seed.is_multiple_of(3);
        Self { seed, swarm_seed: if keeps_swarm { self.swarm_seed } else { seed }, is_at_a_moment }
    }

    fn swarm(self, chaos: &Chaos, call: u64, duration: Duration) -> Swarm<'_> {
        let name = format!("\0chaos {call}");
        let mut swarm = Swarm::new(chaos, Sequence::new(self.swarm_seed, &name), call, duration);
        if self.swarm_seed != self.seed {
            swarm.random = Sequence::new(self.seed, name);
        }
        swarm
    }
}

/// The kinds and strengths of one run's faults. Times are in ticks.
struct Swarm<'a> {
    chaos: &'a Chaos,
    random: Sequence,
    call: u64,
    duration: Duration,
    kinds: Vec<FaultKind>,
    tick: u64,
    mean_gap: u64,
    longest: u64,
    most_percent: u64,
    /// The chance that a host fails again while it recovers, in quarters.
    relapse_quarters: usize,
    /// Whether the network has hosts that are not attacked.
    has_others: bool,
}

/// Draws a number from `least` to `most`, with a roughly log-uniform distribution.
fn spread(random: &mut Sequence, least: u64, most: u64) -> u64 {
    let (least, most) = (least.max(1), most.max(least).max(1));
    let doublings = random.below(u64::from((most / least).ilog2()).max(1));
    let low = least << doublings;
    let high = if low > most / 4 { most } else { low * 2 };
    low + random.below(high - low + 1)
}

impl<'a> Swarm<'a> {
    fn new(chaos: &'a Chaos, mut random: Sequence, call: u64, duration: Duration) -> Self {
        let (has_others, possible, mut kinds) =
            (chaos.has_others(), chaos.possible_kinds(), Vec::new());
        // Some runs have one or two kinds of fault, and some have most kinds.
        let (share, whole) = match chaos.is_extended {
            true => (SIXTEENTHS[random.below(SIXTEENTHS.len() as u64) as usize], 16),
            false => (1 + random.below(3), 4),
        };
        while kinds.is_empty() && !possible.is_empty() {
            kinds.extend(possible.iter().filter(|_| random.below(whole) < share));
        }
        let drawn_gap = nanos(duration) / spread(&mut random, FAULTS_A_RUN.0, FAULTS_A_RUN.1);
        let gap = chaos.mean_gap.map_or(drawn_gap, nanos).max(1);
        let tick = 10u64.pow((gap / TICKS_A_GAP).max(1).ilog10());
        let mean_gap = gap / tick;
        let longest = spread(&mut random, mean_gap / 4, mean_gap * 8);
        let most_percent = spread(&mut random, 5, 80);
        let relapse_quarters =
            if chaos.is_extended { RELAPSE_QUARTERS[random.below(3) as usize] } else { 0 };
        Self {
            chaos,
            random,
            call,
            duration,
            kinds,
            tick,
            mean_gap,
            longest,
            most_percent,
            relapse_quarters,
            has_others,
        }
    }

    fn below(&mut self, bound: usize) -> usize {
        self.random.below(bound as u64) as usize
    }

    /// Draws a time from `most / share` to `most` ticks.
    fn time_up_to(&mut self, most: u64, share: u64) -> Duration {
        Duration::from_nanos(spread(&mut self.random, most / share, most).saturating_mul(self.tick))
    }

    /// Draws a time from about `length / share` to `length`, in steps that are finer than a tick.
    fn part_of(&mut self, length: Duration, share: u64) -> Duration {
        let step = (self.tick / STEPS_A_TICK).max(1);
        let most = nanos(length) / step;
        Duration::from_nanos(spread(&mut self.random, most / share, most).saturating_mul(step))
    }

    fn percent(&mut self) -> u8 {
        spread(&mut self.random, self.most_percent / 4, self.most_percent) as u8
    }

    /// Draws the start of the fault that follows one at `time`.
    fn next_after(&mut self, time: Duration) -> Duration {
        let ticks = nanos(time) / self.tick + 1 + self.random.below(2 * self.mean_gap);
        Duration::from_nanos(ticks.saturating_mul(self.tick))
    }

    /// Draws a time up to a mean gap after a milestone, on a logarithmic scale. The rare state that a
    /// milestone marks is often short, and a fault at the usual distance would miss it.
    fn soon_after(&mut self, milestone: Duration) -> Duration {
        let step = (self.tick / STEPS_A_TICK).max(1);
        let steps = spread(&mut self.random, 1, self.mean_gap * (self.tick / step));
        Duration::from_nanos((nanos(milestone) / step + steps).saturating_mul(step))
    }

    /// Half of the time, adds a fault like one of the last few, and returns `true`. Code that deals with a fault is
    /// often unready for a second one.
    fn echo(&mut self, faults: &mut Vec<Fault>, after: Duration) -> bool {
        let has_room =
            !faults.is_empty() && faults.len() < MOST_FAULTS / 2 && after < self.duration;
        if !has_room || self.below(2) == 0 {
            return false;
        }
        let model = faults[faults.len() - 1 - self.below(faults.len().min(ECHOED))].clone();
        let length = model.length.min(self.duration - after);
        let echoes = match self.below(2) {
            0 => vec![Fault { after, length, ..model }],
            _ => self.strike(FaultKind::of(&model.target), faults, after, length),
        };
        faults.extend(echoes);
        true
    }

    /// Adds the faults that begin from `after` on, and no later than `end`.
    fn add(&mut self, faults: &mut Vec<Fault>, mut after: Duration, end: Duration) {
        for _ in 0..MOST_FAULTS {
            if after > end || after >= self.duration || self.kinds.is_empty() {
                return;
            }
            let mut length = self.length(after);
            let index = self.below(self.kinds.len());
            if self.kinds[index].lies_in_wait() && self.below(2) == 0 {
                let rest = self.duration - after;
                length = self.time_up_to(nanos(rest) / self.tick, 8).clamp(length, rest);
            }
            let drawn = self.strike(self.kinds[index], faults, after, length);
            faults.extend(drawn.into_iter().take(MOST_FAULTS - faults.len()));
            after = self.next_after(after);
        }
    }

    /// Draws the length of a fault that begins at `after`.
    fn length(&mut self, after: Duration) -> Duration {
        self.time_up_to(self.longest, 16).min(self.duration - after)
    }

    /// Draws the faults that make up one occurrence of a kind. There are none if too many hosts would be down.
    fn strike(
        &mut self,
        kind: FaultKind,
        earlier: &[Fault],
        after: Duration,
        length: Duration,
    ) -> Vec<Fault> {
        let mut strikes = match self.link_fault(kind, length) {
            Some(fault) => self.shape(fault),
            None => Vec::from_iter(self.strike_hosts(kind, earlier, after, length)),
        };
        if let (FaultKind::TornWrites, Some((hosts, _))) = (kind, strikes.first()) {
            strikes.insert(0, (hosts.clone(), Target::Hosts(HostFault::TornWrites)));
        }
        let fault = |(hosts, target)| Fault { call: self.call, after, length, hosts, target };
        strikes.into_iter().map(fault).collect()
    }

    /// Draws a crash within so many operations, or within so many syncs. Most are at a sync: then the most is
    /// unsynced, and a crash can leave any state that a crash since the previous sync could have left.
    fn crash_point(&mut self, (operations, syncs): (u64, u64)) -> HostFault {
        match self.below(4) {
            0 => HostFault::CrashAt(spread(&mut self.random, 1, operations)),
            _ => HostFault::CrashAtSync(spread(&mut self.random, 1, syncs)),
        }
    }

    fn link_fault(&mut self, kind: FaultKind, length: Duration) -> Option<LinkFault> {
        Some(match kind {
            FaultKind::Partition => LinkFault::Partition,
            FaultKind::Flapping => {
                LinkFault::Flap(self.time_up_to(nanos(length) / self.tick / 3, 8))
            }
            FaultKind::Loss => LinkFault::Loss(self.percent()),
            FaultKind::Delay => LinkFault::Delay(self.time_up_to(self.longest / 2, 64)),
            FaultKind::Hold => LinkFault::Hold,
            _ => return None,
        })
    }

    /// Returns the hosts' names, in a random order.
    fn shuffled(&mut self) -> Vec<String> {
        let mut names = Vec::from_iter(self.chaos.hosts.iter().map(|host| host.name().to_owned()));
        (1..names.len()).for_each(|last| {
            let other = self.below(last + 1);
            names.swap(other, last);
        });
        names
    }

    /// Draws which links a fault affects.
    fn shape(&mut self, fault: LinkFault) -> Vec<(Vec<String>, Target)> {
        let (names, is_one_way) = (self.shuffled(), self.below(4) == 0);
        let strike = |hosts: &[String], peers: &[String]| {
            let [mut hosts, mut peers] = [hosts, peers].map(Vec::from);
            hosts.sort();
            peers.sort();
            (hosts, Target::Links { fault, peers, is_one_way })
        };
        let count = names.len();
        if count == 1 {
            return vec![strike(&names, &[])];
        }
        let cut = 1 + self.below(count - 1);
        match self.below(6) {
            // Two hosts, or two groups, which can both still reach the other hosts.
            0 => vec![strike(&names[..1], &names[1..2])],
            1 => vec![strike(&names[..cut], &names[cut..cut + 1 + self.below(count - cut)])],
            // A ring, in which each host reaches only its two neighbours.
            2 if count > 3 => {
                let beyond = |host: usize| &names[host + 2..count - usize::from(host == 0)];
                (0..count - 2).map(|host| strike(&names[host..=host], beyond(host))).collect()
            }
            // Some hosts are cut off, from their clients too.
            3 => vec![strike(&names[..cut], &[])],
            4 if self.has_others => vec![strike(&names[..1 + self.below(count)], &[])],
            // Two sides, which clients still reach.
            _ => vec![strike(&names[..cut], &names[cut..])],
        }
    }

    fn host_fault(&mut self, kind: FaultKind, length: Duration) -> HostFault {
        let is_heads = self.below(2) == 0;
        match kind {
            FaultKind::Crash if self.chaos.is_extended && is_heads => self.crash_point(WORK),
            FaultKind::Crash if self.chaos.is_extended || self.below(3) > 0 => HostFault::Crash,
            FaultKind::Crash => HostFault::CrashAt(spread(&mut self.random, 1, LATEST_OPERATION)),
            // A crash at an operation is far more likely to find unsynced writes.
            FaultKind::TornWrites if self.below(8) == 0 => HostFault::Crash,
            FaultKind::TornWrites => self.crash_point(WORK),
            FaultKind::Kill => HostFault::Kill,
            FaultKind::Pause => HostFault::Pause,
            FaultKind::ClockJump => {
                let furthest = (nanos(FURTHEST_JUMP) / self.tick).max(self.longest);
                let jump = self.time_up_to(furthest, furthest);
                if is_heads { HostFault::ClockAhead(jump) } else { HostFault::ClockBehind(jump) }
            }
            FaultKind::SlowDisk if is_heads => HostFault::StalledDisk,
            FaultKind::SlowDisk => HostFault::SlowDisk(self.time_up_to(self.longest / 8, 16)),
            FaultKind::FullDisk => HostFault::FullDisk,
            FaultKind::SmallBuffers => HostFault::SmallBuffers(4096 << self.below(3)),
            FaultKind::ShortTransfers => HostFault::ShortTransfers(self.percent()),
            FaultKind::Resets if is_heads => HostFault::Resets(100),
            FaultKind::Resets => HostFault::Resets(self.percent()),
            FaultKind::AcceptErrors if is_heads => HostFault::AcceptErrors(100),
            FaultKind::AcceptErrors => HostFault::AcceptErrors(self.percent()),
            FaultKind::Interrupts => HostFault::Interrupts(self.part_of(length, 256)),
            FaultKind::LookupErrors => HostFault::LookupErrors,
            FaultKind::Stop => HostFault::Stop(self.part_of(length, 64)),
            FaultKind::CallDelay => {
                HostFault::CallDelay(self.part_of((length / 8).min(LONGEST_CALL_DELAY), 1024))
            }
            FaultKind::SlowHost => {
                // A call takes a microsecond for each unit, and several must fit into the fault.
                let most = (nanos(length) / 8_000).min(MOST_SLOWDOWN);
                HostFault::SlowHost(spread(&mut self.random, 2, most) as u32)
            }
            FaultKind::StalledThread => {
                HostFault::StalledThread(spread(&mut self.random, 1, LATEST_OPERATION))
            }
            FaultKind::ClockDrift => {
                HostFault::ClockDrift(spread(&mut self.random, DRIFTS.0, DRIFTS.1) as u32)
            }
            _ => HostFault::DiskErrors(self.percent()),
        }
    }

    /// Draws a fault and its hosts: usually one, and sometimes several, within the limit on hosts that
    /// are down.
    fn strike_hosts(
        &mut self,
        kind: FaultKind,
        earlier: &[Fault],
        after: Duration,
        length: Duration,
    ) -> Option<(Vec<String>, Target)> {
        let (fault, mut hosts) = (self.host_fault(kind, length), self.shuffled());
        let mut count = if self.below(3) == 0 { 1 + self.below(hosts.len()) } else { 1 };
        if fault.takes_down() {
            let lasting = earlier.iter().filter(|it| it.takes_down() && it.end() > after);
            let down = Vec::from_iter(lasting.flat_map(|it| &it.hosts));
            hosts.retain(|host| !down.contains(&host));
            count = count.min(self.chaos.down_limit.saturating_sub(down.len()));
        }
        hosts.truncate(count);
        hosts.sort();
        (!hosts.is_empty()).then_some((hosts, Target::Hosts(fault)))
    }
}
