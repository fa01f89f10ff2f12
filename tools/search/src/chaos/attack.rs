//! Beginning and ending a list of faults at their times.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::rc::Rc;
use std::time::Duration;

use twinclock_executor::seam::runtime::{RuntimeId, extension, is_shutting_down};
use twinclock_executor::time::{Instant, now, sleep_until};
use twinclock_net::seam::{is_killed, network_of};
use twinclock_net::{Host, Network};

use super::draw::LateDraws;
use super::effects::{Active, Effects, flap};
use super::{Chaos, FaultKind, aim};
use crate::case::{Fault, HostFault, LinkFault, Target};
use crate::trial::Trial;

/// The most times that a link may flap in one fault, or a wait be interrupted. More would only stall the run.
const MOST_FLAPS: u32 = 100_000;

/// The most faults that may flap at once. Each change of a link looks at all of them.
const MOST_FLAPPING: usize = 1_000;

/// The networks that chaos is running on. Two calls on one network would each restore the other's
/// faults.
#[derive(Default)]
struct Attacked(RefCell<Vec<Network>>);

/// One call of `Chaos::run`. Dropping it heals all of its faults.
pub struct Attack<'a> {
    chaos: &'a Chaos,
    trial: &'a Rc<Trial>,
    call: u64,
    network: Network,
    attacked: Rc<Attacked>,
    /// The faults that have begun and not ended, by their ends and numbers.
    active: BTreeMap<(Instant, usize), Active>,
    /// The start, the period and the end of each active fault that flaps.
    flaps: Vec<(Instant, Duration, Instant)>,
    /// The faults that `aim` has added to the drawn ones and that have not begun, sorted by their starts.
    relapses: VecDeque<Fault>,
    effects: Effects,
    /// The crashes that are in the timeline already, by host and time.
    recorded_crashes: BTreeSet<(String, Instant)>,
}

impl<'a> Attack<'a> {
    pub fn new(chaos: &'a Chaos, trial: &'a Rc<Trial>, call: u64) -> Self {
        let (network, attacked) =
            (network_of(&chaos.hosts[0]), extension("chaos", Rc::<Attacked>::default));
        let is_taken = attacked.0.borrow().contains(&network);
        assert!(!is_taken, "chaos is running on this network already: give one call all the hosts");
        attacked.0.borrow_mut().push(network.clone());
        let (active, flaps, relapses, effects, recorded_crashes) = Default::default();
        Self {
            chaos,
            trial,
            call,
            network,
            attacked,
            active,
            flaps,
            relapses,
            effects,
            recorded_crashes,
        }
    }

    /// Causes the faults that `list` returns, which must be sorted by their starts. It is called again if a
    /// checkpoint gives the run another case.
    pub async fn run(mut self, list: impl Fn() -> Vec<Fault>, duration: Duration) {
        let (began, end) = (now(), now() + duration);
        let (faults, late): (Vec<_>, Vec<_>) =
            list().into_iter().partition(|it| it.after < duration);
        for fault in late {
            self.trial.note_unused(&fault, &format!("the chaos lasts only {duration:?}"));
        }
        let (mut faults, mut begun, mut swaps) = (VecDeque::from(faults), 0, self.trial.swaps());
        let trial = self.trial;
        let mut read_again = |faults: &mut VecDeque<_>, begun| {
            let is_swapped = std::mem::replace(&mut swaps, trial.swaps()) != swaps;
            if is_swapped {
                *faults = list().into_iter().skip(begun).filter(|it| it.after < duration).collect();
            }
            is_swapped
        };
        loop {
            let flips = self.flaps.iter().map(|&(began, period, _)| flap(began, period).1);
            let changes = flips.chain(self.active.keys().next().map(|&(end, _)| end));
            let starts = faults
                .front()
                .into_iter()
                .chain(self.relapses.front())
                .map(|fault| began + fault.after);
            let next = changes.chain(starts).fold(end, Instant::min);
            self.trial.note_chaos_timer(self.call, None);
            self.trial.before_chaos_timer(next);
            if read_again(&mut faults, begun) {
                continue;
            }
            self.trial.note_chaos_timer(self.call, Some(next));
            sleep_until(next).await;
            if now() >= end {
                return;
            }
            read_again(&mut faults, begun);
            self.record_crash_points();
            while let Some(ended) = self.active.first_entry().filter(|it| it.key().0 <= now()) {
                self.effects.remove(&ended.remove());
            }
            self.flaps.retain(|&(.., end)| end > now());
            self.effects.apply();
            let is_due = |fault: &Fault| began + fault.after <= now();
            while let Some(fault) = self
                .relapses
                .pop_front_if(|it| is_due(it))
                .or_else(|| faults.pop_front_if(|it| is_due(it)).inspect(|_| begun += 1))
            {
                self.aim(fault, began, duration).into_iter().for_each(|it| self.begin(it));
            }
        }
    }

    /// Returns the faults to cause in place of one whose time has come, in a call that began at `began`. It may also
    /// plan a relapse.
    fn aim(&mut self, fault: Fault, began: Instant, duration: Duration) -> Vec<Fault> {
        let case = &self.trial.request().case;
        if !self.chaos.is_extended || (case.faults.is_some() && !case.is_drawn_at(now())) {
            return vec![fault];
        }
        let has_effect = |it: &Fault| self.resolve(it).is_ok_and(|active| aim::has_effect(&active));
        let mut draws = LateDraws::new(self.chaos, case, &fault, began, duration);
        let is_good = |faults: &Vec<_>| !faults.is_empty() && faults.iter().all(has_effect);
        let replaced = (!has_effect(&fault)).then(|| draws.replacements(&fault).find(is_good));
        let faults = replaced.flatten().unwrap_or_else(|| vec![fault]);
        if let Some(relapse) = faults.last().and_then(|last| draws.relapse(last)) {
            let place = self.relapses.partition_point(|it| it.after <= relapse.after);
            self.relapses.insert(place, relapse);
        }
        faults
    }

    fn begin(&mut self, fault: Fault) {
        let resolved =
            self.resolve(&fault).inspect_err(|reason| self.trial.note_unused(&fault, reason));
        let Ok(active) = resolved else {
            return self.trial.faults.borrow_mut().push((fault, None));
        };
        let description = fault.describe();
        if let Some(observer) = &self.chaos.observer {
            observer.0(FaultKind::of(&fault.target), &description);
        }
        self.trial.course.add_to_timeline(description);
        if fault.target == Target::Hosts(HostFault::Crash) {
            self.recorded_crashes
                .extend(active.hosts.iter().map(|host| (host.name().into(), now())));
        }
        let end = now() + fault.length;
        if let Target::Links { fault: LinkFault::Flap(period), .. } = fault.target {
            self.flaps.push((now(), period, end));
        }
        self.trial.faults.borrow_mut().push((fault, Some(now())));
        self.effects.add(&active);
        self.active.insert((end, active.number), active);
        self.effects.apply();
    }

    /// Adds to the timeline the crash points that have been reached since the last call.
    fn record_crash_points(&mut self) {
        for host in self.effects.with_crash_points().filter(|host| !host.is_up()) {
            let time = host.disk().last_crash().map(|crash| crash.time());
            if let Some(time) =
                time.filter(|&time| self.recorded_crashes.insert((host.name().into(), time)))
            {
                self.trial
                    .course
                    .add_to_timeline_at(time, format!("{} crashes at that operation", host.name()));
            }
        }
    }

    /// Finds a fault's hosts by their names, or returns why the fault cannot begin.
    fn resolve(&self, fault: &Fault) -> Result<Active, String> {
        let find = |names: &[String], among: &[Host], problem: &str| {
            let named = |name: &String| {
                let is_it = |host: &&Host| host.name().to_lowercase() == name.to_lowercase();
                among.iter().find(is_it).cloned().ok_or_else(|| format!("{problem} {name}"))
            };
            // A name that is given again adds nothing, so no list is longer than the network.
            let mut seen = BTreeSet::new();
            names
                .iter()
                .filter(|name| seen.insert(name.to_lowercase()))
                .map(named)
                .collect::<Result<Vec<_>, _>>()
        };
        let hosts = find(&fault.hosts, &self.chaos.hosts, "the chaos has no host")?;
        let mut others = self.network.hosts();
        let peers = match &fault.target {
            Target::Hosts(_) => Vec::new(),
            Target::Links { peers, .. } if peers.is_empty() => {
                others.extend(
                    self.chaos
                        .hosts
                        .iter()
                        .filter(|it| self.network.routers().contains(it))
                        .cloned(),
                );
                others.into_iter().filter(|host| !hosts.contains(host)).collect()
            }
            Target::Links { peers, .. } => {
                find(peers, &[others, self.network.routers()].concat(), "the network has no host")?
            }
        };
        if let Some(host) = hosts.iter().find(|&host| peers.contains(host)) {
            return Err(format!("{} is on both sides", host.name()));
        }
        if let Target::Links { fault: LinkFault::Flap(period), .. } = fault.target
            && period < fault.length / MOST_FLAPS
        {
            return Err(format!("a link cannot flap more than {MOST_FLAPS} times in one fault"));
        }
        if matches!(fault.target, Target::Links { fault: LinkFault::Flap(_), .. })
            && self.flaps.len() >= MOST_FLAPPING
        {
            return Err(format!("no more than {MOST_FLAPPING} faults can flap at once"));
        }
        if let Target::Hosts(HostFault::Interrupts(within)) = fault.target
            && within <= fault.length / MOST_FLAPS
        {
            return Err(format!("a wait cannot be interrupted {MOST_FLAPS} times in one fault"));
        }
        if fault.takes_down() {
            self.check_limit(&hosts)?;
        }
        Ok(Active {
            number: self.trial.faults.borrow().len(),
            began: now(),
            target: fault.target.clone(),
            hosts,
            peers,
        })
    }

    fn check_limit(&self, more: &[Host]) -> Result<(), String> {
        let is_ours = |host: &Host| self.effects.takes_down(host);
        let is_down = |host: &Host| !host.is_up() || is_killed(host) || host.is_paused();
        // Healing the fault would bring the host back, but only the test may undo what the test has
        // done.
        if let Some(host) = more.iter().find(|host| is_down(host) && !is_ours(host)) {
            return Err(format!("the test has taken {} down already", host.name()));
        }
        let hosts = self.chaos.hosts.iter();
        match hosts.filter(|host| more.contains(host) || is_ours(host) || is_down(host)).count() {
            count if count > self.chaos.down_limit => {
                Err(format!("{count} would be down, and the limit is {}", self.chaos.down_limit))
            }
            _ => Ok(()),
        }
    }
}

impl Drop for Attack<'_> {
    fn drop(&mut self) {
        self.trial.note_chaos_timer(self.call, None);
        self.attacked.0.borrow_mut().retain(|network| *network != self.network);
        if RuntimeId::try_current().is_none() {
            return;
        }
        self.record_crash_points();
        // A restart runs the user's code. If that panicked during another panic, the program would
        // abort.
        if !is_shutting_down() && !std::thread::panicking() {
            self.effects.heal();
        }
    }
}
