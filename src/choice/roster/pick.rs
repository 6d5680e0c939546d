//! Picking a host: the tier first, then the selecter, then slow start.

use std::sync::atomic::Ordering::Relaxed;

use super::Roster;
use super::view::{Tier, View};
use crate::choice::record::HostRecord;
use crate::choice::select::Choice;
use crate::support::clock::Nanos;
use crate::support::contain::contain;
use crate::support::lock_order::assert_unlocked;
use crate::support::random::Rng;
use crate::values::options::GetOptions;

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
    pub(crate) handle: T,
    pub(crate) rank: u32,
    /// The caller's key placed it here, so no other host will do.
    pub(crate) is_pinned: bool,
    /// No host in rotation could serve, so it is used although it is out.
    pub(crate) accepts_out: bool,
    /// A host that the selecter would have liked better with a connection ready.
    pub(crate) warm: Option<T>,
}

pub(crate) enum Found<T> {
    Host(Picked<T>),
    /// The hosts that work, up to this rank, are all full.
    Full {
        rank: u32,
        accepts_out: bool,
    },
    Nothing,
}

impl<T: Clone> Roster<T> {
    /// The quick way: the selecter's pick, which may yet prove out of rotation or full.
    /// A request that is wanted as a comparison goes to its host instead.
    pub(crate) fn first_choice(&self, options: &GetOptions, now: Nanos) -> Option<Picked<T>> {
        let may_compare = self.awaits_comparison() && options.avoid.is_empty();
        let compared = may_compare.then(|| self.comparison(options, now));
        (compared.flatten()).or_else(|| self.selecters_choice(options, now))
    }

    /// [`first_choice`](Self::first_choice), when no comparison is awaited.
    #[inline]
    pub(crate) fn selecters_choice(&self, options: &GetOptions, now: Nanos) -> Option<Picked<T>> {
        let view = match options.key {
            None => self.recent_view(),
            Some(_) => self.fresh_view(),
        };
        if !options.avoid.is_empty() {
            return None;
        }
        let mut rng = self.rng_source.rng();
        let tier = view.tiers.get(first_tier(&view, &mut rng))?;
        Some(self.select(tier, options.key, now, rng))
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
            .split_at(first_tier(&view, &mut self.rng_source.rng()));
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
        accepts_out: bool,
        room: &mut impl FnMut(&T) -> Room,
    ) -> Found<T>
    where
        T: 'a,
    {
        let select = |tier: &Tier<T>| Picked {
            accepts_out,
            ..self.select(tier, options.key, now, self.rng_source.rng())
        };
        let mut full_rank = None;
        for tier in tiers {
            let mut is_open = Vec::new();
            let working = tier.filter(|record, handle| {
                let allowed = accepts_out || record.exclusions().admits();
                let allowed = allowed && !options.avoid.contains(&record.address);
                let room = if allowed { room(handle) } else { Room::Skip };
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
            if !open.handles.is_empty() {
                return Found::Host(select(&open));
            }
            full_rank = full_rank.max(Some(tier.rank));
            if !self.policy.spill_when_full {
                break;
            }
        }
        full_rank.map_or(Found::Nothing, |rank| Found::Full { rank, accepts_out })
    }

    /// `tier` must not be empty.
    #[inline]
    pub(super) fn select(
        &self,
        tier: &Tier<T>,
        key: Option<u64>,
        now: Nanos,
        rng: Rng,
    ) -> Picked<T> {
        let mut choice = Choice::new(&tier.list, key, now, rng);
        let mut index = self.ask(&mut choice);
        if now < self.ramps_until.load(Relaxed) && !choice.used_key {
            index = self.hold_back_ramps(tier, index, &mut choice);
        }
        Picked {
            handle: tier.handles[index].clone(),
            rank: tier.rank,
            is_pinned: choice.used_key && !self.policy.spill_when_full,
            accepts_out: false,
            warm: choice
                .warm
                .and_then(|index| tier.handles.get(index).cloned()),
        }
    }

    fn ask(&self, choice: &mut Choice<'_>) -> usize {
        assert_unlocked();
        match self.selecter.select(choice) {
            index if index < choice.count() => index,
            index => index % choice.count(),
        }
    }

    /// Why a host in rotation gets less traffic than others, if it does.
    pub(super) fn traffic_note(
        &self,
        view: &View<T>,
        record: &HostRecord,
        now: Nanos,
    ) -> Option<String> {
        let place = view
            .tiers
            .binary_search_by_key(&record.rank(), |tier| tier.rank)
            .ok()?;
        let choice = Choice::new(&view.tiers[place].list, None, now, Rng::new(0));
        let index = choice.position(record.id).ok()?;
        let is_reached = place == 0 || view.tiers[place - 1].keep < 1.0;
        if record.is_unchecked() && !is_reached {
            Some("new: waits for its first health check".into())
        } else if !is_reached && self.policy.is_in_url_order && !record.is_backup() {
            Some("a backup, by the URL's order: load_balance_hosts=random would use it too".into())
        } else if !is_reached {
            Some("a backup: hosts that come before it are in rotation".into())
        } else if now < record.ramp_until.load(Relaxed) {
            Some("in slow start: its share is rising".into())
        } else {
            contain(|| self.selecter.explain(&choice, index)).flatten()
        }
    }

    pub(super) fn begin_ramp(&self, record: &HostRecord, now: Nanos) {
        if self.policy.slow_start > 0 {
            let end = now + self.policy.slow_start;
            record.ramp_until.store(end, Relaxed);
            self.ramps_until.fetch_max(end, Relaxed);
        }
    }

    /// Swaps a slow-starting host that is ahead of its share for another. The share is kept
    /// by counting picks, as a selecter that favours idle hosts would defeat a random draw.
    #[cold]
    fn hold_back_ramps(&self, tier: &Tier<T>, first: usize, choice: &mut Choice<'_>) -> usize {
        let (records, now) = (&tier.list.records, choice.now);
        let picks = self.ramp_picks.fetch_add(1, Relaxed) as f64;
        let takes_turn = |record: &HostRecord| {
            let left = record.ramp_until.load(Relaxed).saturating_sub(now);
            if left == 0 {
                return true;
            }
            let ramp = (1.0 - left as f64 / self.policy.slow_start as f64).max(RAMP_FLOOR);
            let gap = records.len() as f64 * f64::from(record.signals.inverse_weight.get()) / ramp;
            let due = f64::from_bits(record.ramp_turn.load(Relaxed));
            if picks >= due {
                record
                    .ramp_turn
                    .store((due.max(picks - gap / 2.0) + gap).to_bits(), Relaxed);
            }
            picks >= due
        };
        let repicks = std::iter::repeat_with(|| self.ask(choice)).take(RAMP_REPICKS);
        if let Some(index) = [first]
            .into_iter()
            .chain(repicks)
            .find(|&i| takes_turn(&records[i]))
        {
            return index;
        }
        let settled = tier.filter(|record, _| record.ramp_until.load(Relaxed) <= now);
        if settled.handles.is_empty() {
            return first;
        }
        let index = self.ask(&mut Choice::new(
            &settled.list,
            None,
            now,
            self.rng_source.rng(),
        ));
        choice
            .position(settled.list.records[index].id)
            .unwrap_or(first)
    }
}

/// The index of the tier that a request starts in, after any spill from weakened ones.
fn first_tier<T>(view: &View<T>, rng: &mut Rng) -> usize {
    let stays = |tier: &Tier<T>| tier.keep >= 1.0 || rng.unit() < tier.keep;
    view.tiers.iter().position(stays).unwrap_or(0)
}
