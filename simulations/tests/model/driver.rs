//! A driver that does as the script says, and enters all that it sees in the ledger.

use std::future::pending;
use std::panic::resume_unwind;
use std::sync::Mutex;
use std::time::Duration;

use banditpool::select::{Candidate, Choice, HostId, Outcome};
use banditpool::{Address, Driver, Fault, Selecter, Service};
use tokio::task;

use crate::ledger::{Books, Phase, host_at};
use crate::script::{Call, Conduct, End};

/// A panic that prints nothing.
pub fn panic_quietly() -> ! {
    resume_unwind(Box::new("scripted"))
}

#[derive(Debug, thiserror::Error)]
#[error("{self:?}")]
pub struct Mishap {
    pub fault: Fault,
    pub condemns: bool,
}

/// The second field is its own service, while the script runs.
pub struct Scripted(pub Books, pub Mutex<Option<Service<Scripted>>>);

/// A connection, from the start of its dial. It is in the ledger until it is dropped.
pub struct Wire {
    books: Books,
    pub id: usize,
    pub host: usize,
    pub is_clean: bool,
    pub is_fit: bool,
    /// The deadline that its borrower gave for its work.
    pub finish_by: Option<tokio::time::Instant>,
    /// It checks a silent host, so it is outside the limits and the ledger.
    is_check: bool,
}

impl Drop for Wire {
    fn drop(&mut self) {
        let mut ledger = self.books.open();
        if let Some(entry) = ledger.conns.remove(&self.id) {
            ledger.hosts[self.host].is_shaky |= entry.phase == Phase::Dialling && !entry.is_orphan;
        }
    }
}

struct PanicsOnDrop;

impl Drop for PanicsOnDrop {
    fn drop(&mut self) {
        panic_quietly();
    }
}

impl Scripted {
    /// A check can begin at the same instant as a dial, just ahead of it. With that one entered
    /// first, the service's count of dials tells the two apart.
    async fn let_other_dials_begin(&self, host: usize) {
        {
            let mut ledger = self.0.open();
            let busy = ledger.count(host, Phase::Lent) + ledger.count(host, Phase::Testing);
            if busy == 0 || std::mem::replace(&mut ledger.hosts[host].has_unknown_dial, true) {
                return;
            }
        }
        task::yield_now().await;
        self.0.open().hosts[host].has_unknown_dial = false;
    }

    fn dials_in_status(&self, address: &Address) -> usize {
        let service = self.1.lock().unwrap();
        let hosts = service.iter().flat_map(|service| service.status().hosts);
        let own = hosts.filter(|host| host.address == *address);
        own.map(|host| host.dialling).sum()
    }

    async fn act(&self, host: usize, call: Call) -> Result<(), Mishap> {
        if !self.0.open().note_activity() {
            pending::<()>().await;
        }
        let Conduct { millis, end } = self.0.open().conduct(host, call);
        if millis > 0 {
            tokio::time::sleep(Duration::from_millis(millis)).await;
        }
        let (fault, condemns) = match end {
            End::Pass => return Ok(()),
            End::Fail(fault) => (fault, false),
            End::Condemn => (Fault::Fatal, true),
            End::Panic => panic_quietly(),
            End::Hang => pending().await,
            End::HangThenPanic => {
                let _bomb = PanicsOnDrop;
                pending().await
            }
        };
        Err(Mishap { fault, condemns })
    }
}

/// A test under way. However it ends, the ledger learns how.
struct Test<'a> {
    wire: &'a Wire,
    caller: Option<task::Id>,
    fault: Option<Fault>,
}

impl Drop for Test<'_> {
    fn drop(&mut self) {
        let mut ledger = self.wire.books.open();
        ledger.shift(self.wire.id, Phase::Testing, Phase::Pooled);
        let is_spoilt = matches!(self.fault, Some(Fault::Stale | Fault::Fatal));
        ledger.entry(self.wire.id).is_spoilt |= is_spoilt;
        ledger.entry(self.wire.id).is_doubtful |= self.fault == Some(Fault::Temporary);
        if let Some(caller) = self.caller.and_then(|id| ledger.waiting.get_mut(&id)) {
            caller.tests_under_way -= 1;
            caller.let_down_by[self.wire.host] |= self.fault.is_some_and(|f| f != Fault::Request);
            (caller.idle_seen_since, caller.room_seen_since) = (None, None);
        }
    }
}

impl Driver for Scripted {
    type Conn = Wire;
    type Error = Mishap;

    async fn dial(&self, address: &Address) -> Result<Wire, Mishap> {
        let host = host_at(address);
        self.let_other_dials_begin(host).await;
        let dials_in_status = self.dials_in_status(address);
        let id = self.0.open().begin_dial(host, dials_in_status);
        let wire = Wire {
            books: self.0.clone(),
            id: id.unwrap_or(0),
            host,
            is_clean: false,
            is_fit: true,
            finish_by: None,
            is_check: id.is_none(),
        };
        self.act(host, Call::Dial).await?;
        if wire.is_check {
            return Ok(wire);
        }
        let mut ledger = self.0.open();
        ledger.shift(wire.id, Phase::Dialling, Phase::Pooled);
        ledger.hosts[host].is_shaky = false;
        Ok(wire)
    }

    async fn test_on_borrow(&self, wire: &mut Wire, _: Duration) -> Result<(), Mishap> {
        if wire.is_check {
            self.act(wire.host, Call::Test).await?;
            self.0.open().hosts[wire.host].unanswered_checks -= 1;
            return Ok(());
        }
        let mut test = Test {
            wire,
            caller: task::try_id(),
            fault: Some(Fault::Fatal),
        };
        {
            let mut ledger = self.0.open();
            ledger.shift(wire.id, Phase::Pooled, Phase::Testing);
            if let Some(caller) = test.caller.and_then(|id| ledger.waiting.get_mut(&id)) {
                caller.tests_under_way += 1;
                caller.tested_at.push(tokio::time::Instant::now());
            }
        }
        let result = self.act(wire.host, Call::Test).await;
        test.fault = result.as_ref().err().map(|mishap| mishap.fault);
        result
    }

    async fn close(&self, wire: Wire) {
        if !wire.is_check {
            self.0.open().shift(wire.id, Phase::Pooled, Phase::Closing);
        }
        let _ = self.act(wire.host, Call::Close).await;
    }

    fn classify(&self, mishap: &Mishap) -> Fault {
        mishap.fault
    }

    fn is_clean(&self, wire: &mut Wire) -> bool {
        std::mem::take(&mut wire.is_clean)
    }

    fn is_reusable(&self, wire: &mut Wire) -> bool {
        wire.is_fit
    }

    fn is_permanent(&self, mishap: &Mishap) -> bool {
        mishap.condemns
    }

    fn retires_host(&self, _: &Self::Conn, mishap: &Mishap) -> bool {
        mishap.condemns
    }
}

/// A selecter that panics when the script says.
pub struct Touchy(pub Box<dyn Selecter>, pub Books);

impl Selecter for Touchy {
    fn select(&self, choice: &mut Choice<'_>) -> usize {
        if std::mem::take(&mut self.1.open().selecter_panics) {
            panic_quietly();
        }
        self.0.select(choice)
    }

    fn observe(&self, host: Candidate<'_>, outcome: &Outcome) {
        self.0.observe(host, outcome);
    }

    fn forget(&self, host: HostId) {
        self.0.forget(host);
    }

    fn is_strict(&self) -> bool {
        self.0.is_strict()
    }
}
