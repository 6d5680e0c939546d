//! Whether a session's server will do: it has the wanted role, is the current primary if it is
//! one, and is not too far behind if it is a standby.

use std::sync::Arc;
use std::time::Duration;

use super::client::{Client, Failure, first_answer};
use super::lineage::Lineage;
use super::role::{Mismatch, Role, Target};
use super::standby::{Standbys, check_lag};
use crate::driver::dial_context::DialContext;
use crate::integrations::primary::{
    Admission, Answer, Election, LONGEST_SILENCE, SHORT_WAIT, SecondPrimary, Server, Servers, Term,
};
use crate::values::address::Address;
use crate::values::host_role::HostRole;
use crate::values::position::Position;

/// What a driver remembers of its servers from one connection to the next.
pub(crate) struct Cluster<S> {
    pub(crate) election: Election<Lineage>,
    pub(super) standbys: Standbys<S>,
}

impl<S> Default for Cluster<S> {
    fn default() -> Self {
        Self {
            election: Election::default(),
            standbys: Standbys::default(),
        }
    }
}

/// What the last check of a session found.
#[derive(Clone, Default)]
pub(crate) struct Standing {
    role: Option<Role>,
    admission: Option<Admission>,
    /// How far the server is known to have got.
    pub(crate) reached: Option<Position>,
}

impl Standing {
    pub(crate) fn is_standby(&self) -> bool {
        self.role.is_some_and(|role| role.is_standby)
    }

    pub(crate) fn is_writable(&self) -> bool {
        self.role.is_some_and(|role| !role.is_read_only)
    }

    pub(crate) fn is_read_only(&self) -> bool {
        self.role.is_some_and(|role| role.is_read_only)
    }

    /// Whether the session must be checked before it is lent, however lately it was.
    pub(crate) fn is_outdated(&self) -> bool {
        self.admission.as_ref().is_some_and(|it| !it.holds())
    }

    pub(crate) fn has_reached(&self, position: Position) -> bool {
        self.reached.is_some_and(|it| it.includes(position))
    }

    /// The term of the primary that the session led to.
    pub(crate) fn term(&self) -> Option<&Arc<Term>> {
        self.admission.as_ref().map(|admission| &admission.term)
    }

    /// The term that the session must not outlast.
    pub(crate) fn term_of_session(&self, is_pooled: bool) -> Option<&Arc<Term>> {
        Some(self.admission.as_ref()?.term_of_session(is_pooled))
    }
}

/// Why a session will not do.
pub(crate) enum Unfit<E> {
    Failed(E),
    UnknownRole,
    WrongRole(Mismatch),
    SecondPrimary(SecondPrimary),
    /// `lag` is `None` if it has no bound.
    Lagging {
        lag: Option<Duration>,
        limit: Duration,
    },
    /// The standby refused the query that measures its lag.
    UnknownLag(E),
}

impl<E> From<E> for Unfit<E> {
    fn from(error: E) -> Self {
        Self::Failed(error)
    }
}

/// Runs the whole of a dial of `host`, so that a primary that leaves it unanswered is noticed.
pub(crate) async fn watch_dial<C: Client, T>(
    client: &C,
    host: &Address,
    dial: impl Future<Output = Result<T, C::Error>>,
) -> Result<T, C::Error> {
    let question = client.cluster().election.note_dial(host);
    let result = dial.await;
    match (question, &result) {
        (Some(question), Err(error)) if C::failure(error) == Failure::Full => question.answered(),
        (Some(question), _) => question.end(),
        (None, _) => {}
    }
    result
}

/// Runs the steps of a dial that come after its check, such as a user's hook. The dial that began
/// `term` could not be a question to it.
pub(crate) async fn watch_setup<F: Future>(term: Option<Arc<Term>>, setup: F) -> F::Output {
    let question = term.as_ref().map(Term::ask);
    let output = setup.await;
    if let Some(question) = question {
        question.answered();
    }
    output
}

pub(crate) async fn role_of<C: Client>(session: &mut C::Session) -> Result<Option<Role>, C::Error> {
    let row = first_answer::<C>(session, C::QUERIES.role).await?;
    Ok(Role::read(&row))
}

pub(super) async fn lineage_of<C: Client>(
    session: &mut C::Session,
) -> Result<Option<Lineage>, C::Error> {
    let row = first_answer::<C>(session, C::QUERIES.lineage).await?;
    Ok(Lineage::read(&row))
}

/// Checks a session with `server`, in one round trip at least. `before` is what the last check of
/// the session found, or the default.
pub(crate) async fn check<C: Client>(
    client: &C,
    session: &mut C::Session,
    server: &Server,
    before: &Standing,
) -> Result<Standing, Unfit<C::Error>> {
    let (wanted, cluster) = (client.requirements(), client.cluster());
    let question = before.term().map(Term::ask);
    let role = match role_of::<C>(session).await? {
        Some(role) => role,
        None if wanted.depend_on_role() => return Err(Unfit::UnknownRole),
        None => return Ok(before.clone()),
    };
    if role.is_standby {
        DialContext::note_role(HostRole::Standby);
        cluster.election.note_standby(server);
    } else {
        DialContext::note_role(HostRole::Primary);
        cluster.standbys.note_primary(server);
    }
    if let Err(mismatch) = wanted.target.check(&role) {
        // A primary that refuses writes has no good reason to.
        if role.is_standby || !wanted.target.uses_one_primary() {
            DialContext::note_unwanted_role();
        }
        return Err(Unfit::WrongRole(mismatch));
    }

    let mut admission = None;
    if !role.is_standby && wanted.target.uses_one_primary() {
        admission = admit_primary(client, session, server, before).await?;
    }
    // Behind a pooler, a session that has changed role has changed server.
    let mut reached = before
        .reached
        .filter(|_| role.is_standby == before.is_standby());
    if let Some(limit) = wanted.max_lag.filter(|_| role.is_standby) {
        let is_new = before.role.is_none();
        reached = check_lag(client, session, server, limit, is_new)
            .await?
            .or(reached);
    }
    if let Some(question) = question {
        question.end();
    }
    let role = Some(role);
    Ok(Standing {
        role,
        admission,
        reached,
    })
}

/// A primary that shows no lineage is used with no admission.
async fn admit_primary<C: Client>(
    client: &C,
    session: &mut C::Session,
    server: &Server,
    before: &Standing,
) -> Result<Option<Admission>, Unfit<C::Error>> {
    if let Some(term) = before.term() {
        term.note_answer();
    }
    let was_primary = before.role.is_some_and(|role| !role.is_standby);
    if was_primary && !before.is_outdated() {
        return Ok(before.admission.clone());
    }
    let Some(lineage) = lineage_of::<C>(session).await? else {
        return Ok(None);
    };
    let (election, rivals) = (&client.cluster().election, Rivals(client));
    let verdict = election.admit(&rivals, server, &lineage).await;
    verdict.map_err(|refusal| {
        DialContext::note_role(HostRole::SecondPrimary);
        Unfit::SecondPrimary(refusal)
    })
}

/// A driver's servers, as an election asks them.
pub(super) struct Rivals<'a, C>(pub(super) &'a C);

impl<C: Client> Rivals<'_, C> {
    async fn examine(&self, session: &mut C::Session) -> Result<Answer<Lineage>, C::Error> {
        let target = self.0.requirements().target;
        Ok(match role_of::<C>(session).await? {
            Some(role) if role.is_standby => Answer::Standby,
            Some(role) if !role.is_read_only || target != Target::ReadWrite => {
                let lineage = lineage_of::<C>(session).await?;
                lineage.map_or(Answer::Neither, Answer::Primary)
            }
            _ => Answer::Neither,
        })
    }
}

impl<C: Client> Servers for Rivals<'_, C> {
    type Claim = Lineage;

    async fn resolve(&self, host: &Address) -> Vec<Server> {
        self.0.resolve(host).await
    }

    async fn ask(&self, server: &Server) -> Answer<Lineage> {
        let mut session = match self.0.open(server).await {
            Ok(session) => session,
            Err(error) if C::failure(&error) == Failure::Full => return Answer::Full,
            Err(_) => return Answer::None,
        };
        let answer = self.examine(&mut session).await.unwrap_or(Answer::None);
        self.0.end(session).await;
        answer
    }

    fn wait(&self) -> Duration {
        if self.0.requirements().target.expects_writes() {
            LONGEST_SILENCE
        } else {
            SHORT_WAIT
        }
    }
}
