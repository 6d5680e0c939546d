//! The [`Resolver`] trait, for closures and channels too.

use std::error::Error;
use std::future::pending;
use std::pin::Pin;
use std::time::Duration;

use tokio::sync::watch;

use super::answer::Answer;
use crate::health::BoxError;
use crate::values::config::ConfigError;
use crate::values::discovery_error::{DiscoveryError, DiscoveryErrorKind};
use crate::values::host::ToHost;

/// A source of hosts.
///
/// A closure is one, if its future gives an [`Answer`] or a `Vec` of hosts. It suits a
/// source that must be polled:
///
/// ```
/// use banditpool::discovery::Discovery;
///
/// let discovery = Discovery::new(|| async {
///     let listing = tokio::fs::read_to_string("/etc/db-hosts").await?;
///     Ok::<Vec<String>, std::io::Error>(listing.lines().map(String::from).collect())
/// });
/// ```
///
/// So is the receiver of a watch channel. It suits a source that pushes its changes, as
/// the clients of Consul, etcd and Kubernetes can:
///
/// ```
/// use banditpool::discovery::Discovery;
///
/// let (sender, receiver) = tokio::sync::watch::channel(Vec::new());
/// let discovery = Discovery::new(receiver);
/// sender.send_replace(vec!["10.0.0.1:5432", "10.0.0.2:5432"]);
/// ```
pub trait Resolver: Send + 'static {
    /// Why a lookup failed. Its text is shown in logs and in `status()`, so it must hold
    /// no secret.
    type Error: Into<Box<dyn Error + Send + Sync>>;

    /// Lists all the hosts as they are now. A panic counts as a failure.
    ///
    /// It is cancelled after `timeout`, and when the service closes.
    fn resolve(
        &mut self,
        timeout: Duration,
    ) -> impl Future<Output = Result<Answer, Self::Error>> + Send;

    /// Waits until the hosts have changed, which brings the next lookup forward. The
    /// default waits for ever.
    ///
    /// It is cancelled whenever a lookup is due for another reason.
    fn changed(&mut self) -> impl Future<Output = ()> + Send {
        pending()
    }

    /// Lets `build()` refuse settings of the resolver's own. The default accepts them.
    ///
    /// # Errors
    /// When a setting makes no sense.
    fn validate(&self) -> Result<(), ConfigError> {
        Ok(())
    }
}

impl<F, Fut, A, E> Resolver for F
where
    F: FnMut() -> Fut + Send + 'static,
    Fut: Future<Output = Result<A, E>> + Send,
    A: Into<Answer>,
    E: Into<BoxError>,
{
    type Error = E;

    async fn resolve(&mut self, _: Duration) -> Result<Answer, E> {
        self().await.map(Into::into)
    }
}

/// An empty list at the start counts as no answer yet, for up to `lookup_timeout`. If the
/// sender is dropped, its last list stays, and `drain_errors` reports the loss.
impl<T: ToHost + Send + Sync + 'static> Resolver for watch::Receiver<Vec<T>> {
    type Error = std::convert::Infallible;

    async fn resolve(&mut self, _: Duration) -> Result<Answer, Self::Error> {
        let is_abandoned = self.has_changed().is_err();
        let hosts = self.borrow_and_update();
        let mut answer = Answer::new(hosts.iter());
        answer.is_placeholder = hosts.is_empty() && !hosts.has_changed() && !is_abandoned;
        if is_abandoned {
            let what = "the sender of the host list was dropped, so the list cannot change";
            let problem = DiscoveryError::new(DiscoveryErrorKind::Lookup, what);
            answer.problems.push(problem);
        }
        Ok(answer)
    }

    async fn changed(&mut self) {
        if watch::Receiver::changed(self).await.is_err() {
            pending().await
        }
        self.mark_changed();
    }
}

type Boxed<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

/// [`Resolver`] in a form that can be boxed.
pub(super) trait AnyResolver: Send {
    fn look_up(&mut self, timeout: Duration) -> Boxed<'_, Result<Answer, DiscoveryError>>;
    fn next_change(&mut self) -> Boxed<'_, ()>;
    fn validate_settings(&self) -> Result<(), ConfigError>;
}

impl<R: Resolver> AnyResolver for R {
    fn look_up(&mut self, timeout: Duration) -> Boxed<'_, Result<Answer, DiscoveryError>> {
        Box::pin(async move {
            match self.resolve(timeout).await {
                Ok(answer) => answer.explained(),
                Err(error) => Err(DiscoveryError::from_resolver(error.into())),
            }
        })
    }

    fn next_change(&mut self) -> Boxed<'_, ()> {
        Box::pin(async move { self.changed().await })
    }

    fn validate_settings(&self) -> Result<(), ConfigError> {
        self.validate()
    }
}
