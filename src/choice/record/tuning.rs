//! Every number that tunes the default strategy, with its reason.
//!
//! None assumes how long a request takes: each is a ratio, a count or a share of the decay
//! window, apart from the two that describe our own process. `simulations/sensitivity.sh`
//! halves and doubles each. It finds them by the form `tuning::NAME`, so always write that.

// Typical latency.

/// The evidence fades over this many turns, where a turn is the time in which an even spread
/// would give the host one request. It puts the estimate within about 7% at a usual spread.
pub(crate) const LATENCY_MEMORY: f32 = 32.0;
/// Evidence worth fewer replies than this gives way to one reply that is far from it.
pub(crate) const THIN_EVIDENCE: f32 = 2.0;
/// A reply is slow if it exceeds the typical latency by this many times that latency. Requests
/// of one kind seldom do, and a slowdown that is worth leaving a host for mostly does.
pub(crate) const SLOW_MARGIN: f32 = 2.0;
/// A reply within this share of the typical latency is no sign of a queue. One odd reply can leave
/// that latency off by as much.
pub(crate) const JITTER: f32 = 0.1;

// Rates and runs of slow or failed requests.

/// The uses that a rate remembers: enough to tell 1 request in 100 from none. A host is taken to
/// change about once in so many uses, so a run is believed when it is rarer than that.
pub(crate) const RATE_MEMORY: f32 = 1024.0;
/// The most that one slow or failed request multiplies a host's cost by. It is enough to leave a
/// paused host at once, and too little to send traffic to one that is far away.
pub(crate) const SINGLE_USE_ODDS: f32 = 16.0;
/// The standard errors that a rate's range reaches to each side. Two ranges must not overlap, so
/// about one pair of equal hosts in a hundred seems to differ.
pub(crate) const CONFIDENCE: f32 = 1.3;
/// A rate is set aside during a run of good uses that it would give less often than this.
pub(crate) const RECOVERY_CHANCE: f32 = 0.05;

// The cost.

/// What each request in flight adds, in units of the best host's time. It is low, as a host may
/// have many workers, and a request should not go far to avoid a queue that is not there.
pub(crate) const LOAD_PRICE: f32 = 0.27;
/// What each adds again beyond the load of the least busy good host. The sum is well above the
/// error of a time, so of like hosts the least busy wins.
pub(crate) const SURPLUS_PRICE: f32 = 0.55;
/// What the spread of a host's replies adds to its time. A request that joins a queue delays
/// others too, so a wait there counts about three times as much as the same time in transit.
pub(crate) const QUEUE_PRICE: f32 = 5.5;
/// How many times more the time of slow replies counts than its share of the mean. They are few,
/// and yet they make the 99th percentile.
pub(crate) const TAIL_PRICE: f32 = 6.0;
/// The same for replies that are slow because of our own requests in flight. It is higher, as the
/// request that takes a host's last worker also holds up all that come after it.
pub(crate) const BLOCKING_PRICE: f32 = 16.0;
/// What failing more than another host adds to the cost, as a multiple of it. It keeps traffic
/// off such a host until the others have queues, and no longer.
pub(crate) const FAILURE_PRICE: f32 = 2.4;
/// The lead in failures that costs half of that price. Less is weighed against speed.
pub(crate) const SLIGHT_LEAD: f32 = 0.03;
/// Of two idle hosts, the chances are as their speeds to this power: 6% slower gets half as much.
pub(crate) const SHARPNESS: f32 = 12.0;
/// So many rejections in a row are more likely the host's doing than the callers'.
pub(crate) const MANY_REJECTIONS: u32 = 16;

// A quiet client.

/// Its working set has this many places for each request in flight, and at least this many. With
/// more, it hears too seldom from each member; with fewer, one slow member matters too much.
pub(crate) const PLACES_PER_REQUEST: f32 = 4.0;
/// How many times its time an outsider costs. One lucky reply, long ago, must not make it win.
pub(crate) const OUTSIDER_PRICE: f32 = 2.5;
/// Costs that differ by this factor differ by more than chance, and are worth an explanation.
pub(crate) const NOTABLY_WORSE: f32 = 1.5;
/// A member that is worse by this factor does not wait for its turn to leave.
pub(crate) const FAR_WORSE: f32 = 2.5;
/// How far one reply moves a host's recent latency.
pub(crate) const RECENT_SHARE: f32 = 0.3;
/// The client's requests over which the recent latency returns to the typical one.
pub(crate) const RECENT_MEMORY: f32 = 64.0;
/// The host that won the last pick has its cost divided by 1 plus this many times the scatter. More
/// would share a small fleet's requests less evenly.
pub(crate) const STAY_BONUS: f32 = 1.25;
/// A host's cost is divided by its relative weight, to this power times the scatter. It gives like
/// hosts about the shares of their weights.
pub(crate) const WEIGHT_POWER: f32 = 0.75;
/// The same where a pick's hosts were drawn by weight, which has done part of that already.
pub(crate) const DRAWN_WEIGHT_POWER: f32 = 0.375;
/// A further connection to a host must cut the cost to this share of that of any ready host.
pub(crate) const DIAL_GAIN: f32 = 0.8;

// Tries of hosts that lose.

/// One pick in this many may be a try. Few are, so tries stay out of the 99th percentile. It is
/// prime, so that a caller who takes turns in a steady pattern cannot miss them all.
pub(crate) const TRY_EVERY: u64 = 31;
/// The share of the decay window after which a host is owed a try, if its last use was bad or it
/// does more than slight harm. The wait doubles up to half the window, so an outage of a third of
/// the window costs two tries.
pub(crate) const FIRST_TRY_WAIT: f32 = 0.125;
/// Every wait is longer by this many requests' time. Any other host first waits only that long.
pub(crate) const TRY_WAIT_LATENCIES: f32 = 128.0;

// Warming a host that has restarted.

/// The share of the decay window that it is given to get faster,
pub(crate) const WARM_UP_PATIENCE: f32 = 0.25;
/// and by how much, which is twice the error of a typical latency.
pub(crate) const WARM_UP_PROGRESS: f32 = 0.13;

// Our own process, in nanoseconds.

/// Added to every latency. Differences below it come from our scheduler, not from the hosts.
pub(crate) const RESOLUTION: f32 = 5_000.0;
/// How long a thread may act on what it last saw, in place of touching memory that other cores
/// use. It matters only at tens of thousands of requests a second.
pub(crate) const REUSE_TIME: u64 = 20_000;
