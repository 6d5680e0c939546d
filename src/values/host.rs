//! An address with its priority and weight.

use std::net::SocketAddr;
use std::str::FromStr;

use crate::values::address::{Address, AddressError};
use crate::values::config::ConfigError;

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

/// Reads an [`Address`], which `priority=N` and `weight=N` may follow.
///
/// ```
/// use banditpool::Host;
///
/// let host: Host = "db9.example.com:5432 priority=1 weight=3".parse()?;
/// assert_eq!((host.address().port(), host.priority(), host.weight()), (Some(5432), 1, 3));
/// assert!("db9.example.com:5432 weight=1 weight=2".parse::<Host>().is_err());
/// # Ok::<(), banditpool::ConfigError>(())
/// ```
impl FromStr for Host {
    type Err = ConfigError;

    fn from_str(text: &str) -> Result<Self, ConfigError> {
        fn number<T: FromStr>(key: &'static str, most: u32, text: &str) -> Result<T, ConfigError> {
            let valid = format!("a whole number from 0 to {most}");
            (text.parse()).map_err(|_| ConfigError::setting(key, valid, text))
        }
        let (mut address, mut priority, mut weight) = (text.trim(), None, None);
        // From the end, since a socket's path may hold spaces.
        while let Some((before, value)) = address.rsplit_once('=')
            && let Some((before, key)) = before.trim_end().rsplit_once(char::is_whitespace)
            && !value.contains(['/', '@'])
        {
            match (&*key.to_ascii_lowercase(), value.trim()) {
                ("priority", value) if priority.is_none() => {
                    priority = Some(number("priority", u16::MAX.into(), value)?);
                }
                ("weight", value) if weight.is_none() => {
                    weight = Some(number("weight", u32::MAX, value)?);
                }
                _ => {
                    // A connection string is refused as such, and none of it is shown.
                    Self::new(before.split_whitespace().next().unwrap_or_default())?;
                    let valid = "priority=N or weight=N, once each";
                    return Err(ConfigError::setting("what follows an address", valid, key));
                }
            }
            address = before;
        }
        let host = Self::new(address)?;
        let host = priority.into_iter().fold(host, Self::with_priority);
        Ok(weight.into_iter().fold(host, Self::with_weight))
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
