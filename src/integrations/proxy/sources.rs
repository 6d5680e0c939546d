//! The local addresses to dial from, as the hosts of a [`Chooser`].

use std::net::{IpAddr, SocketAddr};

use http::request::Parts;

use super::policy::{KeyOf, Policy};
use crate::{Address, Chooser, ChooserBuilder, ConfigError, Fault, GetOptions, Pick, Score};

pub(super) struct Sources {
    pub(super) chooser: Chooser,
    all: Vec<(IpAddr, Address)>,
    key_of: Option<KeyOf>,
}

impl Sources {
    pub(super) fn new(
        chooser: ChooserBuilder,
        ips: &[IpAddr],
        policy: Policy,
    ) -> Result<Self, ConfigError> {
        let as_host = |&ip| (ip, Address::from(SocketAddr::new(ip, 0)));
        let all: Vec<_> = ips.iter().map(as_host).collect();
        let chooser = chooser
            .hosts(all.iter().map(|(_, address)| address))
            .selecter(policy.selecter)
            .build()?;
        Ok(Self {
            chooser,
            all,
            key_of: policy.key,
        })
    }

    /// What the policy needs to know of a request.
    pub(super) fn options(&self, request: &Parts, client: SocketAddr) -> GetOptions {
        match &self.key_of {
            Some(key_of) => GetOptions::new().key(key_of(request, client)),
            None => GetOptions::new(),
        }
    }

    /// The policy's choice among the addresses that `suits` accepts, if there are any.
    pub(super) fn pick(
        &self,
        options: &GetOptions,
        suits: impl Fn(IpAddr) -> bool,
    ) -> Option<Source> {
        let &(fallback, _) = self.all.iter().find(|(ip, _)| suits(*ip))?;
        let unsuitable = self.all.iter().filter(|(ip, _)| !suits(*ip));
        let options = unsuitable.fold(options.clone(), |options, (_, address)| {
            options.avoid(address.clone())
        });
        let picked = self.chooser.get_with(&options).ok().and_then(|pick| {
            let ip = pick.address().socket_addr()?.ip();
            let pick = Some(pick);
            Some(Source { ip, pick })
        });
        // When all that suit are ejected, trying one is still better than failing.
        picked.filter(|source| suits(source.ip)).or(Some(Source {
            ip: fallback,
            pick: None,
        }))
    }
}

/// One use of a source address. Dropped without a verdict it says nothing, not even how
/// long it was held, because that time may be the destination's doing.
pub(super) struct Source {
    pub(super) ip: IpAddr,
    pick: Option<Pick>,
}

impl Source {
    pub(super) fn worked(mut self) {
        self.mark(None, Score::UP);
    }

    pub(super) fn failed(mut self) {
        tracing::debug!(source = %self.ip, "a source address failed");
        self.mark(Some(Fault::Fatal), Score::DOWN);
    }

    fn mark(&mut self, fault: Option<Fault>, score: Score) {
        if let Some(pick) = self.pick.take() {
            pick.mark(fault, score);
        }
    }
}

impl Drop for Source {
    fn drop(&mut self) {
        self.mark(Some(Fault::Stale), Score::UP);
    }
}
