//! What an overload is made of.

use rand::RngExt;
use rand::rngs::StdRng;

/// What a server does with a request whose client has left.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Abandoned {
    IsFinished,
    /// It is dropped if it has not begun.
    IsSkipped,
    IsCancelled,
}

/// The time that one borrow works for, in milliseconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Work {
    Fixed(u64),
    Between(u64, u64),
    Exponential(u64),
}

impl Work {
    pub fn mean(self) -> f64 {
        match self {
            Self::Fixed(time) | Self::Exponential(time) => time as f64,
            Self::Between(least, most) => (least + most) as f64 / 2.0,
        }
    }

    pub fn draw(self, rng: &mut StdRng) -> u64 {
        match self {
            Self::Fixed(time) => time,
            Self::Between(least, most) => rng.random_range(least..=most),
            Self::Exponential(mean) => {
                let time = -(mean as f64) * (1.0 - rng.random::<f64>()).ln();
                time.round() as u64
            }
        }
    }
}

/// A request's deadline, in milliseconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Deadlines {
    Fixed(u64),
    Between(u64, u64),
    /// The second, with the chance given.
    Either(u64, u64, f64),
}

impl Deadlines {
    pub fn draw(self, rng: &mut StdRng) -> u64 {
        match self {
            Self::Fixed(time) => time,
            Self::Between(least, most) => rng.random_range(least..=most),
            Self::Either(_, second, chance) if rng.random_bool(chance) => second,
            Self::Either(first, ..) => first,
        }
    }
}

/// Times are in milliseconds.
#[derive(Clone, Debug, PartialEq)]
pub struct Case {
    pub seed: u64,
    pub hosts: usize,
    /// How many requests a host works on at once; `None` for any number.
    pub workers: Option<usize>,
    pub abandoned: Abandoned,
    pub round_trip: u64,
    /// A further host that fails every request.
    pub has_failing_host: bool,
    pub clients: usize,
    /// `None` for the default.
    pub max_conns: Option<usize>,
    pub shares_sockets: bool,
    pub work: Work,
    /// How many borrows a request makes, one after another.
    pub borrows: usize,
    pub deadlines: Deadlines,
    /// One request in so many holds its connection, with no work, until its deadline.
    pub long_job_every: Option<u32>,
    /// Each is a load, as a multiple of the capacity, and the seconds that it lasts.
    pub phases: Vec<(f64, usize)>,
}

impl Case {
    /// Eight connections in front of servers that could do more.
    pub fn small_pool(load: f64, seconds: usize) -> Self {
        Self {
            hosts: 2,
            workers: None,
            abandoned: Abandoned::IsCancelled,
            max_conns: Some(4),
            ..Self::small_servers(load, seconds)
        }
    }

    /// Default limits in front of three servers of four workers.
    pub fn small_servers(load: f64, seconds: usize) -> Self {
        Self {
            seed: 1,
            hosts: 3,
            workers: Some(4),
            abandoned: Abandoned::IsFinished,
            round_trip: 0,
            has_failing_host: false,
            clients: 1,
            max_conns: None,
            shares_sockets: false,
            work: Work::Between(10, 70),
            borrows: 1,
            deadlines: Deadlines::Fixed(700),
            long_job_every: None,
            phases: vec![(load, seconds)],
        }
    }

    /// The most connections that one client has to one host.
    pub fn conns(&self) -> usize {
        let default = if self.shares_sockets { 1_000 } else { 30 };
        self.max_conns.unwrap_or(default)
    }

    /// The requests a second that the workers and the connections allow.
    pub fn capacity(&self) -> f64 {
        let (work, round_trip) = (self.work.mean(), self.round_trip as f64);
        let of_conns = (self.clients * self.conns()) as f64 / (work + round_trip);
        let of_workers = self.workers.map_or(f64::MAX, |count| count as f64 / work);
        1_000.0 * of_conns.min(of_workers) * self.hosts as f64 / self.borrows as f64
    }
}
