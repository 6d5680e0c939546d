//! The task that keeps one Sentinel's report up to date.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, ProtocolVersion, RedisResult, Value};
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, timeout};

use super::view::{NoReport, Report, View};
use crate::integrations::redis::connect::Connector;
use crate::integrations::task::SocketTask;
use crate::integrations::url;
use crate::values::address::Address;

/// How often a Sentinel is asked when nothing prompts it, since events can be missed.
const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// The same for one that sends no events. A Sentinel takes a step of a failover every 50 to 100 ms,
/// and two of them pass before it promotes a replica.
const POLL_INTERVAL_WITHOUT_EVENTS: Duration = Duration::from_millis(40);
/// The least pause between two questions, however many events and dials there are.
const LEAST_PAUSE: Duration = Duration::from_millis(10);
/// How long a Sentinel may take to connect and answer.
const ASK_TIMEOUT: Duration = Duration::from_secs(2);

type Fields = HashMap<String, String>;

struct Link {
    conn: MultiplexedConnection,
    task: SocketTask,
    /// Why it carries no events, if it does not.
    deafness: Option<String>,
}

pub(super) struct Watcher {
    pub(super) address: Address,
    pub(super) primary_name: String,
    pub(super) connector: Connector,
    pub(super) view: watch::Sender<View>,
    pub(super) lookups: watch::Receiver<u64>,
}

impl Watcher {
    pub(super) async fn run(mut self) {
        let events = Arc::new(Notify::new());
        let mut link: Option<Link> = None;
        let mut has_warned = false;
        loop {
            let lookup = *self.lookups.borrow_and_update();
            let report = match timeout(ASK_TIMEOUT, self.ask(&mut link, &events)).await {
                Ok(Ok(report)) => report.ok_or(NoReport::UnknownName),
                Ok(Err(error)) => Err(NoReport::Failed(error)),
                Err(_) => Err(NoReport::Silent),
            };
            let take = |view: &mut View| view.take(&self.address, lookup, report, Instant::now());
            self.view.send_modify(take);
            let mut interval = POLL_INTERVAL;
            if let Some(reason) = link.as_ref().and_then(|link| link.deafness.as_deref()) {
                interval = POLL_INTERVAL_WITHOUT_EVENTS;
                if !std::mem::replace(&mut has_warned, true) {
                    tracing::warn!(
                        sentinel = self.address.as_str(),
                        reason,
                        "cannot listen to this Sentinel, so it is polled 20 times a second and a \
                         failover may lose writes; its user needs +psubscribe and allchannels"
                    );
                }
            }
            sleep(LEAST_PAUSE).await;
            tokio::select! {
                () = sleep(interval) => {}
                // Subscribing is an event too, which must not hurry a Sentinel that then failed.
                () = events.notified(), if link.is_some() => {}
                Ok(()) = self.lookups.changed() => {}
            }
        }
    }

    /// Leaves `link` empty unless it answers, so that a silent socket is not used again.
    async fn ask(
        &self,
        link: &mut Option<Link>,
        events: &Arc<Notify>,
    ) -> RedisResult<Option<Report>> {
        let mut open = match link.take().filter(|link| !link.task.0.is_finished()) {
            Some(open) => open,
            None => self.connect(events).await?,
        };
        let report = read_report(&mut open.conn, &self.primary_name).await?;
        *link = Some(open);
        Ok(report)
    }

    /// Under RESP3 one socket carries both questions and events. An older Sentinel is only polled.
    async fn connect(&self, events: &Arc<Notify>) -> RedisResult<Link> {
        let config = AsyncConnectionConfig::new().set_response_timeout(None);
        let mut resp3 = self.connector.clone();
        resp3.login = resp3.login.set_protocol(ProtocolVersion::RESP3);
        let events = events.clone();
        let with_events = config.clone().set_push_sender(move |_| {
            events.notify_one();
            Ok::<(), ()>(())
        });
        let ((conn, task), refusal) = match resp3.connect(&self.address, with_events).await {
            Ok((mut conn, task)) => {
                let subscribe = redis::cmd("PSUBSCRIBE").arg("*").take();
                let reply = conn.send_packed_command(&subscribe).await?;
                ((conn, task), reply.extract_error().err())
            }
            Err(error) if error.is_connection_refusal() => return Err(error),
            Err(error) => (
                self.connector.connect(&self.address, config).await?,
                Some(error),
            ),
        };
        // The code alone, as a server that does not know `HELLO` quotes its arguments.
        let deafness = refusal.map(|error| error.code().unwrap_or("no RESP3").to_owned());
        Ok(Link {
            conn,
            task,
            deafness,
        })
    }
}

/// `None` if the Sentinel does not know the name. Only the primary's address is required of it.
async fn read_report(wire: &mut MultiplexedConnection, name: &str) -> RedisResult<Option<Report>> {
    // The epoch is read first, so that it is never newer than the address.
    let mut questions = redis::pipe();
    for question in ["MASTER", "GET-MASTER-ADDR-BY-NAME", "REPLICAS", "SENTINELS"] {
        questions.cmd("SENTINEL").arg(question).arg(name);
    }
    let replies = wire.send_packed_commands(&questions, 0, questions.len());
    let mut replies = replies.await?.into_iter();
    let mut next = || replies.next().unwrap_or(Value::Nil);
    let monitored: Fields = redis::from_redis_value(next()).unwrap_or_default();
    let named: Option<(String, u16)> = redis::from_redis_value(next().extract_error()?)?;
    let Some((host, port)) = named else {
        return Ok(None);
    };
    let primary = url::address(&host, port).map_err(|_| {
        let why = "the primary's address is neither a DNS name nor an IP address";
        (redis::ErrorKind::UnexpectedReturnType, why, host)
    })?;
    let epoch = monitored.get("config-epoch");
    Ok(Some(Report {
        epoch: epoch.and_then(|epoch| epoch.parse().ok()).unwrap_or(0),
        // Once a replica is promoted it is the one named, though the failover goes on.
        is_being_replaced: has_flag(&monitored, "failover_in_progress")
            && address_of(&monitored).as_ref() == Some(&primary),
        primary,
        replicas: live_addresses(next()),
        sentinels: live_addresses(next()),
    }))
}

fn has_flag(instance: &Fields, flag: &str) -> bool {
    let flags = instance.get("flags");
    flags.is_some_and(|flags| flags.split(',').any(|given| given == flag))
}

fn address_of(instance: &Fields) -> Option<Address> {
    url::address(instance.get("ip")?, instance.get("port")?.parse().ok()?).ok()
}

/// A Sentinel never forgets an instance, so those that it finds down are left out.
fn live_addresses(reply: Value) -> Vec<Address> {
    let instances: Vec<Fields> = redis::from_redis_value(reply).unwrap_or_default();
    let live = instances.iter().filter(|it| !has_flag(it, "s_down"));
    live.filter_map(address_of).collect()
}
