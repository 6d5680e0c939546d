//! What a server's error means for its connection and its host.
//!
//! It works on plain text, so that it serves any client library. Messages are matched only for
//! PgBouncer, which gives one code to all its errors and never translates them.

use crate::values::fault::Fault;

/// The code of nearly all PgBouncer's errors, which is `protocol_violation`.
const POOLER: &str = "08P01";
pub(crate) const READ_ONLY: &str = "25006";

/// The fields of an error that decide its meaning. One that is missing is empty.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Report<'a> {
    /// Untranslated, where the server sends it so.
    pub(crate) severity: &'a str,
    pub(crate) code: &'a str,
    pub(crate) message: &'a str,
    /// The function of the server that raised it.
    pub(crate) routine: &'a str,
}

impl Report<'_> {
    pub(crate) fn fault(&self) -> Fault {
        let ends_session = matches!(self.severity, "FATAL" | "PANIC");
        match self.code {
            // idle_session_timeout and the two timeouts on transactions.
            "57P05" | "25P03" | "25P04" => Fault::Stale,
            POOLER if self.is_pooler_timeout() => Fault::Stale,
            _ if ends_session && self.is_recovery_conflict() => Fault::Stale,
            _ if ends_session => Fault::Fatal,
            _ if self.is_recovery_conflict() => Fault::Temporary,
            // A cached statement has been deallocated, or outdated by a change of schema.
            "26000" => Fault::Stale,
            "0A000" if self.routine == "RevalidateCachedQuery" => Fault::Stale,
            // Out of disk, memory or connections; not ready.
            "53000" | "53100" | "53200" | "53300" | "57P03" => Fault::Temporary,
            // Failing storage; corrupt data.
            "58000" | "58030" | "XX001" | "XX002" => Fault::Temporary,
            _ => Fault::Request,
        }
    }

    /// Whether a standby gave up on a statement so that it could go on replaying. The codes are
    /// those of a serialization failure and a deadlock, so the routine tells them apart.
    fn is_recovery_conflict(&self) -> bool {
        matches!(self.code, "40001" | "40P01")
            && (self.routine == "ProcessInterrupts" || self.routine.contains("RecoveryConflict"))
    }

    fn pooler_says(&self, phrases: &[&str]) -> bool {
        self.code == POOLER && phrases.iter().any(|phrase| self.message.contains(phrase))
    }

    fn is_pooler_timeout(&self) -> bool {
        self.pooler_says(&[
            "client_idle_timeout",
            "query_timeout",
            "query timeout",
            "query_wait_timeout",
            "transaction timeout",
        ])
    }

    /// Whether a login, or a session's first statement, failed for want of room.
    pub(crate) fn is_full(&self) -> bool {
        self.code == "53300"
            || self.pooler_says(&[
                "no more connections allowed",
                "client connections exceeded",
                "query_wait_timeout",
            ])
    }

    /// Whether a dial that failed so would fail again.
    pub(crate) fn is_permanent(&self) -> bool {
        // A refused login, a missing database, a missing privilege or a bad `options`.
        matches!(self.code.get(..2), Some("28" | "3D" | "42" | "22"))
            || self.is_not_admitted()
            || self.pooler_says(&[
                "authentication failed",
                "no such database",
                "no such user",
                "startup parameter",
            ])
    }

    /// Whether the rules of admission refused a login, and might not with TLS on, or off.
    pub(crate) fn is_not_admitted(&self) -> bool {
        self.code == "28000" || self.pooler_says(&["SSL required", "login rejected"])
    }

    /// The error as one line, with advice where the server's own words mislead.
    pub(crate) fn describe(&self) -> String {
        // tokio-postgres names its statements s0, s1 and so on.
        let is_lost_statement =
            matches!(self.code, "26000" | "42P05") && self.message.contains("\"s");
        let advice = if is_lost_statement {
            " (behind a pooler in transaction mode, use query_typed and execute_typed)"
        } else {
            ""
        };
        format!("{} {}: {}{advice}", self.severity, self.code, self.message)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_recovery_conflict_is_told_from_the_errors_that_share_its_codes() {
        for (severity, code, routine, fault) in [
            ("ERROR", "40001", "ProcessInterrupts", Fault::Temporary),
            (
                "ERROR",
                "40001",
                "ProcessRecoveryConflictInterrupt",
                Fault::Temporary,
            ),
            (
                "ERROR",
                "40P01",
                "CheckRecoveryConflictDeadlock",
                Fault::Temporary,
            ),
            ("FATAL", "40001", "ProcessInterrupts", Fault::Stale),
            ("ERROR", "40001", "ExecUpdate", Fault::Request),
            ("ERROR", "40P01", "DeadLockReport", Fault::Request),
            ("ERROR", "57014", "ProcessInterrupts", Fault::Request),
        ] {
            let message = "";
            let report = Report {
                severity,
                code,
                message,
                routine,
            };
            assert_eq!(report.fault(), fault, "{report:?}");
        }
    }
}
