//! A login that is fetched for each dial.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;

use crate::values::address::Address;
use crate::values::discovery_error::BoxError;

type Fetching = Pin<Box<dyn Future<Output = Result<Credentials, BoxError>> + Send>>;

/// A driver's `credentials` callback.
pub(super) type Fetch = Arc<dyn Fn(Address) -> Fetching + Send + Sync>;

pub(super) fn boxed<F, E>(fetch: impl Fn(Address) -> F + Send + Sync + 'static) -> Fetch
where
    F: Future<Output = Result<Credentials, E>> + Send + 'static,
    E: Into<BoxError>,
{
    Arc::new(move |address| {
        let fetching = fetch(address);
        Box::pin(async { fetching.await.map_err(Into::into) })
    })
}

/// What a driver's `credentials` callback gives for one dial. `Debug` hides the password.
#[derive(Clone)]
pub struct Credentials {
    pub(super) user: Option<String>,
    pub(super) password: String,
}

impl Credentials {
    /// A password for the connection string's user.
    pub fn new(password: impl Into<String>) -> Self {
        Self {
            user: None,
            password: password.into(),
        }
    }

    /// Logs in as this user instead.
    #[must_use]
    pub fn user(mut self, user: impl Into<String>) -> Self {
        self.user = Some(user.into());
        self
    }
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credentials")
            .field("user", &self.user)
            .finish_non_exhaustive()
    }
}
