//! Sources that list only some of their hosts in each answer.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use banditpool::discovery::{Answer, Discovery};
use banditpool::{Chooser, Events};
use tokio::time::{Instant, sleep};

use crate::stage::{MS, SECOND, addresses, news};

/// Answers with a random `size` of its `live` hosts.
struct Source {
    live: Vec<String>,
    size: usize,
    ttl: Duration,
    /// Whether an answer is repeated, with the rest of its TTL, until that ends.
    is_cached: bool,
    cache: Option<(Instant, Vec<String>)>,
    random: u64,
    queries: usize,
}

impl Source {
    fn new(size: usize, hosts: usize, ttl: u32, seed: u64) -> Self {
        Self {
            live: (0..hosts).map(|n| format!("h{n:02}:1")).collect(),
            size,
            ttl: ttl * SECOND,
            is_cached: false,
            cache: None,
            random: seed,
            queries: 0,
        }
    }

    fn answer(&mut self) -> Answer {
        self.queries += 1;
        let now = Instant::now();
        let cached = self
            .cache
            .take()
            .filter(|(until, _)| self.is_cached && now < *until);
        let (until, hosts) = cached.unwrap_or_else(|| (now + self.ttl, self.sample()));
        let answer = Answer::new(&hosts).with_ttl(Duration::from_secs((until - now).as_secs()));
        self.cache = Some((until, hosts));
        answer
    }

    fn sample(&mut self) -> Vec<String> {
        let mut hosts = self.live.clone();
        while hosts.len() > self.size {
            self.random = (self.random.wrapping_mul(6_364_136_223_846_793_005)).wrapping_add(1);
            hosts.swap_remove((self.random >> 33) as usize % hosts.len());
        }
        hosts
    }

    fn follow(self) -> (Arc<Mutex<Self>>, Chooser, Events) {
        let source = Arc::new(Mutex::new(self));
        let asked = source.clone();
        let resolver =
            move || std::future::ready(std::io::Result::Ok(asked.lock().unwrap().answer()));
        let builder = Chooser::builder("db")
            .seed(1)
            .discovery(Discovery::new(resolver));
        let chooser = builder.build().unwrap();
        let events = chooser.subscribe();
        (source, chooser, events)
    }
}

fn removals(events: &mut Events) -> usize {
    let news = news(events);
    news.iter().filter(|line| line.ends_with("removed")).count()
}

/// The time until the chooser has exactly the source's live hosts.
async fn time_to_match(source: &Mutex<Source>, chooser: &Chooser) -> Duration {
    let began = Instant::now();
    while addresses(&chooser.status()) != source.lock().unwrap().live {
        assert!(
            began.elapsed() < 3_600 * SECOND,
            "{:?}",
            addresses(&chooser.status())
        );
        sleep(250 * MS).await;
    }
    began.elapsed()
}

#[tokio::test(start_paused = true)]
async fn samples_add_up_to_the_whole_set_without_churn_and_a_host_that_left_goes() {
    for (size, hosts, ttl, most_seconds) in [
        (3, 10, 0, 15),
        (8, 20, 0, 15),
        (1, 3, 0, 15),
        (3, 10, 30, 45),
    ] {
        for seed in 0..20 {
            let case = format!("{size} of {hosts}, TTL {ttl}, seed {seed}");
            let (source, chooser, mut events) = Source::new(size, hosts, ttl, seed).follow();
            sleep(100 * SECOND).await;
            assert_eq!(
                addresses(&chooser.status()),
                source.lock().unwrap().live,
                "{case}"
            );
            assert!(removals(&mut events) <= 3, "{case}");
            assert!(source.lock().unwrap().queries < 300, "{case}");

            source.lock().unwrap().live.remove(0);
            let took = time_to_match(&source, &chooser).await;
            assert!(took <= most_seconds * SECOND, "{case}: {took:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn samples_that_a_cache_repeats_add_up_too_and_are_not_asked_for_in_vain() {
    for seed in 0..20 {
        let source = Source {
            is_cached: true,
            ..Source::new(8, 12, 10, seed)
        };
        let (source, chooser, mut events) = source.follow();
        sleep(200 * SECOND).await;
        news(&mut events);
        source.lock().unwrap().queries = 0;
        sleep(300 * SECOND).await;
        assert_eq!(removals(&mut events), 0, "seed {seed}");
        assert_eq!(chooser.status().hosts.len(), 12, "seed {seed}");
        assert!(source.lock().unwrap().queries < 150, "seed {seed}");

        source.lock().unwrap().live.remove(0);
        assert!(time_to_match(&source, &chooser).await <= 120 * SECOND);
    }
}

#[tokio::test(start_paused = true)]
async fn a_set_that_shrinks_to_fit_one_answer_is_believed_again() {
    let (source, chooser, _) = Source::new(3, 10, 0, 1).follow();
    sleep(60 * SECOND).await;
    source.lock().unwrap().live.truncate(2);
    assert!(time_to_match(&source, &chooser).await <= 3 * SECOND);
    source.lock().unwrap().live = vec!["x:1".to_owned(), "y:1".to_owned()];
    chooser.refresh().await.unwrap();
    assert_eq!(addresses(&chooser.status()), ["x:1", "y:1"]);
}
