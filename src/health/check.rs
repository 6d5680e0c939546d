//! The [`HealthCheck`] trait, and the checks that need no feature.

use std::error::Error;
use std::pin::Pin;

use crate::driver::NetDriver;
use crate::values::address::Address;
use crate::values::config::ConfigError;
use crate::values::discovery_error::BoxError;

/// Asks one host whether it is fit for requests.
///
/// A closure from an [`Address`] to a future is one:
///
/// ```
/// use banditpool::{Address, health::Health};
/// use tokio::{io::AsyncReadExt, net::TcpStream};
///
/// let health = Health::new(|address: Address| async move {
///     let mut greeting = [0; 3];
///     let mut stream = TcpStream::connect(address.as_str()).await?;
///     stream.read_exact(&mut greeting).await?;
///     match &greeting {
///         b"220" => Ok(()),
///         _ => Err(std::io::Error::other("the mail server is not ready")),
///     }
/// });
/// ```
pub trait HealthCheck: Send + Sync + 'static {
    /// Why a check failed. Its text is shown in logs and in `status()`, so it must hold
    /// no secret.
    type Error: Into<Box<dyn Error + Send + Sync>>;

    /// Checks the host at `address` once. A panic counts as a failure.
    ///
    /// It is cancelled at `check_timeout`, and when the host is removed or the service closes.
    fn check(&self, address: &Address) -> impl Future<Output = Result<(), Self::Error>> + Send;

    /// Lets `build()` refuse settings of the check's own. The default accepts them.
    ///
    /// # Errors
    /// When a setting makes no sense.
    fn validate(&self) -> Result<(), ConfigError> {
        Ok(())
    }
}

impl<F, Fut, E> HealthCheck for F
where
    F: Fn(Address) -> Fut + Send + Sync + 'static,
    Fut: Future<Output = Result<(), E>> + Send,
    E: Into<BoxError>,
{
    type Error = E;

    fn check(&self, address: &Address) -> impl Future<Output = Result<(), E>> + Send {
        self(address.clone())
    }
}

type Checking<'a> = Pin<Box<dyn Future<Output = Result<(), BoxError>> + Send + 'a>>;

/// [`HealthCheck`] in a form that can be boxed.
pub(crate) trait AnyCheck: Send + Sync {
    fn run<'a>(&'a self, address: &'a Address) -> Checking<'a>;
    fn validate_settings(&self) -> Result<(), ConfigError>;
}

impl<C: HealthCheck> AnyCheck for C {
    fn run<'a>(&'a self, address: &'a Address) -> Checking<'a> {
        Box::pin(async move { self.check(address).await.map_err(Into::into) })
    }

    fn validate_settings(&self) -> Result<(), ConfigError> {
        self.validate()
    }
}

/// Dials as a service would, so that one dead address of a name does not fail its host.
pub(super) fn driver_for(address: &Address) -> NetDriver {
    match address.path() {
        Some(_) => NetDriver::unix(),
        None => NetDriver::tcp(),
    }
}
