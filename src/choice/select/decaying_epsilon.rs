//! Epsilon-greedy over response times. From the Go package go-hostpool.

use std::fmt;
use std::time::Duration;

use super::per_host::{PerHost, Stopwatch};
use super::{Candidate, Choice, HostId, Outcome, RoundRobin, Selecter, Verdict};
use crate::choice::record::{Average, BUCKETS};
use crate::support::clock::{Nanos, nanos};
use crate::support::sync::Mutex;
use crate::values::config::{ConfigError, at_least, within};

/// A host's value is multiplied by its success rate to this power, so that failing half
/// the time outweighs any gain in speed.
const RELIABILITY: i32 = 16;
/// Keeps the sum of weighted values finite.
const GREATEST_VALUE: f64 = 1e200;

/// Turns a host's mean response time into its value to [`DecayingEpsilon`].
pub struct Calculator(Curve);

enum Curve {
    Log,
    Polynomial(f64),
    Custom(Box<dyn Fn(Duration) -> f64 + Send + Sync>),
}

impl Calculator {
    /// `1 / time`: a host twice as fast gets twice the requests.
    pub fn linear() -> Self {
        Self::polynomial(1.0)
    }

    /// `1 / ln(1 + milliseconds)`: a milder preference for fast hosts.
    pub fn log() -> Self {
        Self(Curve::Log)
    }

    /// `1 / time ^ exponent`, with an exponent from 0 to 16.
    pub fn polynomial(exponent: f64) -> Self {
        Self(Curve::Polynomial(exponent))
    }

    /// Any function. A result that is NaN or negative counts as 0. It must not use the service.
    pub fn custom(value: impl Fn(Duration) -> f64 + Send + Sync + 'static) -> Self {
        Self(Curve::Custom(Box::new(value)))
    }

    fn value(&self, nanos: f64) -> f64 {
        let value = match &self.0 {
            Curve::Log => (nanos / 1e6).ln_1p().recip(),
            Curve::Polynomial(exponent) => (nanos / 1e6).powf(-exponent),
            Curve::Custom(value) => value(Duration::from_nanos(nanos as u64)),
        };
        if value > 0.0 {
            value.min(GREATEST_VALUE)
        } else {
            0.0
        }
    }
}

impl fmt::Debug for Calculator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Curve::Log => f.write_str("log"),
            Curve::Polynomial(exponent) => write!(f, "polynomial({exponent})"),
            Curve::Custom(_) => f.write_str("custom"),
        }
    }
}

/// Picks at random, in proportion to weight and to a value worked out from each host's
/// response time. A share `epsilon` of requests, which shrinks, goes round robin instead.
///
/// Failures lower a host's value steeply. A host with no recent reply has the mean value.
///
/// ```
/// use banditpool::select::{Calculator, DecayingEpsilon};
///
/// let selecter = DecayingEpsilon::new().calculator(Calculator::polynomial(2.0));
/// ```
#[derive(Debug)]
#[doc(alias = "hostpool")]
pub struct DecayingEpsilon {
    epsilon: f64,
    epsilon_decay: f64,
    min_epsilon: f64,
    decay_duration: Duration,
    calculator: Calculator,
    explorer: RoundRobin,
    state: Mutex<State>,
}

#[derive(Debug, Default)]
struct State {
    explorations: i32,
    hosts: PerHost<Timings>,
    stopwatch: Stopwatch,
}

#[derive(Debug, Default)]
struct Timings {
    latency: Average,
    success: Average,
    /// The calculator's value and the factor for failures, good until `memo_until`.
    memo: (Option<f64>, f64),
    memo_until: Nanos,
}

impl DecayingEpsilon {
    /// The strategy, with its defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// The share of requests that explore at first, from 0 to 1. The default is 0.3.
    #[must_use]
    pub fn epsilon(mut self, epsilon: f64) -> Self {
        self.epsilon = epsilon;
        self
    }

    /// What each exploration multiplies epsilon by, from 0 to 1. The default is 0.9.
    #[must_use]
    pub fn epsilon_decay(mut self, factor: f64) -> Self {
        self.epsilon_decay = factor;
        self
    }

    /// Where epsilon stops shrinking, from 0 to 1. The default is 0.01.
    #[must_use]
    pub fn min_epsilon(mut self, epsilon: f64) -> Self {
        self.min_epsilon = epsilon;
        self
    }

    /// How long a response time counts, with falling weight. The default is 5 minutes.
    #[must_use]
    pub fn decay_duration(mut self, duration: Duration) -> Self {
        self.decay_duration = duration;
        self
    }

    /// How response times become values. The default is [`Calculator::linear`].
    #[must_use]
    pub fn calculator(mut self, calculator: Calculator) -> Self {
        self.calculator = calculator;
        self
    }

    fn bucket(&self) -> Nanos {
        (nanos(self.decay_duration) / BUCKETS).max(1)
    }

    fn appraise(&self, timings: &mut Timings, now: Nanos) -> (Option<f64>, f64) {
        if now >= timings.memo_until {
            let bucket = self.bucket();
            let latency = timings.latency.value(now, bucket);
            let success = timings.success.value(now, bucket).unwrap_or(1.0);
            let value = latency.map(|latency| self.calculator.value(latency));
            timings.memo = (value, success.powi(RELIABILITY));
            timings.memo_until = now + bucket;
        }
        timings.memo
    }

    fn exploit(&self, choice: &mut Choice<'_>) -> Option<usize> {
        let state = &mut *self.state.lock();
        let now = choice.now;
        let epsilon = self.epsilon * self.epsilon_decay.powi(state.explorations);
        if choice.random() < epsilon.max(self.min_epsilon.min(self.epsilon)) {
            state.explorations = state.explorations.saturating_add(1);
            return None;
        }
        let mut appraise = |host| self.appraise(state.hosts.entry(host), now);
        let values = choice.hosts().filter_map(|host| appraise(host).0);
        let (sum, count) =
            values.fold((0.0, 0.0), |(sum, count), value| (sum + value, count + 1.0));
        let mean = if count > 0.0 {
            sum / count
        } else {
            return None;
        };
        choice.draw_by(|host| {
            let (value, reliability) = appraise(host);
            value.unwrap_or(mean) * reliability
        })
    }
}

impl Default for DecayingEpsilon {
    fn default() -> Self {
        Self {
            epsilon: 0.3,
            epsilon_decay: 0.9,
            min_epsilon: 0.01,
            decay_duration: Duration::from_secs(300),
            calculator: Calculator::linear(),
            explorer: RoundRobin::new(),
            state: Mutex::default(),
        }
    }
}

impl Selecter for DecayingEpsilon {
    fn select(&self, choice: &mut Choice<'_>) -> usize {
        self.exploit(choice)
            .unwrap_or_else(|| self.explorer.select(choice))
    }

    fn observe(&self, host: Candidate<'_>, outcome: &Outcome) {
        let state = &mut *self.state.lock();
        let (now, bucket) = (outcome.now, self.bucket());
        let timings = state.hosts.entry(host);
        let known = match outcome.verdict {
            Verdict::Abandoned => timings.latency.value(now, bucket),
            _ => None,
        };
        if let Some(latency) = state.stopwatch.read(outcome, known) {
            timings.latency.add(latency, now, bucket);
        }
        if matches!(outcome.verdict, Verdict::Success | Verdict::Failure) {
            let success = f64::from(outcome.verdict == Verdict::Success);
            timings.success.add(success, now, bucket);
        }
        timings.memo_until = 0;
    }

    fn forget(&self, host: HostId) {
        self.state.lock().hosts.forget(host);
        self.explorer.forget(host);
    }

    fn validate(&self) -> Result<(), ConfigError> {
        within("epsilon", self.epsilon, 0.0..=1.0)?;
        within("epsilon_decay", self.epsilon_decay, 0.0..=1.0)?;
        within("min_epsilon", self.min_epsilon, 0.0..=1.0)?;
        if let Curve::Polynomial(exponent) = self.calculator.0 {
            within("polynomial", exponent, 0.0..=16.0)?;
        }
        at_least(
            "decay_duration",
            self.decay_duration,
            Duration::from_millis(1),
        )
    }
}
