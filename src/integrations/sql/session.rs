//! Putting a PostgreSQL session back as it was when it was new.

/// Gives a script that ends all that a borrower can leave behind, but for prepared statements.
/// The script then restores the settings and the role that the session has now, which are those of
/// the driver's own hook.
pub(crate) const WRITE_RESET_SCRIPT: &str = "SELECT 'CLOSE ALL; SET SESSION AUTHORIZATION DEFAULT; \
    RESET ALL; UNLISTEN *; DISCARD TEMP; DISCARD SEQUENCES; \
    SELECT pg_catalog.pg_advisory_unlock_all(), ' || pg_catalog.string_agg(pg_catalog.format(\
        'pg_catalog.set_config(%L, %L, false)', name, pg_catalog.current_setting(name)\
    ), ', ' ORDER BY place) \
    FROM (SELECT name, 0 FROM pg_catalog.pg_settings WHERE source = 'session' \
        AND name NOT IN ('transaction_isolation', 'transaction_read_only', 'transaction_deferrable') \
        UNION ALL VALUES ('session_authorization', 1), ('role', 2)) AS settings (name, place)";
