//! The forward proxy between real clients and nginx, and beside Caddy.

mod browser;
mod caddy;
mod curl;
mod lost_address;
mod site;
