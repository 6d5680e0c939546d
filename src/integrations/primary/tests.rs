use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

use super::*;
use crate::driver::dial_context::{DialContext, HostList};
use crate::support::sync::Mutex;
use crate::values::address::Address;

/// A timeline, and the name of a process.
#[derive(Clone, Debug)]
struct Says(u64, &'static str);

impl Claim for Says {
    fn cluster(&self) -> u64 {
        0
    }

    fn process(&self) -> Option<&str> {
        Some(self.1)
    }

    fn timeline(&self) -> Option<u64> {
        Some(self.0)
    }

    fn outranks(this: &Candidate<'_, Self>, other: &Candidate<'_, Self>) -> bool {
        (this.claim.0, this.is_promoted) > (other.claim.0, other.is_promoted)
    }
}

/// A host with no answer is silent.
#[derive(Default)]
struct World {
    hosts: Mutex<Vec<Address>>,
    answers: Mutex<HashMap<Address, Answer<Says>>>,
    election: Election<Says>,
}

impl HostList for World {
    fn addresses(&self) -> Vec<Address> {
        self.hosts.lock().clone()
    }
}

impl Servers for World {
    type Claim = Says;

    async fn ask(&self, server: &Server) -> Answer<Says> {
        loop {
            if let Some(answer) = self.answers.lock().get(&server.host) {
                return answer.clone();
            }
            sleep(Duration::from_millis(10)).await;
        }
    }
}

fn address(name: char) -> Address {
    format!("{name}:1").parse().unwrap()
}

const fn primary(timeline: u64, process: &'static str) -> Answer<Says> {
    Answer::Primary(Says(timeline, process))
}

impl World {
    /// The hosts are `a`, `b` and so on.
    fn new<const N: usize>(answers: [Answer<Says>; N]) -> Arc<Self> {
        let world = Self::default();
        for (name, answer) in ('a'..).zip(answers) {
            world.hosts.lock().push(address(name));
            world.set(name, answer);
        }
        Arc::new(world)
    }

    fn set(&self, name: char, answer: Answer<Says>) {
        self.answers.lock().insert(address(name), answer);
    }

    fn silence(&self, name: char) {
        self.answers.lock().remove(&address(name));
    }

    /// `None` if the host is not to be used.
    async fn dial(self: &Arc<Self>, name: char) -> Option<Option<Admission>> {
        let server = Server::from(address(name));
        let dial = async {
            self.election.note_dial(&server.host);
            let answer = self.ask(&server).await;
            if matches!(answer, Answer::Standby) {
                self.election.note_standby(&server);
            }
            let Answer::Primary(claim) = answer else {
                return None;
            };
            self.election.admit(&**self, &server, &claim).await.ok()
        };
        let hosts = Arc::downgrade(self);
        DialContext::for_pool(0, hosts).run(dial).await.0
    }

    async fn admission(self: &Arc<Self>, name: char) -> Admission {
        self.dial(name).await.unwrap().unwrap()
    }

    /// The names of those among `names` that may be used, when they are dialled in that order.
    async fn usable(self: &Arc<Self>, names: &str) -> String {
        let mut usable = String::new();
        for name in names.chars() {
            usable.extend(self.dial(name).await.map(|_| name));
        }
        usable
    }
}

#[tokio::test(start_paused = true)]
async fn a_silent_host_delays_the_first_choice_by_two_seconds() {
    let world = World::new([primary(1, "a"), Answer::Standby, primary(2, "c")]);
    world.silence('b');
    let started = Instant::now();
    assert_eq!(world.usable("ac").await, "c");
    assert_eq!(started.elapsed(), Duration::from_secs(2));
}

#[tokio::test(start_paused = true)]
async fn a_silent_host_delays_a_promotion_by_less() {
    let world = World::new([primary(1, "a"), Answer::Standby, Answer::Standby]);
    world.admission('a').await;
    world.set('a', Answer::None);
    world.silence('b');
    world.set('c', primary(2, "c"));
    let started = Instant::now();
    assert_eq!(world.usable("c").await, "c");
    assert_eq!(started.elapsed(), SHORT_WAIT);
}

#[tokio::test(start_paused = true)]
async fn a_newer_primary_that_was_too_slow_for_the_election_still_wins() {
    for (first_answer, usable) in [(primary(2, "b"), "b"), (Answer::Standby, "a")] {
        let world = World::new([primary(1, "a"), Answer::None]);
        world.silence('b');
        world.admission('a').await;
        world.set('b', first_answer);
        world.dial('b').await;
        world.set('b', primary(2, "b"));
        assert_eq!(world.usable("ab").await, usable);
    }
}

#[tokio::test(start_paused = true)]
async fn an_election_ends_although_each_dial_is_cancelled_before_its_wait_is_over() {
    let world = World::new([primary(1, "a"), Answer::Standby]);
    world.silence('b');
    let dial = || timeout(Duration::from_millis(800), world.dial('a'));
    assert!(dial().await.is_err() && dial().await.is_err());
    assert!(dial().await.unwrap().is_some());
}

#[tokio::test(start_paused = true)]
async fn a_primary_stays_while_it_is_full_or_its_sessions_answer() {
    let world = World::new([primary(1, "a"), Answer::Standby]);
    let held = world.admission('a').await;
    world.set('b', primary(2, "b"));
    world.set('a', Answer::Full);
    assert_eq!(world.usable("b").await, "");
    world.silence('a');
    let session_answers = async {
        sleep(Duration::from_millis(500)).await;
        held.term.note_answer();
    };
    assert_eq!(tokio::join!(world.usable("b"), session_answers).0, "");
    assert!(held.holds());
}

#[tokio::test(start_paused = true)]
async fn a_silent_primary_is_replaced_after_two_seconds_and_its_work_is_ended() {
    let world = World::new([primary(1, "a"), Answer::Standby]);
    let held = world.admission('a').await;
    world.silence('a');
    world.set('b', primary(2, "b"));
    let started = Instant::now();
    let work = held.term.unless_over(std::future::pending::<()>());
    assert_eq!(tokio::join!(work, world.usable("b")), (None, "b".into()));
    assert_eq!(started.elapsed(), Duration::from_secs(2));
}

#[tokio::test(start_paused = true)]
async fn a_primary_that_answers_late_must_win_again() {
    for (meanwhile, usable) in [(Answer::Standby, "a"), (primary(2, "b"), "b")] {
        let world = World::new([primary(1, "a"), Answer::Standby]);
        let held = world.admission('a').await;
        held.term.note_question();
        sleep(Duration::from_secs(2)).await;
        world.set('b', meanwhile);
        assert_eq!(world.usable("ab").await, usable);
        assert!(!held.holds());
        assert_eq!(held.term.is_over(), usable == "b");
    }
}

#[tokio::test(start_paused = true)]
async fn a_hang_is_noticed_through_a_dial_that_began_before_the_last_answer() {
    for (hang, usable) in [(1, "a"), (3, "b")] {
        let world = World::new([primary(1, "a"), Answer::Standby]);
        let held = world.admission('a').await;
        let hung_dial = world.election.note_dial(&address('a'));
        held.term.note_answer();
        sleep(Duration::from_secs(hang)).await;
        world.set('b', primary(2, "b"));
        held.term.note_answer();
        drop(hung_dial);
        assert_eq!(world.usable("ab").await, usable);
    }
}

#[tokio::test(start_paused = true)]
async fn a_quiet_spell_after_a_failed_dial_is_a_hang_only_if_the_primary_was_never_heard() {
    for was_heard in [true, false] {
        let world = World::new([primary(1, "a"), Answer::Standby]);
        let held = world.admission('a').await;
        sleep(Duration::from_secs(1)).await;
        let dial = world.election.note_dial(&address('a')).unwrap();
        if was_heard {
            held.term.note_answer();
        }
        dial.end();
        sleep(Duration::from_secs(60)).await;
        held.term.note_answer();
        assert_eq!(held.holds(), was_heard);
    }
}

#[tokio::test(start_paused = true)]
async fn a_promotion_by_mistake_that_is_undone_supersedes_nothing() {
    let world = World::new([primary(1, "a"), Answer::Standby]);
    world.admission('a').await;
    world.set('b', primary(2, "b"));
    assert_eq!(world.usable("ba").await, "a");
    world.set('b', Answer::None);
    world.set('a', primary(1, "a, restarted"));
    assert_eq!(world.usable("a").await, "a");
}

#[tokio::test(start_paused = true)]
async fn of_two_promotions_to_one_timeline_the_later_supersedes_the_earlier() {
    let world = World::new([primary(2, "a"), Answer::Standby]);
    world.admission('a').await;
    world.set('a', Answer::None);
    world.set('b', primary(2, "b"));
    world.admission('b').await;
    world.set('b', Answer::None);
    world.set('a', primary(2, "a, restarted"));
    assert_eq!(world.usable("a").await, "");
}

#[tokio::test(start_paused = true)]
async fn a_primary_on_a_shared_disk_can_move_back_and_forth() {
    let world = World::new([Answer::None, Answer::None]);
    for (from, to, process) in [('b', 'a', "1"), ('a', 'b', "2"), ('b', 'a', "3")] {
        world.set(from, Answer::None);
        world.set(to, primary(1, process));
        assert_eq!(world.usable("ab").await, to.to_string());
    }
}

#[tokio::test(start_paused = true)]
async fn an_address_that_moves_to_a_new_primary_ends_all_work_but_that_through_a_pooler() {
    let world = World::new([primary(1, "old"), primary(1, "old")]);
    let held = world.admission('a').await;
    world.set('a', primary(2, "new"));
    world.set('b', primary(2, "new"));
    assert_eq!(world.usable("ba").await, "ba");
    assert!(!held.holds() && held.term_of_session(false).is_over());
    assert!(!held.term_of_session(true).is_over());

    world.set('a', primary(3, "newer"));
    world.set('b', Answer::None);
    world.admission('a').await;
    world.set('a', Answer::None);
    world.set('b', primary(4, "newest"));
    world.admission('b').await;
    assert!(held.term_of_session(true).is_over());
}

#[tokio::test(start_paused = true)]
async fn an_address_for_several_servers_of_one_rank_ends_no_work() {
    let world = World::new([primary(0, "one")]);
    let held = world.admission('a').await;
    world.set('a', primary(0, "another"));
    world.admission('a').await;
    assert!(!held.term.is_over());
}

#[tokio::test(start_paused = true)]
async fn a_primary_that_is_removed_from_the_service_gives_up_its_place() {
    let world = World::new([primary(1, "a"), Answer::Standby]);
    world.admission('a').await;
    world.set('b', primary(2, "b"));
    world.hosts.lock().remove(0);
    assert_eq!(world.usable("b").await, "b");
}

#[tokio::test(start_paused = true)]
async fn servers_without_timelines_are_rivals_only_once_one_has_been_a_standby() {
    let world = World::new([primary(0, "a"), primary(0, "b")]);
    assert_eq!(world.usable("ab").await, "ab");

    let world = World::new([primary(0, "a"), Answer::Standby]);
    world.admission('a').await;
    world.set('b', primary(0, "b"));
    assert_eq!(world.usable("ab").await, "a");
    world.set('a', primary(0, "a, restarted"));
    assert_eq!(world.usable("ab").await, "b");
    world.set('b', Answer::None);
    assert_eq!(world.usable("a").await, "");
    world.set('a', Answer::Standby);
    world.dial('a').await;
    world.set('a', primary(0, "a, restarted"));
    assert_eq!(world.usable("a").await, "a");
}
