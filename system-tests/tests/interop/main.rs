//! The client against grpcio, Node and nginx as they come, with tonic's channel as the control.

mod channel;
mod defaults;
mod grpcio;
mod messages;
mod published;
mod servers;
mod web;
