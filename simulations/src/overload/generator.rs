//! Overloads drawn at random.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::Contender;
use super::case::{Abandoned, Case, Deadlines, Work};

const SECONDS: usize = 40;

fn one_of<T: Copy>(rng: &mut StdRng, choices: &[T]) -> T {
    *choices.choose(rng).expect("there is a choice")
}

/// The load never falls below 1.2, so the most that can be done is always the capacity.
pub fn draw(seed: u64) -> (Contender, Case) {
    let rng = &mut StdRng::seed_from_u64(seed);
    let mean = one_of(rng, &[20, 40, 40, 80]);
    let work = [
        Work::Fixed(mean),
        Work::Between(mean / 4, mean * 7 / 4),
        Work::Exponential(mean),
    ];
    let borrows = one_of(rng, &[1, 1, 1, 2, 3, 5]);
    let round_trip = one_of(rng, &[0, 0, 2, mean / 2]);
    // At least twelve times one borrow's work, and four times the whole request's.
    let least = (mean + round_trip) * (4 * borrows as u64).max(12);
    let deadline = rng.random_range(least..=2 * least).min(2_500);
    let deadlines = [
        Deadlines::Fixed(deadline),
        Deadlines::Fixed(deadline),
        Deadlines::Between(deadline, 2 * deadline),
        Deadlines::Either(deadline, 2 * deadline, 0.5),
        Deadlines::Either(deadline, 10 * deadline, 0.02),
    ];
    let load = one_of(rng, &[1.2, 1.5, 2.0, 3.0, 5.0, 10.0]);
    let mut phases = vec![(load, SECONDS)];
    if rng.random_bool(0.25) {
        phases = [(1.2, 4), (load, 1)].repeat(SECONDS / 5);
    }
    let mut case = Case {
        seed,
        hosts: rng.random_range(1..=4),
        workers: Some(one_of(rng, &[2, 4, 4, 8])),
        abandoned: one_of(
            rng,
            &[
                Abandoned::IsFinished,
                Abandoned::IsSkipped,
                Abandoned::IsCancelled,
            ],
        ),
        round_trip,
        has_failing_host: rng.random_bool(0.15),
        clients: one_of(rng, &[1, 1, 3, 10]),
        max_conns: None,
        shares_sockets: rng.random_bool(0.5),
        work: one_of(rng, &work),
        borrows,
        deadlines: one_of(rng, &deadlines),
        long_job_every: rng.random_bool(0.25).then_some(1_000),
        phases,
    };
    if rng.random_bool(0.33) {
        case.max_conns = case.workers.take();
        case.clients = 1;
    }
    (one_of(rng, &[Contender::Call, Contender::GetConn]), case)
}
