//! The settings that pgwake gives each of its connections, whatever the role's own are.
//!
//! The limits are the server's, so they hold when pgwake is frozen, killed or cut off.

use std::time::Duration;

/// How long a statement may stand in a lock queue. It is far below `deadlock_timeout`, so it is
/// pgwake that yields, and never the application.
pub(super) const LOCK_TIMEOUT: Duration = Duration::from_millis(100);

/// Values reach us as text, so everything that changes how they print is pinned. Row security is
/// off so that a policy makes a copy fail rather than leave rows out. Warnings must arrive, since
/// one of them tells of skipped changes.
const COMMON: &str = "
    SET search_path = pg_catalog; SET client_encoding = 'UTF8'; SET client_min_messages = warning;
    SET DateStyle = 'ISO, YMD'; SET IntervalStyle = postgres; SET TimeZone = 'UTC';
    SET bytea_output = hex; SET extra_float_digits = 3; SET lc_monetary = 'C';
    SET standard_conforming_strings = on; SET quote_all_identifiers = off; SET row_security = off;
    SET default_transaction_isolation = 'read committed'; SET jit = off;
    SET idle_session_timeout = 0; SET max_parallel_workers_per_gather = 0;
    SET tcp_keepalives_idle = 10; SET tcp_keepalives_interval = 5; SET tcp_keepalives_count = 4;
    SELECT set_config('transaction_timeout', '0', false)
    WHERE current_setting('transaction_timeout', true) IS NOT NULL";

/// A `SQL_ASCII` database converts nothing, and would only check its values against UTF-8. A
/// walsender that failed at one could never get past it, while a stage can be told to skip it.
pub(super) const IS_UNCONVERTED: &str = "current_setting('server_encoding') = 'SQL_ASCII'";

/// For statements that print users' values: `regclass` and its kin then read as they do by default.
/// Our catalog queries never run with it, so `public` cannot shadow them.
const VALUE_SEARCH_PATH: &str = "search_path = pg_catalog, public";

/// Without this, a server process that waits for a lock does not notice that its client has gone.
pub(super) const WATCH_CLIENT: &str = "SET client_connection_check_interval = 100";

/// A duration as a server's timeout. Those are 32-bit milliseconds, and zero turns one off.
pub(super) fn millis(duration: Duration) -> u128 {
    duration.as_millis().clamp(1, i32::MAX as u128)
}

/// The settings of an ordinary connection. `tcp_user_timeout` ends a server process that is stuck
/// sending to us, which no other limit does.
pub(super) fn for_sql(timeout: Duration) -> String {
    let lock = millis(LOCK_TIMEOUT);
    let timeout = millis(timeout);
    format!(
        "SET lock_timeout = {lock}; SET statement_timeout = {timeout};
         SET tcp_user_timeout = {timeout};
         SET idle_in_transaction_session_timeout = {timeout}; {COMMON}"
    )
}

/// The settings of a walsender, which must be free to wait: for older transactions, and for a
/// journal that is full.
pub(super) fn for_replication(timeout: Duration) -> String {
    let timeout = millis(timeout);
    format!(
        "SET lock_timeout = 0; SET statement_timeout = 0; SET wal_sender_timeout = {timeout};
         SET idle_in_transaction_session_timeout = {timeout}; {COMMON};
         SELECT set_config('client_encoding', 'SQL_ASCII', false) WHERE {IS_UNCONVERTED};
         SET {VALUE_SEARCH_PATH}"
    )
}

/// The settings of one `COPY`. They last until the next rollback to the savepoint.
pub(super) fn for_copy(limit: Duration) -> String {
    format!(
        "SET LOCAL {VALUE_SEARCH_PATH}; SET LOCAL statement_timeout = {}",
        millis(limit)
    )
}
