//! Asks a service's hosts which of them is the primary.

use std::collections::HashMap;
use std::future::poll_fn;
use std::sync::Weak;
use std::task::Poll;
use std::time::Duration;

use tokio::time::{Instant, timeout_at};

use super::choice::{Answer, Choice, Claim, Current, Server, Verdict};
use super::term::{LONGEST_SILENCE, Question};
use crate::driver::dial_context::{DialContext, HostList};
use crate::support::sync::Mutex;
use crate::values::address::Address;

/// How long an election waits for a host that is not the current primary, when little is at stake.
pub(crate) const SHORT_WAIT: Duration = Duration::from_millis(400);
/// The least wait for a host that has been waited for already.
const LEAST_WAIT: Duration = Duration::from_millis(250);
/// The most hosts that one election asks.
pub(crate) const MOST_HOSTS: usize = 32;

/// How a driver reaches its servers, on connections of its own.
pub(crate) trait Servers: Sync {
    type Claim: Claim;

    /// The servers that a host's name leads to; none if it cannot be looked up.
    fn resolve(&self, host: &Address) -> impl Future<Output = Vec<Server>> + Send {
        async { vec![host.clone().into()] }
    }

    fn ask(&self, server: &Server) -> impl Future<Output = Answer<Self::Claim>> + Send;

    /// How long a host that may be the newest primary is waited for.
    fn wait(&self) -> Duration {
        LONGEST_SILENCE
    }
}

type Answers<C> = Vec<(Server, Answer<C>)>;

/// What one driver knows of the primaries among its service's hosts.
pub(crate) struct Election<C> {
    choice: Mutex<Choice<C>>,
    service: Mutex<Option<Weak<dyn HostList>>>,
    /// Held through an election. It has the time at which each host was first put a question that
    /// is still open, which outlives an election that is cancelled. Otherwise a short
    /// `dial_timeout` and one silent host would keep any election from ending.
    turn: tokio::sync::Mutex<HashMap<Address, Instant>>,
}

impl<C> Default for Election<C> {
    fn default() -> Self {
        Self {
            choice: Mutex::default(),
            service: Mutex::default(),
            turn: tokio::sync::Mutex::default(),
        }
    }
}

impl<C: Claim> Election<C> {
    /// Call it as each dial begins. It gives `None` unless the host is a current primary.
    pub(crate) fn note_dial(&self, host: &Address) -> Option<Question> {
        if let Some(service) = DialContext::current().hosts {
            *self.service.lock() = Some(service);
        }
        let choice = self.choice.lock();
        let current = choice.all_current().find(|it| it.server.host == *host)?;
        Some(current.term.ask())
    }

    pub(crate) fn note_standby(&self, server: &Server) {
        self.choice.lock().note_standby(server);
    }

    /// The service's hosts; none if the driver is used without one.
    pub(crate) fn hosts(&self) -> Vec<Address> {
        let service = self.service.lock().as_ref().and_then(Weak::upgrade);
        service.map(|it| it.addresses()).unwrap_or_default()
    }

    /// The primary that is or was last in use.
    pub(crate) fn current(&self, cluster: u64) -> Option<Server> {
        Some(self.choice.lock().current(cluster)?.server.clone())
    }

    pub(crate) fn forget(&self) {
        self.choice.lock().forget();
    }

    /// Decides whether to use a server that has just made this claim.
    pub(crate) async fn admit(
        &self,
        servers: &impl Servers<Claim = C>,
        server: &Server,
        claim: &C,
    ) -> Verdict {
        let known = self.choice.lock().judge(server, claim);
        match known {
            Some(verdict) => verdict,
            // Boxed, so that the future of every other dial stays small.
            None => Box::pin(self.hold(servers, server, claim)).await,
        }
    }

    async fn hold(&self, servers: &impl Servers<Claim = C>, server: &Server, claim: &C) -> Verdict {
        let mut open_questions = self.turn.lock().await;
        if let Some(verdict) = self.choice.lock().judge(server, claim) {
            return verdict;
        }
        let current = self.choice.lock().current(claim.cluster()).cloned();
        // A standby that has just been promoted is most unlikely to have a newer rival.
        let is_promoted = self.choice.lock().is_promoted(server);
        let round = Round {
            wait: if is_promoted {
                SHORT_WAIT
            } else {
                servers.wait()
            },
            servers,
            own: (server, claim),
            current: current.as_ref(),
            began_at: Instant::now(),
        };
        let answers = round.run(self.hosts(), &mut open_questions).await;
        let mut choice = self.choice.lock();
        if !round.confirms_current(&answers) {
            choice.elect(claim.cluster(), &answers);
        }
        choice.verdict(server, claim)
    }
}

/// One round of questions, to all the hosts at once.
struct Round<'a, S: Servers> {
    servers: &'a S,
    /// The server that prompted it, which need not be asked again.
    own: (&'a Server, &'a S::Claim),
    current: Option<&'a Current<S::Claim>>,
    began_at: Instant,
    wait: Duration,
}

impl<S: Servers> Round<'_, S> {
    /// The answers, in the order of `hosts`. It stops early if the current primary stays.
    async fn run(
        &self,
        mut hosts: Vec<Address>,
        open_questions: &mut HashMap<Address, Instant>,
    ) -> Answers<S::Claim> {
        if hosts.len() > MOST_HOSTS {
            hosts.sort_by_key(|host| self.current_at(host).is_none());
            hosts.truncate(MOST_HOSTS);
        }
        open_questions.retain(|host, _| hosts.contains(host));
        let mut questions = Vec::new();
        for host in &hosts {
            let asked_at = *open_questions.entry(host.clone()).or_insert(self.began_at);
            questions.push(self.ask_host(host, asked_at));
        }
        let by_host = gather(questions, |place, answers| {
            open_questions.remove(&hosts[place]);
            self.confirms_current(answers)
        });
        let mut answers = by_host.await.concat();
        open_questions.clear();
        let (own, claim) = self.own;
        if answers.iter().all(|(server, _)| server != own) {
            answers.push((own.clone(), Answer::Primary(claim.clone())));
        }
        answers
    }

    fn confirms_current(&self, answers: &Answers<S::Claim>) -> bool {
        self.current
            .is_some_and(|current| current.stays(answers, self.began_at))
    }

    fn current_at(&self, host: &Address) -> Option<&Current<S::Claim>> {
        self.current.filter(|current| current.server.host == *host)
    }

    async fn ask_host(&self, host: &Address, asked_at: Instant) -> Answers<S::Claim> {
        let current = self.current_at(host);
        let deadline = match current {
            Some(current) => current.term.note_question() + LONGEST_SILENCE,
            None => asked_at + self.wait,
        };
        let deadline = deadline.max(self.began_at + LEAST_WAIT);
        let found = timeout_at(deadline, self.servers.resolve(host)).await;
        let mut found = found.unwrap_or_default();
        if found.is_empty() {
            // A name server that fails does not unseat the primary.
            found.extend(current.map(|current| current.server.clone()));
        }
        let questions = found.into_iter().map(|server| async move {
            let answer = timeout_at(deadline, self.ask(&server)).await;
            (server, answer.unwrap_or(Answer::Silent))
        });
        gather(questions, |_, _| false).await
    }

    async fn ask(&self, server: &Server) -> Answer<S::Claim> {
        let answer = match self.own {
            (own, claim) if own == server => Answer::Primary(claim.clone()),
            _ => self.servers.ask(server).await,
        };
        let answerer = self.current.filter(|current| match &answer {
            Answer::Primary(claim) => current.is(server, claim),
            Answer::Full => current.server == *server,
            _ => false,
        });
        if let Some(current) = answerer {
            current.term.note_answer();
        }
        answer
    }
}

/// Runs `futures` side by side, and gives their outputs in order. `is_enough` sees each output with
/// its place, and can have the rest cancelled.
pub(crate) async fn gather<F: Future>(
    futures: impl IntoIterator<Item = F>,
    mut is_enough: impl FnMut(usize, &F::Output) -> bool,
) -> Vec<F::Output> {
    let mut slots: Vec<_> = futures.into_iter().map(|it| (Box::pin(it), None)).collect();
    poll_fn(|cx| {
        let mut progress = Poll::Ready(());
        for (place, (future, output)) in slots.iter_mut().enumerate() {
            if output.is_some() {
                continue;
            }
            let Poll::Ready(ready) = future.as_mut().poll(cx) else {
                progress = Poll::Pending;
                continue;
            };
            if is_enough(place, output.insert(ready)) {
                return Poll::Ready(());
            }
        }
        progress
    })
    .await;
    slots.into_iter().filter_map(|(_, output)| output).collect()
}
