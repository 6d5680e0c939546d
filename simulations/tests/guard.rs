//! A quick, seeded guard on what docs/internals/simulations.md reports.

use simulations::contender::{ADAPTIVE, Contender, HEDGED, PEERS, PROXY, ROUND_ROBIN, SUBSET};
use simulations::monte_carlo::{self, PARAMETERS, Player};
use simulations::report::{Figures, Report, SLICES};
use simulations::scenario::Scenario;
use simulations::{catalogue, fleets, generator, subsets, traffic};

fn scenario(name: &str) -> Scenario {
    catalogue::find(name).expect("a scenario of the catalogue")
}

fn run(name: &str, contender: &Contender) -> Report {
    traffic::run(&scenario(name), contender, 1)
}

/// The scenario, stopped after `seconds`.
fn briefly(name: &str, seconds: f64, contender: &Contender) -> Figures {
    let scenario = scenario(name).with(|scenario| scenario.duration = seconds);
    traffic::run(&scenario, contender, 1).figures()
}

#[track_caller]
fn assert_meets(got: Figures, p99: f64, failed: f64) {
    assert!(got.p99 <= p99 && got.failed <= failed, "{got:?}");
}

#[test]
fn healthy_hosts_are_loaded_evenly() {
    assert_meets(briefly("healthy", 15.0, &ADAPTIVE), 30.0, 0.0);
    assert_meets(run("herd-healthy", &ADAPTIVE).figures(), 37.0, 0.0);
}

#[test]
fn faster_hosts_get_more_without_being_swamped() {
    assert_meets(briefly("mixed", 15.0, &ADAPTIVE), 24.0, 0.0);
    assert_meets(briefly("herd-mixed", 20.0, &ADAPTIVE), 35.0, 0.0);
}

#[test]
fn a_brownout_is_avoided_and_then_forgotten() {
    let report = run("brownout", &ADAPTIVE);
    assert_meets(report.figures(), 31.0, 0.0);
    let share = |slices| report.shares(slices)[..2].iter().sum::<f64>();
    assert!(
        share(22..40) < 0.01 && share(55..60) > 0.15,
        "{} {}",
        share(22..40),
        share(55..60)
    );
}

#[test]
fn failing_hosts_are_avoided() {
    assert_meets(run("black-hole", &ADAPTIVE).figures(), 30.0, 0.02);
    assert_meets(run("flaky", &ADAPTIVE).figures(), 30.0, 0.1);
}

#[test]
fn pauses_stay_out_of_the_tail() {
    assert_meets(briefly("pauses", 20.0, &ADAPTIVE), 35.0, 0.0);
    let hedged = briefly("pauses", 20.0, &HEDGED);
    assert!(hedged.p999 <= 70.0 && hedged.extra <= 5.0, "{hedged:?}");
}

#[test]
fn long_requests_and_held_connections_do_not_mislead() {
    for (name, seconds, p99) in [
        ("reports", 30.0, 7.0),
        ("reports-near-far", 60.0, 7.0),
        ("transactions-near-far", 120.0, 8.0),
        ("listener-near-far", 120.0, 7.0),
        ("reports-brownout", 90.0, 7.0),
    ] {
        assert_meets(briefly(name, seconds, &ADAPTIVE), p99, 0.0);
    }
}

#[test]
fn bad_hosts_that_are_needed_are_used() {
    assert_meets(run("cold-then-needed", &ADAPTIVE).figures(), 37.0, 0.0);
    assert_meets(briefly("needed-flaky", 30.0, &ADAPTIVE), 55.0, 6.5);
}

#[test]
fn many_small_clients_choose_about_as_well_as_one_proxy() {
    for (name, p99) in [
        ("quiet-clients", 80.0),
        ("noisy-neighbours", 37.0),
        ("busy-fleet", 46.0),
        ("three-replicas", 21.0),
        ("busy-zones", 47.0),
    ] {
        let got = run(name, &ADAPTIVE).figures();
        assert!(got.p99 <= p99, "{name}: {got:?}");
    }
    let proxy = briefly("quiet-clients", 16.0, &PROXY);
    assert!((50.0..70.0).contains(&proxy.p99), "{proxy:?}");
}

#[test]
fn quiet_clients_load_equal_hosts_evenly_and_open_few_further_connections() {
    let fleet = Scenario::new("fleet", "", &[10.0; 20], 2000.0);
    let report = traffic::run(&fleet.with(|fleet| fleet.clients = 200), &ADAPTIVE, 1);
    let shares = report.shares(0..SLICES);
    let is_even = |share: &f64| (0.04..0.06).contains(share);
    assert!(shares.iter().all(is_even), "{shares:?}");
    // Each client starts with one connection to each host.
    let further = report.dials.iter().sum::<u32>() - 200 * 20;
    assert!(further <= 40, "{further}");
}

/// Replies vary, so luck could outweigh the weights.
#[test]
fn quiet_clients_honour_weights() {
    for (weights, rate) in [
        (vec![1, 2], 600.0),
        (vec![1, 1, 4], 1500.0),
        (vec![1, 2, 1, 2, 1, 4], 1500.0),
        ([1, 4].repeat(10), 3000.0),
        ([1, 10].repeat(6), 3000.0),
    ] {
        let fleet = Scenario::new("fleet", "", &vec![10.0; weights.len()], rate).with(|fleet| {
            fleet.clients = 100;
            for (host, &weight) in fleet.hosts.iter_mut().zip(&weights) {
                host.weight = weight;
                host.workers = 8 * weight as usize;
            }
        });
        let shares = traffic::run(&fleet, &ADAPTIVE, 1).shares(0..SLICES);
        let total = f64::from(weights.iter().sum::<u32>());
        for (share, &weight) in shares.iter().zip(&weights) {
            let ratio = share * total / f64::from(weight);
            assert!((0.8..1.2).contains(&ratio), "{weights:?}: {shares:?}");
        }
    }
}

/// Long requests keep about 7 of the 8 workers of a near host busy now and then, with no queue.
/// A request to a far host takes over 30 ms.
#[test]
fn requests_do_not_go_far_while_a_near_host_has_workers_to_spare() {
    assert_meets(run("reports-busy-near-far", &ADAPTIVE).figures(), 20.0, 0.0);
}

/// Each limit is 1.1 times the best rival's figure.
#[test]
fn random_workloads_that_were_once_lost_stay_within_a_tenth() {
    let run = |number| traffic::run(&generator::workload(number), &ADAPTIVE, 1).figures();
    // A near host that turns slow, beside a far one with many requests on their way.
    assert_meets(run(198), 535.0, 0.0);
    // One of two hosts pauses, which strikes 1 request in 100.
    assert_meets(run(70), 22.1, 0.0);
    // One host of four is 7 times slower for a fifth of its requests.
    assert_meets(run(1056), 22.3, 0.0);
    // Long requests often take all of a host's workers.
    assert!(run(2039).failed <= 5.1);
    // Requests vary widely, which a far host's distance hides.
    assert!(run(3057).mean <= 53.3);
    // Nearly a third of the borrows are long transactions.
    assert!(run(5142).mean <= 61.7);
}

/// Long requests now and then block one of two hosts until its callers time out, and the other
/// cannot carry the load alone. tower, which ejects no host, fails 5.8%.
#[test]
fn ejection_does_not_bring_down_a_fleet_that_has_enough_capacity() {
    for (contender, most_failed) in [(ADAPTIVE, 6.4), (ROUND_ROBIN, 10.0)] {
        let got = traffic::run(&generator::workload(4143), &contender, 1).figures();
        assert!(got.failed <= most_failed, "{}: {got:?}", contender.name);
    }
}

#[test]
fn the_search_sees_a_strategy_that_is_behind() {
    let scenario = scenario("mixed").with(|scenario| scenario.duration = 7.0);
    let [ours, plain] =
        [ADAPTIVE, ROUND_ROBIN].map(|one| traffic::run(&scenario, &one, 1).figures());
    assert!(
        generator::behind(ours, &[plain])
            .iter()
            .all(|&ratio| ratio <= 1.0)
    );
    assert!(generator::behind(plain, &[ours])[1] > 2.0);
}

#[test]
fn a_number_names_one_workload() {
    let [first, again, other] =
        [7, 7, 8].map(|number| format!("{:?}", generator::workload(number).hosts));
    assert!(first == again && first != other);
    let [first, again, other] = [6, 6, 11].map(|number| format!("{:?}", fleets::generated(number)));
    assert!(first == again && first != other);
}

#[test]
fn the_time_scale_does_not_matter() {
    for (name, factor) in [("microseconds", 0.005), ("seconds", 500.0)] {
        assert_meets(briefly(name, 26.0 * factor, &ADAPTIVE), 31.0 * factor, 0.0);
    }
}

#[test]
fn hosts_that_fail_alike_are_no_worse_off_than_under_round_robin() {
    let [ours, plain] = [ADAPTIVE, ROUND_ROBIN].map(|one| briefly("all-flaky", 12.0, &one));
    assert_meets(ours, plain.p99 * 1.02, plain.failed);
}

#[test]
fn every_peer_serves_a_healthy_fleet() {
    for peer in PEERS {
        assert_meets(briefly("healthy", 6.0, &peer), 40.0, 0.0);
    }
}

#[test]
fn a_seed_repeats_a_run() {
    assert_eq!(
        briefly("flaky", 6.0, &ADAPTIVE),
        briefly("flaky", 6.0, &ADAPTIVE)
    );
}

#[test]
fn bandits_reach_their_closed_form_limits() {
    for player in [
        PARAMETERS.map(Player::EpsilonGreedy),
        PARAMETERS.map(Player::SoftMax),
    ]
    .concat()
    {
        let (got, limit) = (
            monte_carlo::study(player, 40).final_share,
            player.limit().unwrap(),
        );
        assert!(
            (got.mean - limit).abs() < 0.04,
            "{player:?}: {got:?}, not {limit}"
        );
    }
}

#[test]
fn hosts_that_score_badly_are_not_tried_again_and_again() {
    let study = monte_carlo::study(Player::Adaptive, 200);
    let regret = study.regret[monte_carlo::TRIALS - 1];
    assert!(regret.mean < 7.5, "{regret:?}");
}

#[test]
fn subsets_cut_connections_and_keep_load_even() {
    let fleet = Scenario::new("fleet", "", &[10.0; 80], 4000.0).with(|scenario| {
        (scenario.clients, scenario.duration, scenario.warm_up) = (100, 40.0, 0.0)
    });
    let [all, some] = [ADAPTIVE, SUBSET].map(|contender| subsets::measure(&fleet, &contender));
    assert!(some.conns[40] < all.conns[40] / 3.0, "{:?}", some.conns);
    assert!(some.load[0] > 0.4 && some.load[79] < 1.7, "{:?}", some.load);
}
