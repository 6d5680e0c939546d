//! `call` and `call_with`: what runs, how often, and where, on the paused clock.

mod hedging;
#[path = "../kit/mod.rs"]
mod kit;
mod retries;

use banditpool::select::RoundRobin;
use banditpool::{Service, ServiceBuilder};

use kit::mock::{Act, Mock, MockConn, REFUSE};

/// A host named "dead" refuses dials, and one named "mute" never answers them.
fn in_turn(hosts: &[&str]) -> ServiceBuilder<Mock> {
    let mock = Mock::new();
    mock.on_dial("dead:1", REFUSE);
    mock.on_dial("mute:1", Act::Hang);
    Service::builder("calls", mock)
        .hosts(hosts.iter().map(|host| format!("{host}:1")))
        .selecter(RoundRobin::new())
        .seed(7)
}

/// The first letter of the connection's host.
fn letter(conn: &MockConn) -> char {
    conn.host().chars().next().unwrap()
}

/// The host of each connection that the driver was asked to close.
fn closed(service: &Service<Mock>) -> Vec<String> {
    let lives = service.driver().lives().into_iter();
    let closed = lives.filter(|life| life.saw_close);
    closed.map(|life| life.host).collect()
}
