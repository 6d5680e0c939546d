//! Which of the servers that call themselves primaries is the one to use.

use std::collections::HashMap;
use std::sync::Arc;

use tokio::time::Instant;

use super::term::{Admission, Term};
use crate::values::address::Address;

/// The most servers, and the most clusters, that are remembered. Discovery may bring new ones
/// without end.
const MOST_REMEMBERED: usize = 4096;

/// One of the servers that a host stands for.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Server {
    /// As the service knows it.
    pub(crate) host: Address,
    /// One address of the host's name, which it keeps as its server name.
    pub(crate) peer: Address,
}

impl From<Address> for Server {
    fn from(host: Address) -> Self {
        let peer = host.clone();
        Self { host, peer }
    }
}

/// What a primary says of itself.
pub(crate) trait Claim: Clone + Send + Sync {
    /// Primaries of different clusters are no rivals.
    fn cluster(&self) -> u64;

    /// Tells one run of one server from all others, by whatever address it is reached.
    fn process(&self) -> Option<&str>;

    /// A number that grows with each promotion. It is 0 if nothing shows that the server belongs
    /// to a cluster at all. With `None`, no server is ever known to be superseded.
    fn timeline(&self) -> Option<u64>;

    /// Whether `this` has the better claim. Of equals, the first host is chosen.
    fn outranks(this: &Candidate<'_, Self>, other: &Candidate<'_, Self>) -> bool;
}

pub(crate) struct Candidate<'a, C> {
    server: &'a Server,
    pub(crate) claim: &'a C,
    /// It has been seen as a standby since the current primary was chosen.
    pub(crate) is_promoted: bool,
    /// It is the current primary, and has been out of reach.
    pub(crate) was_lost: bool,
}

/// What asking a server gave.
#[derive(Clone, Debug)]
pub(crate) enum Answer<C> {
    Primary(C),
    Standby,
    /// It answers, but makes no claim.
    Neither,
    /// It is running, but has no room for the question.
    Full,
    /// The question failed.
    None,
    /// It did not answer in time.
    Silent,
}

/// A primary is not to be used, because of the one that is or was last in use.
#[derive(Debug, thiserror::Error)]
#[error("the server says that it is a primary, but {current} is the primary in use")]
pub(crate) struct SecondPrimary {
    pub(crate) current: Address,
}

/// A primary that has no rivals is used with no admission.
pub(super) type Verdict = Result<Option<Admission>, SecondPrimary>;

#[derive(Clone)]
pub(super) struct Current<C> {
    pub(super) server: Server,
    pub(super) term: Arc<Term>,
    /// As in [`Admission`].
    pooler_term: Arc<Term>,
    claim: C,
    /// This primary, or one before it, was seen to be promoted.
    follows_promotion: bool,
}

impl<C: Claim> Current<C> {
    /// Whether `claim` comes from the very process that was chosen.
    pub(super) fn is(&self, server: &Server, claim: &C) -> bool {
        match (claim.process(), self.claim.process()) {
            (Some(now), Some(then)) => now == then,
            _ => *server == self.server,
        }
    }

    fn refusal(&self) -> Verdict {
        let current = self.server.host.clone();
        Err(SecondPrimary { current })
    }

    /// Whether it keeps its place, given the `answers` to questions that were put at `asked_at`.
    pub(super) fn stays(&self, answers: &[(Server, Answer<C>)], asked_at: Instant) -> bool {
        let shows_life = |(server, answer): &(Server, Answer<C>)| match answer {
            Answer::Primary(claim) => self.is(server, claim),
            _ if *server != self.server => false,
            Answer::Full => true,
            // It may take no new logins, and still serve the sessions that it has.
            Answer::None | Answer::Silent => self.term.has_answered_since(asked_at),
            Answer::Standby | Answer::Neither => false,
        };
        !self.term.is_in_doubt() && answers.iter().any(shows_life)
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Past {
    /// It has been seen as a standby since the current primary was chosen.
    Standby,
    /// It was the primary until a standby was promoted.
    Replaced,
    /// It was too slow for the last election, and has not been heard from since.
    Unheard,
}

/// The sessions whose work goes on after an election.
#[derive(Clone, Copy, PartialEq)]
enum Survivors {
    All,
    /// The address has moved to the winner. A pooler takes its sessions along, but those through
    /// a name, a virtual IP or a TCP proxy still lead to the former primary.
    Pooled,
    None,
}

/// The current primary of each cluster, and what is known of the other servers.
pub(super) struct Choice<C> {
    /// A primary stays here when it goes down, until another is chosen.
    current: HashMap<u64, Current<C>>,
    past: HashMap<Server, Past>,
}

impl<C> Default for Choice<C> {
    fn default() -> Self {
        Self {
            current: HashMap::new(),
            past: HashMap::new(),
        }
    }
}

impl<C: Claim> Choice<C> {
    pub(super) fn current(&self, cluster: u64) -> Option<&Current<C>> {
        self.current.get(&cluster)
    }

    pub(super) fn all_current(&self) -> impl Iterator<Item = &Current<C>> {
        self.current.values()
    }

    pub(super) fn note_standby(&mut self, server: &Server) {
        if let Some(demoted) = self.all_current().find(|it| it.server == *server) {
            demoted.term.doubt();
        }
        self.remember(server, Past::Standby);
    }

    fn remember(&mut self, server: &Server, past: Past) {
        if self.past.len() >= MOST_REMEMBERED {
            self.past.clear();
        }
        self.past.insert(server.clone(), past);
    }

    pub(super) fn is_promoted(&self, server: &Server) -> bool {
        self.past.get(server) == Some(&Past::Standby)
    }

    /// Two promotions can give one timeline, so a server's past decides between equals. It also
    /// lets a standby that had missed some promotions be promoted itself.
    fn is_superseded(&self, server: &Server, claim: &C) -> bool {
        let Some(current) = self.current(claim.cluster()) else {
            return false;
        };
        if claim.timeline().is_none() || current.is(server, claim) {
            return false;
        }
        match self.past.get(server) {
            Some(Past::Standby) => false,
            Some(Past::Replaced) => claim.timeline() <= current.claim.timeline(),
            Some(Past::Unheard) | None => claim.timeline() < current.claim.timeline(),
        }
    }

    /// The verdict on a primary that has just made this claim, unless it takes an election.
    pub(super) fn judge(&mut self, server: &Server, claim: &C) -> Option<Verdict> {
        let current = self.current.get(&claim.cluster())?;
        if current.is(server, claim) {
            current.term.note_answer();
            let admission = current.term.admission(&current.pooler_term)?;
            self.past.remove(server);
            return Some(Ok(Some(admission)));
        }
        if self.is_superseded(server, claim) {
            return Some(current.refusal());
        }
        if self.past.get(server) == Some(&Past::Unheard)
            && claim.timeline() > current.claim.timeline()
        {
            // It would have won, had it answered in time.
            current.term.doubt();
        }
        let is_unrelated = claim.timeline() == Some(0)
            && current.claim.timeline() == Some(0)
            && !current.follows_promotion
            && !self.is_promoted(server);
        (is_unrelated && *server != current.server).then_some(Ok(None))
    }

    /// The verdict once an election has been held.
    pub(super) fn verdict(&mut self, server: &Server, claim: &C) -> Verdict {
        match (self.judge(server, claim), self.current(claim.cluster())) {
            (Some(verdict), _) => verdict,
            (None, Some(current)) => current.refusal(),
            (None, None) => Ok(None),
        }
    }

    /// Makes the best of the `answers` the current primary of `cluster`.
    pub(super) fn elect(&mut self, cluster: u64, answers: &[(Server, Answer<C>)]) {
        let Some(winner) = self.best(cluster, answers) else {
            return;
        };
        let mut current = Current {
            server: winner.server.clone(),
            term: Arc::default(),
            pooler_term: Arc::default(),
            claim: winner.claim.clone(),
            follows_promotion: winner.is_promoted,
        };
        if let Some(former) = self.current.remove(&cluster) {
            current.follows_promotion |= former.follows_promotion;
            let survivors = Self::survivors(&former, &winner, answers);
            if survivors == Survivors::All {
                former.term.renew();
                current.term = former.term;
            } else {
                former.term.end();
            }
            if survivors == Survivors::None {
                former.pooler_term.end();
            } else {
                current.pooler_term = former.pooler_term;
            }
            if winner.is_promoted {
                self.remember(&former.server, Past::Replaced);
            }
        }
        // A standby that has not answered as one just now may have been promoted before the winner.
        for (server, answer) in answers {
            match answer {
                Answer::Standby => self.note_standby(server),
                _ if self.past.get(server) == Some(&Past::Replaced) => {}
                Answer::Silent => self.remember(server, Past::Unheard),
                _ => _ = self.past.remove(server),
            }
        }
        self.past.remove(&current.server);
        if self.current.len() >= MOST_REMEMBERED {
            self.forget();
        }
        self.current.insert(cluster, current);
    }

    fn best<'a>(
        &self,
        cluster: u64,
        answers: &'a [(Server, Answer<C>)],
    ) -> Option<Candidate<'a, C>> {
        let lost = self.current(cluster).filter(|it| it.term.is_in_doubt());
        let mut best = None;
        for (server, answer) in answers {
            let Answer::Primary(claim) = answer else {
                continue;
            };
            if claim.cluster() != cluster || self.is_superseded(server, claim) {
                continue;
            }
            let candidate = Candidate {
                server,
                claim,
                is_promoted: self.is_promoted(server),
                was_lost: lost.is_some_and(|lost| lost.server == *server),
            };
            if best
                .as_ref()
                .is_none_or(|best| C::outranks(&candidate, best))
            {
                best = Some(candidate);
            }
        }
        best
    }

    /// Goes by what the former primary's address leads to now.
    fn survivors(
        former: &Current<C>,
        winner: &Candidate<'_, C>,
        answers: &[(Server, Answer<C>)],
    ) -> Survivors {
        if former.is(winner.server, winner.claim) {
            return Survivors::All;
        }
        let answer = answers.iter().find(|(server, _)| *server == former.server);
        let process = winner.claim.process();
        match answer {
            // It refuses writes by itself.
            Some((_, Answer::Standby)) => Survivors::All,
            Some((server, Answer::Primary(claim)))
                if server == winner.server || process.is_some() && claim.process() == process =>
            {
                // Nothing was promoted, so the address may stand for several servers of one rank.
                let is_level = claim.timeline().is_some()
                    && claim.timeline() == former.claim.timeline()
                    && !winner.is_promoted;
                if is_level {
                    Survivors::All
                } else {
                    Survivors::Pooled
                }
            }
            _ => Survivors::None,
        }
    }

    /// Starts afresh. Connections are admitted again before they are next lent.
    pub(super) fn forget(&mut self) {
        for (_, current) in self.current.drain() {
            current.term.doubt();
        }
        self.past.clear();
    }
}
