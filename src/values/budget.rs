//! A limit on extra attempts, so that an outage causes no storm.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::support::clock::{Clock, Nanos, SECOND};
use crate::support::sync::{Mutex, MutexGuard, Striped};
use crate::values::config::{ConfigError, within};

/// Unspent allowance fades over this many seconds.
const MEMORY: f64 = 10.0;

/// Allows retries up to a share of recent requests, plus a few a second.
///
/// The default is 20% plus 10 a second. Allowance that is not spent fades over 10 seconds.
///
/// ```
/// use banditpool::RetryBudget;
///
/// let budget = RetryBudget::new(0.5, 0.0)?;
/// (0..3).for_each(|_| budget.deposit());
/// assert!(budget.try_withdraw());
/// assert!(!budget.try_withdraw());
/// # Ok::<(), banditpool::ConfigError>(())
/// ```
#[derive(Debug)]
pub struct RetryBudget {
    share: f64,
    per_second: f64,
    clock: Clock,
    deposits: Striped<AtomicU64>,
    account: Mutex<Account>,
}

#[derive(Debug)]
struct Account {
    balance: f64,
    deposits_seen: u64,
    settled_at: Nanos,
}

impl RetryBudget {
    /// Allows `share` retries for each request, and `per_second` more each second.
    ///
    /// # Errors
    /// Unless `share` is from 0 to 100 and `per_second` from 0 to 1,000,000.
    pub fn new(share: f64, per_second: f64) -> Result<Self, ConfigError> {
        within("a retry budget's share", share, 0.0..=100.0)?;
        within("a retry budget's per_second", per_second, 0.0..=1e6)?;
        Ok(Self::of(share, per_second))
    }

    pub(crate) fn of(share: f64, per_second: f64) -> Self {
        Self {
            share,
            per_second,
            clock: Clock::start(),
            deposits: Striped::default(),
            account: Mutex::new(Account {
                balance: per_second,
                deposits_seen: 0,
                settled_at: 0,
            }),
        }
    }

    /// Counts a first attempt.
    pub fn deposit(&self) {
        self.deposits.local().fetch_add(1, Relaxed);
    }

    /// Takes the allowance for one retry, if there is any.
    pub fn try_withdraw(&self) -> bool {
        let mut account = self.settle();
        let allowed = account.balance >= 1.0;
        account.balance -= f64::from(allowed);
        allowed
    }

    /// Gives up all the allowance earned so far.
    pub(crate) fn forfeit(&self) {
        self.settle().balance = 0.0;
    }

    fn settle(&self) -> MutexGuard<'_, Account> {
        let mut account = self.account.lock();
        let now = self.clock.now();
        let deposits: u64 = self.deposits.iter().map(|count| count.load(Relaxed)).sum();
        let seconds = now.saturating_sub(account.settled_at) as f64 / SECOND as f64;
        let earned = (deposits - account.deposits_seen) as f64 * self.share;
        let earned = earned + seconds * self.per_second;
        // Deposits carry no time, so that they stay cheap: take them as evenly spread.
        let age = seconds / MEMORY;
        let unfaded = if age > 0.0 {
            -(-age).exp_m1() / age
        } else {
            1.0
        };
        account.balance = account.balance * (-age).exp() + earned * unfaded;
        account.deposits_seen = deposits;
        account.settled_at = now;
        account
    }
}

impl Default for RetryBudget {
    fn default() -> Self {
        Self::of(0.2, 10.0)
    }
}
