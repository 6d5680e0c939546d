//! What a simulation is made of: hosts, their troubles, and traffic. Times are in seconds.

use std::ops::Range;

use rand::rngs::StdRng;
use rand::{Rng, RngExt, SeedableRng};
use rand_distr::{Exp1, StandardNormal};

pub const MS: f64 = 1e-3;
pub const ALWAYS: Range<f64> = 0.0..f64::INFINITY;

#[derive(Clone, Debug)]
pub struct Scenario {
    pub name: &'static str,
    pub summary: &'static str,
    pub hosts: Vec<HostModel>,
    /// Independent clients; each request goes through a random one.
    pub clients: usize,
    /// Poisson arrivals a second, over all clients.
    pub rate: f64,
    /// From this time on, the rate is multiplied by this factor.
    pub surge: Option<(f64, f64)>,
    pub duration: f64,
    /// Requests that arrive before this are not counted.
    pub warm_up: f64,
    pub timeout: f64,
    pub dial: f64,
    /// How long a refusal or a rejection takes.
    pub refusal: f64,
    pub max_conns: usize,
    pub sizes: Sizes,
    /// The share of requests that are not short, and their kind, with its mean length.
    pub long: Option<(f64, Kind)>,
    /// From this time on, each client keeps one connection for good.
    pub listens_from: Option<f64>,
    /// Whether a caller that times out just drops its connection, and reports nothing.
    pub drops_on_timeout: bool,
}

/// A server with a FIFO queue.
#[derive(Clone, Debug)]
pub struct HostModel {
    pub mean: f64,
    /// Added to each reply.
    pub distance: f64,
    pub workers: usize,
    pub weight: u32,
    /// What callers think of its successful replies.
    pub score: f64,
    pub troubles: Vec<(Range<f64>, Trouble)>,
}

#[derive(Clone, Copy, Debug)]
pub enum Trouble {
    /// A share of requests take `factor` times as long.
    Slow { share: f64, factor: f64 },
    /// A share of requests fail at once, and the host is to blame.
    Refuses(f64),
    /// Every request is turned down at once as the caller's mistake.
    Rejects,
    /// No request is ever answered.
    Hangs,
    /// No work starts in the first `length` of every `period`.
    Pauses { length: f64, period: f64 },
    /// Work takes `factor` times as long at first. The excess falls by 1/e for each `requests`.
    Cold { factor: f64, requests: f64 },
}

/// Only short requests are counted, and only they time out. No client is told the kind.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Short,
    /// It takes a worker for this long, as a report does.
    Long(f64),
    /// After its short work, the caller keeps the connection this long, as in a transaction.
    Held(f64),
}

impl Kind {
    fn scaled(self, factor: f64) -> Self {
        match self {
            Self::Short => Self::Short,
            Self::Long(time) => Self::Long(time * factor),
            Self::Held(time) => Self::Held(time * factor),
        }
    }
}

/// Every contender gets the same requests.
#[derive(Clone, Copy, Debug)]
pub struct Request {
    pub arrived_at: f64,
    pub client: usize,
    pub kind: Kind,
    pub size: f64,
    /// From 0 to 1. Troubles that strike a share of requests strike the lowest.
    pub luck: f64,
}

/// How much work a request is, as a multiple of the mean.
#[derive(Clone, Copy, Debug)]
pub enum Sizes {
    LogNormal {
        sigma: f64,
    },
    /// A `share` of requests are `factor` times the rest; each kind has sigma 0.25.
    Bimodal {
        share: f64,
        factor: f64,
    },
}

impl Sizes {
    pub fn draw(self, rng: &mut impl Rng) -> f64 {
        let normal: f64 = rng.sample(StandardNormal);
        let log_normal = |sigma: f64| (sigma * normal - sigma * sigma / 2.0).exp();
        match self {
            Self::LogNormal { sigma } => log_normal(sigma),
            Self::Bimodal { share, factor } => {
                let kind = if rng.random_bool(share) { factor } else { 1.0 };
                log_normal(0.25) * kind / (1.0 + share * (factor - 1.0))
            }
        }
    }
}

impl Scenario {
    /// A minute of traffic from 4 clients to hosts with these means, in milliseconds.
    pub fn new(name: &'static str, summary: &'static str, means: &[f64], rate: f64) -> Self {
        let host = |&mean: &f64| HostModel {
            mean: mean * MS,
            distance: 0.0,
            workers: 4,
            weight: 1,
            score: 1.0,
            troubles: Vec::new(),
        };
        Self {
            name,
            summary,
            hosts: means.iter().map(host).collect(),
            clients: 4,
            rate,
            surge: None,
            duration: 60.0,
            warm_up: 5.0,
            timeout: 1.0,
            dial: MS,
            refusal: MS,
            max_conns: 64,
            sizes: Sizes::LogNormal { sigma: 0.5 },
            long: None,
            listens_from: None,
            drops_on_timeout: false,
        }
    }

    pub fn with(mut self, change: impl FnOnce(&mut Self)) -> Self {
        change(&mut self);
        self
    }

    pub fn trouble(mut self, hosts: Range<usize>, during: Range<f64>, trouble: Trouble) -> Self {
        for host in &mut self.hosts[hosts] {
            host.troubles.push((during.clone(), trouble));
        }
        self
    }

    /// The requests in order of arrival. They depend only on the scenario and the seed.
    pub fn requests(&self, seed: u64) -> impl Iterator<Item = Request> {
        let mut rng = StdRng::seed_from_u64(seed);
        let (mut now, mut listeners) = (0.0, 0);
        std::iter::from_fn(move || {
            let mut request = Request {
                arrived_at: now,
                size: self.sizes.draw(&mut rng),
                luck: rng.random(),
                client: rng.random_range(0..self.clients),
                kind: Kind::Short,
            };
            if let Some((_, kind)) = self.long.filter(|long| rng.random_bool(long.0)) {
                request.kind = kind.scaled(Sizes::LogNormal { sigma: 0.5 }.draw(&mut rng));
            }
            if listeners < self.clients && self.listens_from.is_some_and(|from| now >= from) {
                (request.client, request.kind) = (listeners, Kind::Held(self.duration));
                listeners += 1;
            }
            let surge = self.surge.filter(|surge| now >= surge.0);
            now += rng.sample::<f64, _>(Exp1) / (self.rate * surge.map_or(1.0, |surge| surge.1));
            (request.arrived_at < self.duration).then_some(request)
        })
    }

    /// When the caller of `request` gives up.
    pub fn deadline(&self, request: Request) -> f64 {
        match request.kind {
            Kind::Short => request.arrived_at + self.timeout,
            Kind::Long(_) | Kind::Held(_) => f64::INFINITY,
        }
    }

    /// The same requests, with every time multiplied by `factor`. No client is told.
    pub fn stretched(mut self, factor: f64) -> Self {
        self.rate /= factor;
        for time in [
            &mut self.duration,
            &mut self.warm_up,
            &mut self.timeout,
            &mut self.dial,
            &mut self.refusal,
        ] {
            *time *= factor;
        }
        self.surge = self.surge.map(|(from, by)| (from * factor, by));
        self.long = self.long.map(|(share, kind)| (share, kind.scaled(factor)));
        self.listens_from = self.listens_from.map(|from| from * factor);
        for host in &mut self.hosts {
            host.mean *= factor;
            host.distance *= factor;
            for (during, trouble) in &mut host.troubles {
                *during = during.start * factor..during.end * factor;
                if let Trouble::Pauses { length, period } = trouble {
                    (*length, *period) = (*length * factor, *period * factor);
                }
            }
        }
        self
    }
}
