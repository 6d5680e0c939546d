//! An address with its priority and weight.

use std::net::SocketAddr;

use crate::address::{Address, AddressError};

/// An [`Address`] with a priority and a weight, which mean what they do in an SRV record.
///
/// ```
/// use banditpool::Host;
///
/// let large = Host::new("db1.example.com:5432")?.with_weight(3);
/// let backup = Host::new("db9.example.com:5432")?.with_priority(1);
/// assert!(large.priority() < backup.priority());
/// # Ok::<(), banditpool::AddressError>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Host {
    address: Address,
    priority: u16,
    weight: u32,
    origin: Origin,
}

/// How a host came to be listed, which says who may remove it and where its tier lies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Origin {
    /// By the user. Discovery leaves it alone.
    Given,
    Listed,
    /// Listed, and ahead of every priority.
    Preferred,
    /// Behind every priority.
    Fallback,
}

impl Origin {
    pub(crate) const ALL: [Self; 4] = [Self::Given, Self::Listed, Self::Preferred, Self::Fallback];

    pub(crate) fn is_discovered(self) -> bool {
        self != Self::Given
    }
}

impl Host {
    /// A host of priority 0 and weight 1.
    ///
    /// # Errors
    /// When `address` is text that is not an [`Address`].
    pub fn new(address: impl ToHost) -> Result<Self, AddressError> {
        address.to_host()
    }

    /// Sets the tier. Hosts with a higher number are backups for those with a lower one.
    #[must_use]
    pub fn with_priority(mut self, priority: u16) -> Self {
        self.priority = priority;
        self
    }

    /// Sets the host's capacity, relative to the others of its tier.
    /// Weight 0 counts as a hundredth of weight 1.
    #[must_use]
    pub fn with_weight(mut self, weight: u32) -> Self {
        self.weight = weight;
        self
    }

    /// Where the host is.
    pub fn address(&self) -> &Address {
        &self.address
    }

    /// The host's tier; the lowest is used first.
    pub fn priority(&self) -> u16 {
        self.priority
    }

    /// The host's capacity, relative to the others of its tier.
    pub fn weight(&self) -> u32 {
        self.weight
    }

    pub(crate) fn with_origin(mut self, origin: Origin) -> Self {
        self.origin = origin;
        self
    }

    pub(crate) fn origin(&self) -> Origin {
        self.origin
    }
}

impl From<Address> for Host {
    fn from(address: Address) -> Self {
        Self {
            address,
            priority: 0,
            weight: 1,
            origin: Origin::Given,
        }
    }
}

/// Anything that names a host: text, a socket address, an [`Address`] or a [`Host`].
pub trait ToHost {
    /// The host that this names.
    ///
    /// # Errors
    /// When it is text that is not an [`Address`].
    fn to_host(&self) -> Result<Host, AddressError>;
}

impl ToHost for Host {
    fn to_host(&self) -> Result<Host, AddressError> {
        Ok(self.clone())
    }
}

impl ToHost for Address {
    fn to_host(&self) -> Result<Host, AddressError> {
        Ok(self.clone().into())
    }
}

impl ToHost for SocketAddr {
    fn to_host(&self) -> Result<Host, AddressError> {
        Ok(Address::from(*self).into())
    }
}

impl ToHost for str {
    fn to_host(&self) -> Result<Host, AddressError> {
        self.parse::<Address>().map(Host::from)
    }
}

impl ToHost for String {
    fn to_host(&self) -> Result<Host, AddressError> {
        self.as_str().to_host()
    }
}

impl<T: ToHost + ?Sized> ToHost for &T {
    fn to_host(&self) -> Result<Host, AddressError> {
        (**self).to_host()
    }
}
