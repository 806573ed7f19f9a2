BEGIN; {writable};
SELECT set_config('lock_timeout', least(500 + milliseconds::int, {longest})::text, true)
FROM extract(epoch FROM 1000 * current_setting('deadlock_timeout')::interval) milliseconds;
LOCK TABLE ONLY {quoted} IN SHARE UPDATE EXCLUSIVE MODE;
SET LOCAL lock_timeout = {usual};
SELECT {literal}::regclass::oid
