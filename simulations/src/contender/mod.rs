//! The balancers that the scenarios compare.

mod envoy;
mod finagle;
mod limit;
mod ours;
mod plain_pool;
mod proxy;
mod qorb;
mod tower;

use std::sync::Arc;

use async_trait::async_trait;
use banditpool::select::{
    Adaptive, ConsistentHash, DecayingEpsilon, EpsilonGreedy, First, LeastInFlight, LowestLatency,
    PeakEwma, Random, RoundRobin, SoftMax, Sticky, UntilFailure,
};

pub use self::proxy::Proxy;
use crate::world::{Reply, Request, World};

/// One of a scenario's independent clients.
#[async_trait]
pub trait Client: Send + Sync {
    async fn send(self: Arc<Self>, request: Request) -> Reply;
}

#[derive(Clone, Copy)]
pub struct Contender {
    pub name: &'static str,
    /// Makes a client from its seed.
    pub connect: fn(Arc<World>, u64) -> Arc<dyn Client>,
}

macro_rules! strategy {
    ($name:literal, $selecter:expr) => {
        Contender {
            name: $name,
            connect: |world, seed| {
                ours::connect(world, seed, |builder| builder.selecter($selecter))
            },
        }
    };
}

pub const ADAPTIVE: Contender = strategy!("adaptive", Adaptive::new());
pub const ROUND_ROBIN: Contender = strategy!("round-robin", RoundRobin::new());

pub const LEAST_IN_FLIGHT: Contender = strategy!("least-in-flight", LeastInFlight::new());

/// The simpler strategies that the default should never be far behind.
pub const RIVALS: [Contender; 3] = [ROUND_ROBIN, LEAST_IN_FLIGHT, PEERS[0]];

pub const LIMIT: Contender = Contender {
    name: "limit",
    connect: limit::connect,
};

pub const PROXY: Contender = Contender {
    name: "proxy",
    connect: proxy::connect,
};

pub const HEDGED: Contender = Contender {
    name: "adaptive-hedged",
    connect: ours::connect_hedged,
};

/// The default strategy, with each client keeping to 20 hosts.
pub const SUBSET: Contender = Contender {
    name: "subset-20",
    connect: |world, seed| {
        ours::connect(world, seed, |builder| {
            builder.subset(20, seed.to_le_bytes())
        })
    },
};

/// The real tower and qorb crates, and models of Envoy's and Finagle's documented rules.
pub const PEERS: [Contender; 4] = [
    Contender {
        name: "tower",
        connect: tower::connect,
    },
    Contender {
        name: "qorb",
        connect: qorb::connect,
    },
    Contender {
        name: "envoy-model",
        connect: envoy::connect,
    },
    Contender {
        name: "finagle-model",
        connect: finagle::connect,
    },
];

/// Our strategies other than [`ADAPTIVE`] and [`ROUND_ROBIN`].
pub const OTHER_STRATEGIES: [Contender; 11] = [
    strategy!("random", Random::new()),
    LEAST_IN_FLIGHT,
    strategy!("peak-ewma", PeakEwma::new()),
    strategy!("epsilon-greedy", EpsilonGreedy::new(0.1)),
    strategy!("soft-max", SoftMax::new(0.1)),
    strategy!("decaying-epsilon", DecayingEpsilon::new()),
    strategy!("consistent-hash", ConsistentHash::new().load_bound(1.25)),
    strategy!("first", First::new()),
    strategy!("until-failure", UntilFailure::new()),
    strategy!("lowest-latency", LowestLatency::new()),
    strategy!("sticky", Sticky::new()),
];

pub fn all() -> Vec<Contender> {
    [
        &[ADAPTIVE, HEDGED, LIMIT, PROXY, ROUND_ROBIN][..],
        &PEERS,
        &OTHER_STRATEGIES,
    ]
    .concat()
}
