//! What speaks for a server that calls itself a primary, when there is no Sentinel to ask.

use std::time::Duration;

use redis::{InfoDict, RedisResult};

use super::dial::Dialer;
use super::error::{has_code, is_full};
use super::probe;
use super::wire::{Sharing, Wire};
use crate::integrations::primary::{Answer, Candidate, Claim, Server, Servers};

/// How long an election waits for a host's answer.
const WAIT: Duration = Duration::from_secs(1);
/// Uptimes are whole seconds, so those of servers that started together can differ by this.
const UPTIME_SLACK: u64 = 1;

/// All of it needs `INFO`.
#[derive(Clone, Debug)]
pub(super) struct Signs {
    run_id: Option<String>,
    has_replicas: bool,
    /// The id of its replication history, and of the one that it was promoted from.
    history: Option<String>,
    former_history: Option<String>,
    uptime: u64,
    offset: u64,
}

impl Signs {
    pub(super) async fn read(wire: &mut Wire) -> RedisResult<Self> {
        let fields = probe::info(wire, "default").await?;
        let fields = fields.unwrap_or_else(|| InfoDict::new(""));
        let number = |name| fields.get::<u64>(name).unwrap_or(0);
        Ok(Self {
            run_id: fields.get("run_id"),
            has_replicas: number("connected_slaves") > 0,
            history: fields.get("master_replid"),
            former_history: fields.get("master_replid2"),
            uptime: number("uptime_in_seconds"),
            offset: number("master_repl_offset"),
        })
    }

    fn was_promoted_from(&self, other: &Self) -> bool {
        self.former_history.is_some() && self.former_history == other.history
    }
}

/// The signs that `this` is the true primary, strongest first.
fn in_favour(this: &Candidate<'_, Signs>, other: &Candidate<'_, Signs>) -> [bool; 5] {
    let (ours, theirs) = (this.claim, other.claim);
    [
        ours.has_replicas,
        ours.was_promoted_from(theirs),
        ours.uptime > theirs.uptime.saturating_add(UPTIME_SLACK),
        ours.offset > theirs.offset,
        !this.was_lost,
    ]
}

impl Claim for Signs {
    fn cluster(&self) -> u64 {
        0
    }

    fn process(&self) -> Option<&str> {
        self.run_id.as_deref()
    }

    fn timeline(&self) -> Option<u64> {
        None
    }

    fn outranks(this: &Candidate<'_, Self>, other: &Candidate<'_, Self>) -> bool {
        in_favour(this, other) > in_favour(other, this)
    }
}

impl Servers for Dialer {
    type Claim = Signs;

    async fn ask(&self, server: &Server) -> Answer<Signs> {
        let answer = match self.open(&server.host, Sharing::Own).await {
            Ok((mut socket, probe::Server::Primary)) => {
                Signs::read(&mut socket.wire).await.map(Answer::Primary)
            }
            Ok(_) => Ok(Answer::Neither),
            Err(error) => Err(error),
        };
        match answer {
            Ok(answer) => answer,
            Err(error) if is_full(&error) || has_code(&error, &["BUSY"]) => Answer::Full,
            Err(_) => Answer::None,
        }
    }

    fn wait(&self) -> Duration {
        WAIT
    }
}
