//! Decides what to believe when Sentinels disagree.
//!
//! Each failover raises the group's configuration epoch, so the reports with the highest epoch
//! are the newest. The term of the primary ends when they name another, or when one of them
//! has begun a failover.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use redis::RedisError;
use tokio::time::Instant;

use crate::integrations::primary::Term;
use crate::values::address::Address;

/// How long an epoch is believed over lower ones after the last report of it. Sentinels learn
/// from each other within seconds, so one that stays lower has been set up anew.
const EPOCH_MEMORY: Duration = Duration::from_secs(10);

/// What one Sentinel says.
#[derive(Clone, Debug)]
pub(super) struct Report {
    pub(super) epoch: u64,
    pub(super) primary: Address,
    pub(super) is_being_replaced: bool,
    pub(super) replicas: Vec<Address>,
    pub(super) sentinels: Vec<Address>,
}

#[derive(Clone, Debug, thiserror::Error)]
pub(super) enum NoReport {
    #[error("does not know the name")]
    UnknownName,
    #[error("no answer in time")]
    Silent,
    #[error(transparent)]
    Failed(RedisError),
}

/// Why no Sentinel named a primary.
#[derive(Debug)]
pub(in crate::integrations::redis) struct SentinelError {
    primary_name: String,
    causes: Vec<(Address, NoReport)>,
}

impl fmt::Display for SentinelError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let any = |is: fn(&NoReport) -> bool| self.causes.iter().any(|(_, cause)| is(cause));
        let summary = if any(|cause| matches!(cause, NoReport::UnknownName)) {
            "no Sentinel knows a primary named"
        } else if any(|cause| matches!(cause, NoReport::Failed(error) if !error.is_io_error())) {
            "the Sentinels refused to name the primary"
        } else {
            "no Sentinel is reachable to ask for"
        };
        write!(f, "{summary} {:?}", self.primary_name)?;
        let mut causes = self.causes.iter();
        causes.try_for_each(|(address, cause)| write!(f, " [{address}: {cause}]"))
    }
}

impl std::error::Error for SentinelError {}

/// The servers and the Sentinels that are believed to be live. The lists are sorted.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Group {
    pub(super) primary: Address,
    pub(super) replicas: Vec<Address>,
    sentinels: Vec<Address>,
}

#[derive(Default)]
pub(super) struct View {
    sources: Vec<Source>,
    belief: Option<Belief>,
}

struct Source {
    address: Address,
    /// Its latest report, and the last lookup that began before it was asked.
    latest: Option<(u64, Result<Report, NoReport>)>,
}

struct Belief {
    group: Group,
    epoch: u64,
    confirmed_at: Instant,
    term: Option<Arc<Term>>,
}

impl Source {
    fn since(&self, lookup: u64) -> Option<&Result<Report, NoReport>> {
        let (asked_for, report) = self.latest.as_ref()?;
        (*asked_for >= lookup).then_some(report)
    }
}

impl View {
    /// Sets the Sentinels whose reports count.
    pub(super) fn expect(&mut self, addresses: &[Address]) {
        self.sources.retain(|it| addresses.contains(&it.address));
        for address in addresses {
            if !self.sources.iter().any(|it| it.address == *address) {
                let (address, latest) = (address.clone(), None);
                self.sources.push(Source { address, latest });
            }
        }
    }

    pub(super) fn take(
        &mut self,
        from: &Address,
        lookup: u64,
        report: Result<Report, NoReport>,
        now: Instant,
    ) {
        if let Some(source) = self.sources.iter_mut().find(|it| it.address == *from) {
            source.latest = Some((lookup, report));
            self.reconsider(now);
        }
    }

    fn reconsider(&mut self, now: Instant) {
        let reports = || (self.sources.iter()).filter_map(|it| it.since(0)?.as_ref().ok());
        let believed = self.group().map(|group| &group.primary);
        let rank = |report: &&Report| (report.epoch, Some(&report.primary) == believed);
        let Some(Report { epoch, primary, .. }) = reports().max_by_key(rank) else {
            return;
        };
        let outranks = |it: &Belief| it.epoch > *epoch && now < it.confirmed_at + EPOCH_MEMORY;
        if self.belief.as_ref().is_some_and(outranks) {
            return;
        }
        let agreeing = || reports().filter(|it| it.epoch == *epoch && it.primary == *primary);
        let replicas = agreeing().flat_map(|it| &it.replicas);
        let group = Group {
            primary: primary.clone(),
            replicas: sorted(replicas.filter(|replica| *replica != primary)),
            sentinels: sorted(reports().flat_map(|it| &it.sentinels)),
        };
        let is_being_replaced = agreeing().any(|it| it.is_being_replaced);
        let goes_on = believed == Some(primary) && !is_being_replaced;
        let mut term = self.belief.take().and_then(|belief| belief.term);
        if let Some(former) = term.take_if(|_| !goes_on) {
            former.end();
        }
        self.belief = Some(Belief {
            group,
            epoch: *epoch,
            confirmed_at: now,
            term: (!is_being_replaced).then(|| term.unwrap_or_default()),
        });
    }

    pub(super) fn group(&self) -> Option<&Group> {
        self.belief.as_ref().map(|belief| &belief.group)
    }

    /// The Sentinels that others have told of.
    pub(super) fn sentinels(&self) -> Vec<Address> {
        (self.group()).map_or(Vec::new(), |group| group.sentinels.clone())
    }

    /// Whether some Sentinel has named a primary since `lookup` began.
    pub(super) fn has_answer(&self, lookup: u64) -> bool {
        (self.sources.iter()).any(|it| matches!(it.since(lookup), Some(Ok(_))))
    }

    /// Whether each Sentinel has answered or failed since `lookup` began.
    pub(super) fn has_all(&self, lookup: u64) -> bool {
        self.sources.iter().all(|it| it.since(lookup).is_some())
    }

    /// Like [`has_all`](Self::has_all), but for the Sentinels that failed last time.
    pub(super) fn has_all_that_work(&self, lookup: u64) -> bool {
        let is_failing = |source: &Source| matches!(source.since(0), Some(Err(_)));
        (self.sources.iter()).all(|it| it.since(lookup).is_some() || is_failing(it))
    }

    pub(super) fn conclude(
        &self,
        lookup: u64,
        primary_name: &str,
    ) -> Result<(Group, Option<Arc<Term>>), SentinelError> {
        if let Some(belief) = self.belief.as_ref().filter(|_| self.has_answer(lookup)) {
            return Ok((belief.group.clone(), belief.term.clone()));
        }
        let causes = self.sources.iter().map(|source| match source.since(0) {
            Some(Err(cause)) => (source.address.clone(), cause.clone()),
            _ => (source.address.clone(), NoReport::Silent),
        });
        Err(SentinelError {
            primary_name: primary_name.to_owned(),
            causes: causes.collect(),
        })
    }
}

fn sorted<'a>(addresses: impl Iterator<Item = &'a Address>) -> Vec<Address> {
    let mut addresses: Vec<_> = addresses.cloned().collect();
    addresses.sort_by(|a, b| a.as_str().cmp(b.as_str()));
    addresses.dedup();
    addresses
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(name: &str) -> Address {
        format!("{name}:1").parse().unwrap()
    }

    fn names(primary: &str, epoch: u64) -> Report {
        Report {
            epoch,
            primary: at(primary),
            is_being_replaced: false,
            replicas: Vec::new(),
            sentinels: Vec::new(),
        }
    }

    fn two_sentinels() -> View {
        let mut view = View::default();
        view.expect(&[at("s1"), at("s2")]);
        view
    }

    #[test]
    fn the_highest_epoch_wins_and_ends_the_former_term() {
        let (mut view, now) = (two_sentinels(), Instant::now());
        view.take(&at("s1"), 1, Ok(names("old", 0)), now);
        let former = view.conclude(1, "").unwrap().1.unwrap();
        view.take(&at("s2"), 1, Ok(names("new", 1)), now);
        view.take(&at("s1"), 1, Ok(names("old", 0)), now);
        assert_eq!(view.group().unwrap().primary, at("new"));
        assert!(former.is_over());
    }

    #[test]
    fn a_lower_epoch_is_believed_only_once_the_higher_has_long_been_unheard() {
        let (mut view, now) = (two_sentinels(), Instant::now());
        view.take(&at("s2"), 1, Ok(names("new", 1)), now);
        view.take(&at("s2"), 1, Err(NoReport::Silent), now);
        view.take(&at("s1"), 1, Ok(names("old", 0)), now + EPOCH_MEMORY / 2);
        assert_eq!(view.group().unwrap().primary, at("new"));
        view.take(&at("s1"), 1, Ok(names("old", 0)), now + EPOCH_MEMORY);
        assert_eq!(view.group().unwrap().primary, at("old"));
    }

    #[test]
    fn there_is_no_term_during_a_failover_and_a_new_one_if_it_is_given_up() {
        let (mut view, now) = (two_sentinels(), Instant::now());
        view.take(&at("s1"), 1, Ok(names("a", 0)), now);
        let first = view.conclude(1, "").unwrap().1.unwrap();
        let mut failing_over = names("a", 0);
        failing_over.is_being_replaced = true;
        view.take(&at("s2"), 1, Ok(failing_over), now);
        assert!(first.is_over() && view.conclude(1, "").unwrap().1.is_none());
        view.take(&at("s2"), 1, Ok(names("a", 0)), now);
        assert!(!view.conclude(1, "").unwrap().1.unwrap().is_over());
    }

    #[test]
    fn an_answer_from_before_a_lookup_does_not_satisfy_it() {
        let mut view = two_sentinels();
        view.take(&at("s1"), 1, Ok(names("a", 0)), Instant::now());
        let error = view.conclude(2, "jobs").unwrap_err().to_string();
        assert!(error.contains("no Sentinel is reachable"), "{error}");
    }
}
