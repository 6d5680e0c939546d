//! Small types that the public API is made of.

pub(crate) mod address;
pub(crate) mod budget;
pub(crate) mod config;
pub(crate) mod discovery_error;
pub(crate) mod event;
pub(crate) mod fault;
pub(crate) mod health_status;
pub(crate) mod host;
pub(crate) mod host_role;
pub(crate) mod options;
pub(crate) mod position;
pub(crate) mod score;
