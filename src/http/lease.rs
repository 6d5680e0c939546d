//! A borrowed connection, from the request until both bodies are over.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::sync::oneshot;
use tokio::time::sleep;

use super::conn::Wire;
use super::request_body::Upload;
use super::{HttpDriver, HttpError};
use crate::{Conn, Fault, Score};

/// How long an upload may stand still once its response is over.
const LINGER: Duration = Duration::from_secs(1);

/// What an exchange says about its host.
pub(super) enum Ending {
    Success,
    Rejected,
    Failed(HttpError),
    /// The caller left before the outcome was known.
    Abandoned,
}

/// Stops an upload along with the try that it belongs to.
struct UploadGuard(Upload);

impl Drop for UploadGuard {
    fn drop(&mut self) {
        self.0.stop();
    }
}

pub(super) struct Lease {
    // First, so that the upload has stopped when the driver is asked about the connection.
    upload: UploadGuard,
    pub(super) conn: Conn<HttpDriver>,
}

impl Lease {
    pub(super) fn new(conn: Conn<HttpDriver>, upload: &Upload) -> Self {
        let upload = UploadGuard(upload.clone());
        Self { upload, conn }
    }

    /// Gives the connection back at once, cutting short any upload.
    pub(super) fn release(self, ending: Ending) {
        let Self { upload, conn } = self;
        drop(upload);
        match ending {
            Ending::Success => conn.release(None, Score::UP),
            Ending::Rejected => conn.release_as(Some(Fault::Request), Score::UP),
            Ending::Failed(error) => {
                if let (Wire::Http2(slot), false) = (&conn.wire, error.fault().keeps_conn()) {
                    slot.retire();
                }
                conn.release(Some(&error), Score::DOWN);
            }
            Ending::Abandoned => drop(conn),
        }
    }

    /// Gives the connection back once the upload is over, since a host may accept a request
    /// first and read it after.
    pub(super) fn release_after_upload(mut self, ending: Ending) {
        let is_uploading = match &self.conn.wire {
            _ if self.upload.0.is_empty() => false,
            Wire::Http1(conn) => !conn.is_done(),
            Wire::Http2(_) => self.upload.0.is_being_read(),
        };
        match is_uploading.then(Handle::try_current) {
            Some(Ok(runtime)) => drop(runtime.spawn(async move {
                self.linger().await;
                self.release(ending);
            })),
            _ => self.release(ending),
        }
    }

    fn poll_done(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        match &mut self.conn.wire {
            Wire::Http1(conn) => conn.drive(cx, |conn, _| match conn.is_done() {
                true => Poll::Ready(()),
                false => Poll::Pending,
            }),
            Wire::Http2(_) => self.upload.0.poll_done(cx),
        }
    }

    /// Waits for the upload for as long as something keeps waking this task.
    async fn linger(&mut self) {
        let mut stall = pin!(sleep(LINGER));
        poll_fn(|cx| {
            if self.poll_done(cx).is_ready() || stall.is_elapsed() {
                return Poll::Ready(());
            }
            stall.set(sleep(LINGER));
            stall.as_mut().poll(cx)
        })
        .await;
    }

    /// Whether an upload goes on that only the holder of this lease can move along.
    pub(super) fn needs_driving(&self) -> bool {
        matches!(self.conn.wire, Wire::Http1(_)) && self.upload.0.is_being_read()
    }

    /// Drives the connection from a task, so that the upload does not depend on anyone
    /// reading the response. The sender takes the ending, and whether to let the upload finish.
    pub(super) fn drive_in_background(mut self) -> oneshot::Sender<(Ending, bool)> {
        let (sender, mut receiver) = oneshot::channel();
        tokio::spawn(async move {
            let ended = poll_fn(|cx| {
                let _ = self.poll_done(cx);
                Pin::new(&mut receiver).poll(cx)
            });
            match ended.await {
                Ok((ending, true)) => self.release_after_upload(ending),
                Ok((ending, false)) => self.release(ending),
                Err(_) => {}
            }
        });
        sender
    }
}
