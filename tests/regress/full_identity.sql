-- Most of the scripts' tables have no key, and could not be updated once they are published.
CREATE SCHEMA harness;
CREATE FUNCTION harness.give_identity() RETURNS event_trigger LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog AS $$
DECLARE name regclass; BEGIN
    FOR name IN SELECT c.oid FROM pg_event_trigger_ddl_commands() JOIN pg_class c ON c.oid = objid
                WHERE classid = 'pg_class'::regclass AND relkind IN ('r', 'p')
                  AND relpersistence = 'p' AND relreplident = 'd'
                  AND NOT EXISTS (SELECT FROM pg_index WHERE indrelid = c.oid AND indisprimary)
    LOOP EXECUTE format('ALTER TABLE %s REPLICA IDENTITY FULL', name); END LOOP; END $$;
CREATE EVENT TRIGGER give_identity ON ddl_command_end
    WHEN TAG IN ('CREATE TABLE', 'CREATE TABLE AS', 'SELECT INTO')
    EXECUTE FUNCTION harness.give_identity()
