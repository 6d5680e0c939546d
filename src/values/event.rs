//! Changes to a service's hosts, for those who subscribe.

use std::fmt;
use std::sync::OnceLock;

use tokio::sync::broadcast;

use crate::support::sync::Mutex;
use crate::values::address::Address;

const BACKLOG: usize = 1024;
/// Log filters name it, so it does not follow the module's path.
const LOG_TARGET: &str = "banditpool::event";

/// Something that happened to a host.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Event {
    /// The host.
    pub address: Address,
    /// What happened.
    pub kind: EventKind,
    /// Why, for people to read.
    pub reason: Option<String>,
}

/// What happened to a host.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum EventKind {
    /// It joined the service.
    Added,
    /// It left the service.
    Removed,
    /// It failed its health checks, or cannot be dialled.
    Down,
    /// It is down no longer, or has taken the role that the service wants.
    Up,
    /// It was taken out of rotation after failed requests.
    Ejected,
    /// It passed its trial after an ejection, or was forgiven.
    Restored,
    /// It calls itself a primary, but another server of its cluster is the one in use. It gets no
    /// writes from this service, but it may from other clients.
    SecondPrimary,
    /// It has begun to fail, stall or answer slowly, while other hosts do not. It is still in
    /// rotation, but a selecter that learns gives it little traffic.
    Ailing,
    /// It is ailing no longer.
    Recovered,
    /// It answers, but has [another role](crate::HostState::OtherRole) than the service wants.
    OtherRole,
    /// It was [drained](crate::Service::drain).
    Drained,
    /// It was brought back after that.
    Undrained,
}

impl fmt::Display for EventKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Added => "added",
            Self::Removed => "removed",
            Self::Down => "down",
            Self::Up => "up",
            Self::Ejected => "ejected",
            Self::Restored => "restored",
            Self::SecondPrimary => "is a second primary",
            Self::Ailing => "ailing",
            Self::Recovered => "recovered",
            Self::OtherRole => "in another role",
            Self::Drained => "drained",
            Self::Undrained => "undrained",
        })
    }
}

/// A subscription to a service's events. It holds the latest 1,024 that are unread.
///
/// ```
/// use banditpool::{Chooser, EventKind};
///
/// let chooser = Chooser::builder("db").build()?;
/// let mut events = chooser.subscribe();
/// chooser.add("10.0.0.1:5432")?;
/// assert_eq!(events.try_next().map(|event| event.kind), Some(EventKind::Added));
/// # Ok::<(), banditpool::ConfigError>(())
/// ```
#[derive(Debug)]
pub struct Events {
    receiver: broadcast::Receiver<Event>,
    missed: u64,
}

impl Events {
    /// The next event, or `None` once the service has closed or gone. Cancelling loses no event.
    pub async fn next(&mut self) -> Option<Event> {
        loop {
            match self.receiver.recv().await {
                Ok(event) => return Some(event),
                Err(broadcast::error::RecvError::Lagged(missed)) => self.missed += missed,
                Err(broadcast::error::RecvError::Closed) => return None,
            }
        }
    }

    /// The next event, if one is waiting. It needs no runtime, so it suits a
    /// [`Chooser`](crate::Chooser) in code that is not async.
    pub fn try_next(&mut self) -> Option<Event> {
        loop {
            match self.receiver.try_recv() {
                Ok(event) => return Some(event),
                Err(broadcast::error::TryRecvError::Lagged(missed)) => self.missed += missed,
                Err(_) => return None,
            }
        }
    }

    /// How many events were dropped because they were not read in time.
    pub fn missed(&self) -> u64 {
        self.missed
    }
}

/// Sends events to the log and to subscribers. Until there is one, it holds no buffer.
#[derive(Default)]
pub(crate) struct EventSender(OnceLock<Mutex<Option<broadcast::Sender<Event>>>>);

impl EventSender {
    pub(crate) fn subscribe(&self) -> Events {
        let sender = self
            .0
            .get_or_init(|| Mutex::new(Some(broadcast::Sender::new(BACKLOG))));
        let receiver = sender.lock().as_ref().map(broadcast::Sender::subscribe);
        Events {
            receiver: receiver.unwrap_or_else(|| broadcast::channel(1).1),
            missed: 0,
        }
    }

    pub(crate) fn announce(&self, service: &str, event: Event) {
        let (host, reason) = (event.address.as_str(), event.reason.as_deref());
        match event.kind {
            kind @ (EventKind::Down | EventKind::Ejected | EventKind::Ailing) => {
                tracing::warn!(target: LOG_TARGET, service, host, reason, "host {kind}");
            }
            kind @ EventKind::SecondPrimary => {
                tracing::error!(target: LOG_TARGET, service, host, reason, "host {kind}");
            }
            kind => tracing::info!(target: LOG_TARGET, service, host, reason, "host {kind}"),
        }
        if let Some(sender) = self.0.get().and_then(|sender| sender.lock().clone()) {
            // An error means that nobody is subscribed now.
            let _ = sender.send(event);
        }
    }

    pub(crate) fn close(&self) {
        self.0.get_or_init(Mutex::default).lock().take();
    }
}
