//! The forward proxy between real clients and nginx.

mod browser;
mod curl;
mod lost_address;
mod site;
