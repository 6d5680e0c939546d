//! One-shot lookups and checks.

use std::io;
use std::time::Duration;

use banditpool::discovery::{Discovery, DiscoveryErrorKind as Kind};
use banditpool::health::Health;
use banditpool::{Address, Host};

fn host(address: &str, priority: u16, weight: u32) -> Host {
    Host::new(address)
        .unwrap()
        .with_priority(priority)
        .with_weight(weight)
}

fn listing(hosts: Vec<Host>) -> Discovery {
    Discovery::new(move || std::future::ready(io::Result::Ok(hosts.clone())))
}

async fn chosen(discovery: Discovery, health: Option<Health>) -> String {
    let survey = discovery.survey(health).await.unwrap();
    survey.chosen().unwrap().address().to_string()
}

#[tokio::test]
async fn the_choice_follows_weights_within_the_best_priority() {
    for (weights, share) in [
        ([0, 0], 0.5),
        ([0, 10], 0.0),
        ([10, 30], 0.25),
        ([65535, 65535], 0.5),
    ] {
        let mut firsts = 0;
        for seed in 0..2000 {
            let hosts = vec![
                host("a:1", 0, weights[0]),
                host("b:1", 0, weights[1]),
                host("c:1", 1, 65535),
            ];
            let chosen = chosen(listing(hosts).seed(seed), None).await;
            assert_ne!(chosen, "c:1");
            firsts += u32::from(chosen == "a:1");
        }
        let got = f64::from(firsts) / 2000.0;
        assert!((got - share).abs() < 0.035, "{weights:?} gave {got}");
    }
}

#[tokio::test]
async fn a_seed_fixes_the_order() {
    let order = async |seed| {
        let hosts = (0..20).map(|n| host(&format!("h{n}:1"), 0, 1)).collect();
        let survey = listing(hosts).seed(seed).survey(None).await.unwrap();
        Vec::from_iter(survey.targets().iter().map(|target| target.host.clone()))
    };
    assert_eq!(order(1).await, order(1).await);
    assert_ne!(order(1).await, order(2).await);
}

#[tokio::test(start_paused = true)]
async fn the_preferred_host_comes_first_and_the_fallback_last() {
    let passing = |passes: &'static [&str]| {
        Some(Health::new(move |address: Address| async move {
            passes
                .contains(&address.as_str())
                .then_some(())
                .ok_or("ill")
        }))
    };
    let discovery = || {
        listing(vec![host("a:1", 0, 1), host("b:1", 5, 1)])
            .prefer("b:1")
            .fallback("z:1")
    };
    assert_eq!(chosen(discovery(), passing(&["a:1", "b:1"])).await, "b:1");
    assert_eq!(chosen(discovery(), passing(&["a:1"])).await, "a:1");
    assert_eq!(chosen(discovery(), passing(&[])).await, "z:1");
    assert_eq!(
        chosen(listing(Vec::new()).fallback("z:1"), None).await,
        "z:1"
    );
}

#[tokio::test(start_paused = true)]
async fn hung_and_panicking_checks_fail_and_say_so() {
    let health = Health::new(|address: Address| async move {
        assert_eq!(address.as_str(), "hung:1", "this check panics on purpose");
        std::future::pending::<io::Result<()>>().await
    });
    let discovery = listing(vec![host("hung:1", 0, 1), host("panics:1", 1, 1)]);
    let survey = discovery.survey(Some(health)).await.unwrap();
    let [hung, panicked] = [0, 1].map(|n| survey.targets()[n].check.clone().unwrap());
    assert_eq!(hung.time, Duration::from_secs(2));
    assert!(hung.error.unwrap().is_timeout());
    assert_eq!(panicked.error.unwrap().to_string(), "the check panicked");
    let error = survey.chosen().unwrap_err();
    assert_eq!(error.kind(), Kind::Unhealthy);
    let expected =
        "no target is healthy, of 2 found: hung:1 failed its health check: no answer in 2s";
    assert_eq!(error.to_string(), expected);
}
