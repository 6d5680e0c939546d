//! Drivers whose servers can tell how far they have got.

use super::Driver;
use crate::values::position::Position;

/// A driver of a primary and its replicas. It gives its services
/// [`position`](crate::Service::position) and [`get_conn_after`](crate::Service::get_conn_after).
///
/// Say through [`is_backup`](Driver::is_backup) which connections lead to the primary, so that it
/// serves only when no replica can. Leave both methods' exchanges out of your
/// [evidence](Driver::evidence). Either may be cancelled, and the connection is then dropped.
pub trait Replicated: Driver {
    /// A position that includes every write that the primary on `conn` has acknowledged.
    fn position(
        &self,
        conn: &mut Self::Conn,
    ) -> impl Future<Output = Result<Position, Self::Error>> + Send;

    /// Whether a read on `conn` will see all that `position` includes. Answer from what the
    /// server said before, where that is enough. It is cancelled at `test_timeout`.
    fn has_reached(
        &self,
        conn: &mut Self::Conn,
        position: Position,
    ) -> impl Future<Output = Result<bool, Self::Error>> + Send;
}
