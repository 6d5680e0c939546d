//! One caller: it borrows, and judges the answer that it gets.

use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

use banditpool::{Conn, GetErrorKind, GetOptions, HostState, Service};
use tokio::task;
use tokio::time::Instant;

use crate::checks::{PATIENCE, ROUNDING};
use crate::driver::Scripted;
use crate::ledger::{Books, Ledger, Phase, Waiting, address, host_at};
use crate::script::{Ask, HOSTS};

/// Takes a caller out of the ledger, even one that is cancelled or panics.
struct Visit(Books, task::Id);

impl Drop for Visit {
    fn drop(&mut self) {
        let mut ledger = self.0.open();
        if ledger.waiting.remove(&self.1).is_some() {
            ledger.note_vain_wait();
        }
    }
}

pub async fn borrow(service: Service<Scripted>, ask: Ask) -> Option<Conn<Scripted>> {
    let books = service.driver().0.clone();
    let mut options = GetOptions::new().timeout(Duration::from_millis(ask.millis));
    if ask.is_total {
        options = options.total_timeout(Duration::from_millis(ask.millis));
    }
    if let Some(key) = ask.key {
        options = options.key([key]);
    }
    if let Some(host) = ask.avoid {
        options = options.avoid(address(host));
    }
    let visit = Visit(books.clone(), task::id());
    enter(&mut books.open(), ask, visit.1);

    let mut get = pin!(service.get_conn_with(&options));
    let answer = poll_fn(|cx| {
        let is_calm = books.open().note_activity();
        match is_calm {
            true => get.as_mut().poll(cx),
            false => Poll::Pending,
        }
    })
    .await;

    let mut ledger = books.open();
    let caller = ledger.waiting.remove(&visit.1).unwrap();
    match answer {
        Ok(mut conn) => {
            judge_loan(&mut ledger, &caller, conn.id);
            note_overtaking(&mut ledger, &caller, conn.id);
            let deadline = caller.since + Duration::from_millis(ask.millis) - ROUNDING;
            conn.finish_by = ask.is_total.then_some(deadline);
            drop(ledger);
            Some(conn)
        }
        Err(error) => {
            let is_just = match error.is_shed() {
                true => ask.is_total,
                false => is_just(&ledger, &caller, &service, error.kind()),
            };
            ledger.require(is_just, |_| format!("{caller:?} was told: {error}"));
            ledger.note_vain_wait();
            None
        }
    }
}

fn enter(ledger: &mut Ledger, ask: Ask, id: task::Id) {
    let caller = Waiting {
        number: ledger.callers,
        ask,
        since: Instant::now(),
        let_down_by: [false; HOSTS],
        tests_under_way: 0,
        tested_at: Vec::new(),
        overtaken_on: None,
        idle_seen_since: None,
        room_seen_since: None,
    };
    ledger.callers += 1;
    ledger.waiting.insert(id, caller);
}

fn judge_loan(ledger: &mut Ledger, caller: &Waiting, conn: usize) {
    ledger.shift(conn, Phase::Pooled, Phase::Lent);
    let entry = ledger.entry(conn);
    let objections = [
        (entry.is_spoilt, "spoilt"),
        (
            entry.retired_from.is_some_and(|from| caller.number >= from),
            "retired",
        ),
        (caller.ask.avoid == Some(entry.host), "to be avoided"),
    ];
    for (applies, objection) in objections {
        ledger.require(!applies, |_| {
            format!("{caller:?} was lent connection {conn}, which is {objection}")
        });
    }
}

/// Marks those who came before `caller` and still wait.
fn note_overtaking(ledger: &mut Ledger, caller: &Waiting, conn: usize) {
    // One whose connection failed its test has had its turn, and keeps it.
    if caller.tested_at.len() > 1 || caller.let_down_by.contains(&true) {
        return;
    }
    let served_at = caller.tested_at.first().copied().unwrap_or(Instant::now());
    if ledger.entry(conn).is_doubtful || ledger.may_be_overloaded() {
        return;
    }
    let host = ledger.entry(conn).host;
    for other in ledger.waiting.values_mut() {
        // Until its patience ends, a caller may hold out for a dial to a host of its own.
        if other.number < caller.number && other.since + PATIENCE + ROUNDING < served_at {
            other.overtaken_on = Some((host, served_at));
        }
    }
}

/// Whether an error of this kind tells the truth.
fn is_just(
    ledger: &Ledger,
    caller: &Waiting,
    service: &Service<Scripted>,
    kind: GetErrorKind,
) -> bool {
    let status = service.status();
    let mut eligible = (status.hosts.iter())
        .map(|host| (host_at(&host.address), host.state))
        .filter(|&(host, state)| state != HostState::Spare && caller.ask.avoid != Some(host));
    let is_late = caller.since.elapsed() >= Duration::from_millis(caller.ask.millis);
    let works = |(host, state): (usize, HostState)| {
        let is_dialled = ledger.count(host, Phase::Dialling) > 0;
        let is_doubted = ledger.hosts[host].is_shaky || is_dialled || caller.let_down_by[host];
        state == HostState::Up && !is_doubted && ledger.count(host, Phase::Pooled) > 0
    };
    match kind {
        GetErrorKind::Closed => ledger.is_closed,
        GetErrorKind::Timeout => is_late,
        GetErrorKind::QueueFull => status.waiters > 0,
        GetErrorKind::NoHosts => eligible.next().is_none(),
        GetErrorKind::AllOut => eligible.all(|(_, state)| state != HostState::Up),
        GetErrorKind::Unreachable => is_late || !eligible.any(works),
        _ => false,
    }
}
