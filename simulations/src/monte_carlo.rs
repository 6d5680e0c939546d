//! pooly's study: three hosts that please their callers with different probabilities.

use std::convert::Infallible;
use std::time::Duration;

use banditpool::select::{Adaptive, EpsilonGreedy, SoftMax};
use banditpool::{Address, Driver, Score, Selecter, Service};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::timeline::in_virtual_time;

pub const ARMS: [f64; 3] = [0.1, 0.1, 0.9];
const BEST: usize = 2;
pub const TRIALS: usize = 250;
pub const PARAMETERS: [f64; 3] = [0.1, 0.5, 0.9];
const STEP: Duration = Duration::from_millis(1);

#[derive(Clone, Copy, Debug)]
pub enum Player {
    EpsilonGreedy(f64),
    SoftMax(f64),
    Adaptive,
}

impl Player {
    pub fn label(self) -> String {
        match self {
            Self::EpsilonGreedy(epsilon) => format!("epsilon {epsilon}"),
            Self::SoftMax(temperature) => format!("temperature {temperature}"),
            Self::Adaptive => "adaptive".into(),
        }
    }

    /// The share of picks that the best arm gets once the scores are known exactly.
    pub fn limit(self) -> Option<f64> {
        match self {
            Self::EpsilonGreedy(epsilon) => Some(1.0 - epsilon + epsilon / ARMS.len() as f64),
            Self::SoftMax(temperature) => {
                let appeals = ARMS.map(|arm| (arm / temperature).exp());
                Some(appeals[BEST] / appeals.iter().sum::<f64>())
            }
            Self::Adaptive => None,
        }
    }

    fn selecter(self) -> Box<dyn Selecter> {
        match self {
            Self::EpsilonGreedy(epsilon) => Box::new(EpsilonGreedy::new(epsilon)),
            Self::SoftMax(temperature) => Box::new(SoftMax::new(temperature)),
            Self::Adaptive => Box::new(Adaptive::new()),
        }
    }
}

/// A mean over runs, with the half-width of its 95% confidence interval.
#[derive(Clone, Copy, Debug)]
pub struct Point {
    pub mean: f64,
    pub margin: f64,
}

impl Point {
    fn of(values: impl ExactSizeIterator<Item = f64> + Clone) -> Self {
        let count = values.len() as f64;
        let mean = values.clone().sum::<f64>() / count;
        let variance = values.map(|value| (value - mean).powi(2)).sum::<f64>() / (count - 1.0);
        let margin = 1.96 * (variance / count).sqrt();
        Self { mean, margin }
    }
}

/// One point for each trial.
pub struct Study {
    pub player: Player,
    /// The mean of the scores given so far.
    pub average_score: Vec<Point>,
    pub best_share: Vec<Point>,
    /// The score expected so far from always picking the best arm, less that from the picks.
    pub regret: Vec<Point>,
    /// The best arm's share of the last fifth of the trials.
    pub final_share: Point,
}

#[derive(Clone, Copy)]
struct Trial {
    average_score: f64,
    is_best: f64,
    regret: f64,
}

struct Arms;

impl Driver for Arms {
    type Conn = usize;
    type Error = Infallible;

    async fn dial(&self, address: &Address) -> Result<usize, Infallible> {
        Ok(usize::from(address.port().expect("arms have ports")) - 1)
    }
}

async fn play(player: Player, seed: u64) -> Vec<Trial> {
    let service = Service::builder("arms", Arms)
        .hosts((1..=ARMS.len()).map(|port| format!("arm:{port}")))
        .selecter(player.selecter())
        .memoize_score_duration(STEP)
        .seed(seed)
        .build()
        .expect("valid settings");
    let mut rng = StdRng::seed_from_u64(seed);
    let (mut trials, mut total, mut regret) = (Vec::new(), 0.0, 0.0);
    for count in 1..=TRIALS {
        tokio::time::sleep(STEP).await;
        let conn = service.get_conn().await.expect("arms can be dialled");
        let arm = *conn;
        let score = if rng.random_bool(ARMS[arm]) {
            Score::UP
        } else {
            Score::DOWN
        };
        conn.release(None, score);
        total += score.value();
        regret += ARMS[BEST] - ARMS[arm];
        trials.push(Trial {
            average_score: total / count as f64,
            is_best: f64::from(arm == BEST),
            regret,
        });
    }
    trials
}

pub fn study(player: Player, runs: u64) -> Study {
    let runs: Vec<_> = (0..runs)
        .map(|seed| in_virtual_time(play(player, seed)))
        .collect();
    let curve = |of: fn(&Trial) -> f64| {
        let point = |trial| Point::of(runs.iter().map(|run: &Vec<Trial>| of(&run[trial])));
        (0..TRIALS).map(point).collect()
    };
    let final_share = |run: &Vec<Trial>| {
        let last = &run[TRIALS - TRIALS / 5..];
        last.iter().map(|trial| trial.is_best).sum::<f64>() / last.len() as f64
    };
    Study {
        player,
        average_score: curve(|trial| trial.average_score),
        best_share: curve(|trial| trial.is_best),
        regret: curve(|trial| trial.regret),
        final_share: Point::of(runs.iter().map(final_share)),
    }
}
