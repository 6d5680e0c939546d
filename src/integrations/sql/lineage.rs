//! Where a primary comes from, which decides between two that claim the place.

use crate::integrations::primary::{Candidate, Claim};
use crate::values::position::Position;

/// A promotion starts a new timeline, which the name of a log file begins with. Servers that only
/// speak the protocol, such as CockroachDB, refuse this.
pub(crate) const POSTGRES: &str = "SELECT system_identifier, \
    ('x' || pg_catalog.left(pg_catalog.pg_walfile_name(lsn), 8))::bit(32)::int8, \
    EXTRACT(epoch FROM pg_catalog.pg_postmaster_start_time()), lsn - '0/0' \
    FROM pg_catalog.pg_control_system(), pg_catalog.pg_current_wal_flush_lsn() AS lsn";

/// MariaDB has no timelines, but a server remembers how far it got as a replica, and the one that
/// was promoted last got furthest. There is no row for a Galera node, or for a primary that also
/// replicates, since such servers take writes side by side.
pub(crate) const MARIADB: &str = "SELECT 0, @@global.gtid_slave_pos, \
    CONCAT_WS(' ', @@server_id, @@hostname, @@port, \
        UNIX_TIMESTAMP() - MAX(IF(VARIABLE_NAME = 'UPTIME', VARIABLE_VALUE, 0))), 0 \
    FROM information_schema.GLOBAL_STATUS \
    WHERE VARIABLE_NAME IN ('UPTIME', 'WSREP_READY', 'SLAVE_RUNNING') \
    HAVING SUM(VARIABLE_VALUE = 'ON') = 0";

/// MySQL shows only whether a server has ever applied another's transactions, and that only with
/// GTIDs. There is no row for a node of Galera or of Group Replication.
pub(crate) const MYSQL: &str = "SELECT 0, \
    GTID_SUBTRACT(@@global.gtid_executed, CONCAT(@@server_uuid, ':1-9223372036854775806')) <> '', \
    CONCAT_WS(' ', @@server_uuid, UNIX_TIMESTAMP() - \
        (SELECT VARIABLE_VALUE FROM performance_schema.global_status \
         WHERE VARIABLE_NAME = 'Uptime')), 0 \
    FROM DUAL WHERE NOT EXISTS (SELECT 1 FROM performance_schema.global_variables \
        WHERE VARIABLE_NAME IN ('wsrep_cluster_address', 'group_replication_group_name') \
        AND VARIABLE_VALUE <> '')";

#[derive(Clone, Debug)]
pub(crate) struct Lineage {
    cluster: u64,
    timeline: u64,
    process: String,
    /// The end of its log.
    position: u64,
}

impl Lineage {
    pub(super) fn end(&self) -> Position {
        Position::new(self.cluster, self.timeline, self.position)
    }

    /// Reads the row that one of the queries above gives.
    pub(super) fn read(row: &[String]) -> Option<Self> {
        let [cluster, timeline, process, position] = row else {
            return None;
        };
        Some(Self {
            cluster: cluster.parse::<i64>().ok()?.cast_unsigned(),
            timeline: read_timeline(timeline)?,
            process: format!("{process} {timeline}"),
            position: position.parse().ok()?,
        })
    }
}

/// Reads a number, or adds up the sequence numbers of GTIDs such as `0-1-100,1-2-50`.
fn read_timeline(text: &str) -> Option<u64> {
    let mut sum = 0_u64;
    for gtid in text.split_terminator(',') {
        sum = sum.saturating_add(gtid.rsplit('-').next()?.parse().ok()?);
    }
    Some(sum)
}

impl Claim for Lineage {
    fn cluster(&self) -> u64 {
        self.cluster
    }

    fn process(&self) -> Option<&str> {
        Some(&self.process)
    }

    fn timeline(&self) -> Option<u64> {
        Some(self.timeline)
    }

    fn outranks(this: &Candidate<'_, Self>, other: &Candidate<'_, Self>) -> bool {
        let rank =
            |it: &Candidate<'_, Self>| (it.claim.timeline, it.is_promoted, it.claim.position);
        rank(this) > rank(other)
    }
}
