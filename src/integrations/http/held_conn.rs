//! A borrowed connection, from the request until both bodies are over.

use std::future::poll_fn;
use std::pin::pin;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::time::sleep;

use super::request_body::Upload;
use super::{HttpDriver, HttpError};
use crate::{Conn, Fault, Score};

/// How long an upload may stand still once its response is over.
const UPLOAD_STALL_TIMEOUT: Duration = Duration::from_secs(1);

/// What an exchange says about its host.
pub(super) enum Outcome {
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

pub(super) struct HeldConn {
    // First, so that the upload has stopped when the driver is asked about the connection.
    upload: UploadGuard,
    pub(super) conn: Conn<HttpDriver>,
}

impl HeldConn {
    pub(super) fn new(conn: Conn<HttpDriver>, upload: &Upload) -> Self {
        let upload = UploadGuard(upload.clone());
        Self { upload, conn }
    }

    pub(super) fn upload(&self) -> &Upload {
        &self.upload.0
    }

    /// Gives the connection back at once, cutting short any upload.
    pub(super) fn release(self, outcome: Outcome) {
        let Self { upload, conn } = self;
        drop(upload);
        match outcome {
            Outcome::Success => conn.release(None, Score::UP),
            Outcome::Rejected => conn.release_as(Some(Fault::Request), Score::UP),
            Outcome::Failed(error) => {
                if let Some(share) = &conn.http2
                    && !error.fault().keeps_conn()
                {
                    share.retire();
                }
                conn.release(Some(&error), Score::DOWN);
            }
            Outcome::Abandoned => drop(conn),
        }
    }

    /// Gives the connection back once the upload is over, since a host may accept a request
    /// first and read it after.
    pub(super) fn release_after_upload(mut self, outcome: Outcome) {
        let cx = &mut Context::from_waker(Waker::noop());
        if self.poll_uploaded(cx).is_pending()
            && let Ok(runtime) = Handle::try_current()
        {
            runtime.spawn(async move {
                self.finish_upload().await;
                self.release(outcome);
            });
        } else {
            self.release(outcome);
        }
    }

    fn poll_uploaded(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        ready!(self.upload.0.poll_done(cx));
        self.conn.poll_uploaded(cx)
    }

    /// Waits for the upload for as long as it keeps moving.
    async fn finish_upload(&mut self) {
        let mut stall = pin!(sleep(UPLOAD_STALL_TIMEOUT));
        poll_fn(|cx| {
            if self.poll_uploaded(cx).is_ready() || stall.is_elapsed() {
                return Poll::Ready(());
            }
            stall.set(sleep(UPLOAD_STALL_TIMEOUT));
            stall.as_mut().poll(cx)
        })
        .await;
    }
}
