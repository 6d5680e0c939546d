//! The hosts' workers, queues and troubles. Nothing here waits: a queue is FIFO, so the time
//! of a reply is known when its request arrives.

use crate::scenario::{HostModel, Kind, Request, Scenario, Trouble};

/// [`Servers::best`] would wait this many times a host's mean to avoid a certain refusal.
const REFUSAL_PRICE: f64 = 10.0;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reply {
    Served { score: f64 },
    Refused,
    Rejected,
    TimedOut,
}

impl Reply {
    pub fn is_hosts_fault(self) -> bool {
        matches!(self, Self::Refused | Self::TimedOut)
    }
}

pub struct Servers {
    hosts: Vec<Server>,
    refusal: f64,
    /// A time after the run, when a hung host answers.
    never: f64,
}

struct Server {
    model: HostModel,
    /// When each worker is next free.
    free_at: Vec<f64>,
    served_cold: f64,
}

impl Servers {
    pub fn new(scenario: &Scenario) -> Self {
        let server = |model: &HostModel| Server {
            model: model.clone(),
            free_at: vec![0.0; model.workers],
            served_cold: 0.0,
        };
        Self {
            hosts: scenario.hosts.iter().map(server).collect(),
            refusal: scenario.refusal,
            never: 2.0 * (scenario.duration + scenario.timeout),
        }
    }

    /// Queues `request` at `host`, and returns when its caller is done with it, and the reply.
    pub fn send(&mut self, host: usize, request: Request, now: f64) -> (f64, Reply) {
        let server = &mut self.hosts[host];
        let refused_at = now + self.refusal + server.model.distance;
        for (_, trouble) in troubles_at(&server.model, now) {
            match trouble {
                Trouble::Refuses(share) if request.luck < share => {
                    return (refused_at, Reply::Refused);
                }
                Trouble::Rejects => return (refused_at, Reply::Rejected),
                Trouble::Hangs => return (self.never, Reply::TimedOut),
                _ => {}
            }
        }
        let (work, hold) = match request.kind {
            Kind::Short => (server.model.mean * request.size, 0.0),
            Kind::Long(work) => (work, 0.0),
            Kind::Held(hold) => (server.model.mean * request.size, hold),
        };
        let (worker, start) = server.next_start(now);
        let slowness = server.slowness(start, |share| f64::from(request.luck < share));
        let end = start + work * slowness * server.warm_up(start);
        server.free_at[worker] = end;
        let score = server.model.score;
        (end + server.model.distance + hold, Reply::Served { score })
    }

    /// The host that should answer a request of mean size first, seeing every queue and fault.
    /// Of equals, it is the one with the most free workers. It does not shun a cold cache,
    /// which only traffic can mend.
    pub fn best(&self, now: f64) -> usize {
        let cost = |server: &Server| {
            let model = &server.model;
            let (_, start) = server.next_start(now);
            let risk = troubles_at(model, now).map(|(_, trouble)| match trouble {
                Trouble::Refuses(share) => share / (1.0 - share),
                Trouble::Rejects | Trouble::Hangs => f64::INFINITY,
                _ => 0.0,
            });
            let means = server.slowness(start, |share| share) + REFUSAL_PRICE * risk.sum::<f64>();
            let busy = server.free_at.iter().filter(|&&at| at > now).count();
            (
                start + model.distance + model.mean * means,
                busy as f64 / model.workers as f64,
            )
        };
        let costs = self.hosts.iter().map(cost).enumerate();
        let best = costs.min_by(|(_, a), (_, b)| a.0.total_cmp(&b.0).then(a.1.total_cmp(&b.1)));
        best.map_or(0, |(host, _)| host)
    }
}

impl Server {
    /// The worker that takes the next request, and when it starts on it.
    fn next_start(&self, now: f64) -> (usize, f64) {
        let workers = self.free_at.iter().enumerate();
        let (worker, free_at) = workers
            .min_by(|a, b| a.1.total_cmp(b.1))
            .expect("a host has workers");
        let mut start = free_at.max(now);
        for (since, trouble) in troubles_at(&self.model, start) {
            if let Trouble::Pauses { length, period } = trouble {
                start += (length - (start - since) % period).max(0.0);
            }
        }
        (worker, start)
    }

    /// How many times longer a request takes for a cold cache, which it then warms.
    fn warm_up(&mut self, at: f64) -> f64 {
        for (_, trouble) in troubles_at(&self.model, at) {
            if let Trouble::Cold { factor, requests } = trouble {
                self.served_cold += 1.0;
                return 1.0 + (factor - 1.0) * (-self.served_cold / requests).exp();
            }
        }
        1.0
    }

    /// How many times longer work takes. `struck` says how far a trouble that strikes a share
    /// of requests applies.
    fn slowness(&self, at: f64, struck: impl Fn(f64) -> f64) -> f64 {
        let factors = troubles_at(&self.model, at).map(|(_, trouble)| match trouble {
            Trouble::Slow { share, factor } => 1.0 + (factor - 1.0) * struck(share),
            _ => 1.0,
        });
        factors.product()
    }
}

/// The troubles under way, each with the time that it began.
fn troubles_at(model: &HostModel, at: f64) -> impl Iterator<Item = (f64, Trouble)> {
    let active = model
        .troubles
        .iter()
        .filter(move |(during, _)| during.contains(&at));
    active.map(|(during, trouble)| (during.start, *trouble))
}
