//! The little that metrics need of every host, which is far cheaper to read than a status.

use crate::record::{HostId, HostState};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Glance {
    pub(crate) id: HostId,
    pub(crate) state: HostState,
    pub(crate) priority: u16,
}

#[derive(Debug, Default)]
pub(crate) struct Census {
    /// In the order added.
    pub(crate) hosts: Vec<Glance>,
    pub(crate) idle: usize,
    pub(crate) lent: usize,
    pub(crate) dialling: usize,
}
