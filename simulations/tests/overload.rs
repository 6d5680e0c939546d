//! Goodput holds wherever the bottleneck is.

use simulations::overload::{Abandoned, Case, Contender, Deadlines, generator, run};

#[track_caller]
fn assert_holds(contender: Contender, case: &Case, from_second: usize, least: f64) {
    let run = run(contender, case);
    let goodput = run.goodput_from(from_second);
    assert!(
        goodput >= least && run.ejections == 0,
        "{contender:?} {case:?}: {run:.2?}"
    );
}

#[test]
fn servers_that_are_the_bottleneck_go_on_doing_what_they_can() {
    let kinds = [
        (false, 10, Abandoned::IsFinished, 3.0),
        (true, 1, Abandoned::IsFinished, 1.2),
        (true, 1, Abandoned::IsCancelled, 10.0),
        (true, 10, Abandoned::IsSkipped, 3.0),
    ];
    for (shares_sockets, clients, abandoned, load) in kinds {
        let case = Case {
            shares_sockets,
            clients,
            abandoned,
            ..Case::small_servers(load, 12)
        };
        for contender in Contender::OURS {
            assert_holds(contender, &case, 6, 0.9);
        }
    }
}

/// A deadline that we are not told shows only when it is missed. By then the servers have been sent
/// about two seconds of work that will be too late.
#[test]
fn servers_recover_with_the_end_of_an_overload() {
    for seed in 1..=8 {
        let case = Case {
            seed,
            shares_sockets: true,
            phases: vec![(0.8, 5), (2.0, 10), (0.8, 8)],
            ..Case::small_servers(0.0, 0)
        };
        for (contender, most_lost) in [(Contender::Call, 1.0), (Contender::GetConn, 2.5)] {
            let run = run(contender, &case);
            let lost: f64 = run.goodput[5..15].iter().map(|share| 1.0 - share).sum();
            let has_settled = run.goodput[10..15].iter().all(|&share| share > 0.85);
            assert!(lost < most_lost && has_settled, "seed {seed}: {run:.2?}");
            assert!(run.last_failure < 17.0, "seed {seed}: {run:.2?}");
        }
    }
}

#[test]
fn requests_of_several_borrows_are_finished_before_others_begin() {
    for (borrows, load) in [(2, 10.0), (3, 1.2), (3, 3.0), (5, 3.0)] {
        for case in [Case::small_pool(load, 12), Case::small_servers(load, 12)] {
            let case = Case {
                borrows,
                deadlines: Deadlines::Fixed(1_000),
                ..case
            };
            for contender in Contender::OURS {
                assert_holds(contender, &case, 5, 0.8);
            }
        }
    }
}

#[test]
fn goodput_holds_in_overloads_drawn_at_random() {
    for seed in 0..4 {
        let (contender, case) = generator::draw(seed);
        assert_holds(contender, &case, 15, 0.9);
    }
}
