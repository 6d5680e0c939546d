//! Sends a slow request to a second host too, by the same rules as a hedged call.

use std::pin::pin;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

use super::call::Call;
use super::deadline::Deadline;
use super::request_body::Upload;
use super::{Answer, HttpDriver, retry_after};
use crate::support::clock::nanos;
use crate::{Address, Conn, Fault};

/// What a later try must know of a request that went to two hosts.
pub(super) struct Hedged {
    pub(super) hosts: [Address; 2],
    /// The end of the pause that the earlier response asked for (gRFC A6, "Pushback").
    pub(super) not_before: Option<Deadline>,
}

/// Makes the first try on `conn`. If that is slow, it makes a second elsewhere, and gives the
/// better answer. The loser is cancelled.
pub(super) async fn race(
    call: &Call<'_>,
    conn: Conn<HttpDriver>,
    upload: &Upload,
) -> (Answer, Option<Hedged>) {
    let (service, first_host) = (&call.client.service, conn.address().clone());
    let (hedger, began_at) = (service.hedger(), Instant::now());
    let observe = |answer: Answer| {
        if answer.is_ok() && is_settled(call, &answer) {
            hedger.observe(nanos(began_at.elapsed()));
        }
        answer
    };
    hedger.budget.deposit();
    let mut first = pin!(call.try_on(conn, upload, 0));
    let second_conn = async {
        let delay = Duration::from_nanos(hedger.delay()?);
        sleep(delay).await;
        let upload = upload.fork()?;
        hedger.budget.try_withdraw().then_some(())?;
        let elsewhere = call.get_options().avoid(first_host.clone());
        Some((service.get_conn_to_hedge(&elsewhere).await?, upload, delay))
    };
    let (conn, upload, delay) = tokio::select! {
        biased;
        answer = &mut first => return (observe(answer), None),
        Some(lent) = second_conn => lent,
    };
    let hosts = [first_host, conn.address().clone()];
    let mut second = pin!(async {
        let mut hedge = pin!(call.try_on(conn, &upload, 1));
        if let Ok(answer) = timeout(delay, &mut hedge).await {
            return answer;
        }
        // A hedge that is slow too suggests overload, which more hedges would only deepen.
        hedger.budget.forfeit();
        hedge.await
    });
    let (earlier, was_first) = tokio::select! {
        biased;
        answer = &mut first => (answer, true),
        answer = &mut second => (answer, false),
    };
    let not_before = (earlier.as_ref().ok())
        .map(|response| Deadline::after(retry_after::pause(response.headers())));
    let hedged = Some(Hedged { hosts, not_before });
    if is_settled(call, &earlier) {
        return (observe(earlier), hedged);
    }
    let later = if was_first { second.await } else { first.await };
    match later.is_err() && earlier.is_ok() {
        true => (earlier, hedged),
        false => (observe(later), hedged),
    }
}

/// Whether the other host could do no better.
fn is_settled(call: &Call<'_>, answer: &Answer) -> bool {
    match answer {
        Ok(response) => {
            let classifier = &call.settings().classifier;
            let fault = classifier.classify_head(response.status(), response.headers());
            !fault.is_some_and(Fault::blames_host)
        }
        Err(error) => error.fault() == Fault::Request,
    }
}
