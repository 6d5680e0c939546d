//! Picking a host: the tier first, then the selecter, then slow start.

use std::sync::atomic::Ordering::Relaxed;

use super::Roster;
use super::view::{Tier, View};
use crate::clock::Nanos;
use crate::contain::contain;
use crate::options::GetOptions;
use crate::random::Dice;
use crate::record::Member;
use crate::select::Choice;

/// The part of its fair share that a host starts with.
const RAMP_FLOOR: f64 = 0.1;
/// How often a selecter is asked again before a slow-starting host is taken off its list.
const RAMP_REPICKS: usize = 3;

/// Whether a host could take one more caller.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Room {
    Open,
    /// Not now, but it works: worth waiting for.
    Full,
    /// It does not work.
    Skip,
}

pub(crate) struct Picked<T> {
    pub(crate) seat: T,
    pub(crate) rank: u32,
    /// The caller's key placed it here, so no other host will do.
    pub(crate) is_pinned: bool,
    /// No host in rotation could serve, so the host's standing is overlooked.
    pub(crate) anyway: bool,
    /// A host that the selecter would have liked better with a connection ready.
    pub(crate) warm: Option<T>,
}

pub(crate) enum Found<T> {
    Host(Picked<T>),
    /// The hosts that work, up to this rank, are all full.
    Full {
        rank: u32,
        anyway: bool,
    },
    Nothing,
}

impl<T: Clone> Roster<T> {
    /// The quick way: the selecter's pick, which may yet prove out of rotation or full.
    #[inline]
    pub(crate) fn first_choice(&self, options: &GetOptions, now: Nanos) -> Option<Picked<T>> {
        let view = match options.key {
            None => self.recent_view(),
            Some(_) => self.fresh_view(),
        };
        if !options.avoid.is_empty() {
            return None;
        }
        if self.awaits_comparison()
            && let Some(picked) = self.comparison(options, now)
        {
            return Some(picked);
        }
        let mut dice = self.entropy.dice();
        let tier = view.tiers.get(first_tier(&view, &mut dice))?;
        Some(self.select(tier, options.key, now, dice))
    }

    /// The thorough way: looks at every host that it must, tier by tier.
    pub(crate) fn search(
        &self,
        options: &GetOptions,
        now: Nanos,
        mut room: impl FnMut(&T) -> Room,
    ) -> Found<T> {
        let view = self.fresh_view();
        let (skipped, first) = view
            .tiers
            .split_at(first_tier(&view, &mut self.entropy.dice()));
        let tiers = first.iter().chain(skipped);
        let found = self.search_tiers(tiers, options, now, false, &mut room);
        if !matches!(found, Found::Nothing) {
            return found;
        }
        if options.avoid.is_empty() {
            self.exhausted.notify_one();
        }
        if self.policy.fail_fast {
            return Found::Nothing;
        }
        self.search_tiers(view.listed.iter(), options, now, true, &mut room)
    }

    pub(crate) fn fails_fast(&self) -> bool {
        self.policy.fail_fast
    }

    fn search_tiers<'a>(
        &self,
        tiers: impl Iterator<Item = &'a Tier<T>>,
        options: &GetOptions,
        now: Nanos,
        anyway: bool,
        room: &mut impl FnMut(&T) -> Room,
    ) -> Found<T>
    where
        T: 'a,
    {
        let select = |tier: &Tier<T>| Picked {
            anyway,
            ..self.select(tier, options.key, now, self.entropy.dice())
        };
        let mut full_rank = None;
        for tier in tiers {
            let mut is_open = Vec::new();
            let working = tier.filter(|member, seat| {
                let allowed = anyway || member.standing().admits();
                let allowed = allowed && !options.avoid.contains(&member.address);
                let room = if allowed { room(seat) } else { Room::Skip };
                is_open.extend((room != Room::Skip).then_some(room == Room::Open));
                room != Room::Skip
            });
            if is_open.is_empty() {
                continue;
            }
            if !is_open.contains(&false) {
                return Found::Host(select(&working));
            }
            if options.key.is_some() && !self.policy.spill_when_full {
                let picked = select(&working);
                if picked.is_pinned {
                    return Found::Host(picked);
                }
            }
            let mut is_open = is_open.into_iter();
            let open = working.filter(|_, _| is_open.next() == Some(true));
            if !open.seats.is_empty() {
                return Found::Host(select(&open));
            }
            full_rank = full_rank.max(Some(tier.rank));
            if !self.policy.spill_when_full {
                break;
            }
        }
        full_rank.map_or(Found::Nothing, |rank| Found::Full { rank, anyway })
    }

    /// `tier` must not be empty.
    #[inline]
    pub(super) fn select(
        &self,
        tier: &Tier<T>,
        key: Option<u64>,
        now: Nanos,
        dice: Dice,
    ) -> Picked<T> {
        let mut choice = Choice::new(&tier.lineup, key, now, dice);
        let mut index = self.ask(&mut choice);
        if now < self.ramps_until.load(Relaxed) && !choice.used_key {
            index = self.hold_back_ramps(tier, index, &mut choice);
        }
        Picked {
            seat: tier.seats[index].clone(),
            rank: tier.rank,
            is_pinned: choice.used_key && !self.policy.spill_when_full,
            anyway: false,
            warm: choice.warm.and_then(|index| tier.seats.get(index).cloned()),
        }
    }

    #[inline]
    fn ask(&self, choice: &mut Choice<'_>) -> usize {
        match self.selecter.select(choice) {
            index if index < choice.count() => index,
            index => index % choice.count(),
        }
    }

    /// Why a host in rotation gets less traffic than others, if it does.
    pub(super) fn traffic_note(
        &self,
        view: &View<T>,
        member: &Member,
        now: Nanos,
    ) -> Option<String> {
        let place = view
            .tiers
            .binary_search_by_key(&member.rank(), |tier| tier.rank)
            .ok()?;
        let choice = Choice::new(&view.tiers[place].lineup, None, now, Dice::new(0));
        let index = choice.position(member.id).ok()?;
        let is_reached = place == 0 || view.tiers[place - 1].keep < 1.0;
        if member.is_unchecked() && !is_reached {
            Some("new: waits for its first health check".into())
        } else if !is_reached {
            Some("a backup: hosts that come before it are in rotation".into())
        } else if now < member.ramp_until.load(Relaxed) {
            Some("in slow start: its share is rising".into())
        } else {
            contain(|| self.selecter.explain(&choice, index)).flatten()
        }
    }

    pub(super) fn begin_ramp(&self, member: &Member, now: Nanos) {
        if self.policy.slow_start > 0 {
            let end = now + self.policy.slow_start;
            member.ramp_until.store(end, Relaxed);
            self.ramps_until.fetch_max(end, Relaxed);
        }
    }

    /// Swaps a slow-starting host that is ahead of its share for another. The share is kept
    /// by counting picks, as a selecter that favours idle hosts would defeat a dice roll.
    #[cold]
    fn hold_back_ramps(&self, tier: &Tier<T>, first: usize, choice: &mut Choice<'_>) -> usize {
        let (members, now) = (&tier.lineup.members, choice.now);
        let picks = self.ramp_picks.fetch_add(1, Relaxed) as f64;
        let takes_turn = |member: &Member| {
            let left = member.ramp_until.load(Relaxed).saturating_sub(now);
            if left == 0 {
                return true;
            }
            let ramp = (1.0 - left as f64 / self.policy.slow_start as f64).max(RAMP_FLOOR);
            let gap = members.len() as f64 * f64::from(member.gauges.lightness.get()) / ramp;
            let due = f64::from_bits(member.ramp_turn.load(Relaxed));
            if picks >= due {
                member
                    .ramp_turn
                    .store((due.max(picks - gap / 2.0) + gap).to_bits(), Relaxed);
            }
            picks >= due
        };
        let repicks = std::iter::repeat_with(|| self.ask(choice)).take(RAMP_REPICKS);
        if let Some(index) = [first]
            .into_iter()
            .chain(repicks)
            .find(|&i| takes_turn(&members[i]))
        {
            return index;
        }
        let settled = tier.filter(|member, _| member.ramp_until.load(Relaxed) <= now);
        if settled.seats.is_empty() {
            return first;
        }
        let index = self.ask(&mut Choice::new(
            &settled.lineup,
            None,
            now,
            self.entropy.dice(),
        ));
        choice
            .position(settled.lineup.members[index].id)
            .unwrap_or(first)
    }
}

/// The index of the tier that a request starts in, after any spill from weakened ones.
#[inline]
fn first_tier<T>(view: &View<T>, dice: &mut Dice) -> usize {
    let stays = |tier: &Tier<T>| tier.keep >= 1.0 || dice.unit() < tier.keep;
    view.tiers.iter().position(stays).unwrap_or(0)
}
