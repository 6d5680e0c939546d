//! What a driver remembers of its servers from one connection to the next.

use std::collections::HashMap;
use std::ops::Deref;
use std::sync::Arc;

use crate::values::address::Address;

/// The most servers remembered. Discovery may bring new addresses without end.
const MOST_SERVERS: usize = 4096;

/// State that a clone starts afresh, since a clone of a driver may serve another cluster.
#[derive(Default)]
pub(crate) struct PerDriver<T>(Arc<T>);

impl<T> PerDriver<T> {
    /// A handle on the same state.
    pub(crate) fn share(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T: Default> Clone for PerDriver<T> {
    fn clone(&self) -> Self {
        Self::default()
    }
}

impl<T> Deref for PerDriver<T> {
    type Target = Arc<T>;

    fn deref(&self) -> &Arc<T> {
        &self.0
    }
}

/// The entry for `peer`. A full map starts again; all that it held can be learnt again.
pub(crate) fn entry<'a, T: Default>(map: &'a mut HashMap<Address, T>, peer: &Address) -> &'a mut T {
    if map.len() >= MOST_SERVERS && !map.contains_key(peer) {
        map.clear();
    }
    map.entry(peer.clone()).or_default()
}
