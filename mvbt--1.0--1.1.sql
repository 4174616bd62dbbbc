\echo Use "ALTER EXTENSION mvbt UPDATE TO '1.1'" to load this file. \quit

/* System versioning */

-- The commit log tells of upkeep, and keeps a context from those who may not
-- see all that its commit changed.

ALTER TABLE mvbt.commit_log ADD actions text[];

CREATE FUNCTION mvbt.may_see_context(histories regclass[])
RETURNS boolean AS 'MODULE_PATHNAME', 'mvbt_may_see_context'
LANGUAGE c STABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION mvbt.may_see_context IS
	'internal: whether the current user may read all that a commit changed';

CREATE OR REPLACE VIEW mvbt.visible_commits WITH (security_barrier) AS
SELECT stamp, settled, xid, role,
	CASE WHEN mvbt.may_see_context(histories) THEN application_name END
		AS application_name,
	CASE WHEN mvbt.may_see_context(histories) THEN context END AS context,
	histories,
	CASE WHEN mvbt.may_see_context(histories) THEN actions END AS actions
FROM mvbt.commit_log WHERE mvbt.may_see_commit(role, histories);

CREATE OR REPLACE VIEW mvbt.commits AS
SELECT stamp, xid, role, application_name, context, actions
FROM mvbt.visible_commits;

-- A dump may lack some of a commit's histories, so their names go as text.

ALTER TABLE mvbt.dumped_commits ALTER histories TYPE text[], ADD actions text[];

CREATE OR REPLACE FUNCTION mvbt.restore_commit() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
	INSERT INTO mvbt.commit_log
	VALUES (NEW.stamp, NEW.settled, NEW.xid, NEW.role, NEW.application_name,
		NEW.context,
		ARRAY(SELECT coalesce(to_regclass(nullif(history, '-')), 0)
			  FROM unnest(NEW.histories) history),
		NEW.actions)
	ON CONFLICT DO NOTHING;
	RETURN NULL;
END
$$;

SELECT pg_extension_config_dump('mvbt.dumped_commits',
	'WHERE false UNION ALL SELECT stamp, settled, xid, role, application_name, '
	'context, histories::text[], actions FROM mvbt.commits_to_dump()');

-- When a history is complete

CREATE FUNCTION mvbt.declare_complete(tbl regclass, period tstzrange)
RETURNS void AS 'MODULE_PATHNAME', 'mvbt_declare_complete' LANGUAGE c;
COMMENT ON FUNCTION mvbt.declare_complete IS
	'vouch that a history is complete for a period';

CREATE FUNCTION mvbt.history_state(
	tbl regclass, history regclass,
	OUT complete tstzmultirange, OUT capturing boolean, OUT backfilling boolean)
AS 'MODULE_PATHNAME', 'mvbt_history_state' LANGUAGE c STABLE STRICT;
COMMENT ON FUNCTION mvbt.history_state IS
	'internal: what can be proved of a history';

CREATE OR REPLACE VIEW mvbt.versioned_tables AS
SELECT tbl, history, key, ignore, omit, partition_interval::interval, complete,
	capturing,
	CASE WHEN backfilling THEN
		(SELECT coalesce(round(100 * sum(next_block) / nullif(sum(blocks), 0), 1), 0)
		 FROM mvbt.backfills WHERE backfills.history = settings.history)
	END AS backfill_percent
FROM mvbt.versioning_settings() settings, mvbt.history_state(tbl, history);

-- Each history has a coverage table of its own.  mvbt.coverage stays, empty,
-- to pass on the rows that a dump of release 1.0 has for it.

ALTER TABLE mvbt.coverage RENAME TO old_coverage;

CREATE TABLE mvbt.coverage (
	history text, complete tstzmultirange, backfill_since timestamptz,
	began timestamptz, CHECK (false)
) USING heap;
COMMENT ON TABLE mvbt.coverage IS
	'internal: always empty; takes the coverage in a dump of release 1.0';

CREATE FUNCTION mvbt.load_coverage()
RETURNS trigger AS 'MODULE_PATHNAME', 'mvbt_load_coverage' LANGUAGE c;
COMMENT ON FUNCTION mvbt.load_coverage IS
	'internal: pass a row of mvbt.coverage on to its history';

CREATE TRIGGER load_coverage BEFORE INSERT ON mvbt.coverage
FOR EACH ROW EXECUTE FUNCTION mvbt.load_coverage();
ALTER TABLE mvbt.coverage ENABLE ALWAYS TRIGGER load_coverage;

INSERT INTO mvbt.coverage
SELECT history::text, complete, backfill_since, began FROM mvbt.old_coverage
WHERE history IN (SELECT oid FROM pg_class);

ALTER EXTENSION mvbt DROP TABLE mvbt.old_coverage;
DROP TABLE mvbt.old_coverage;

-- The old values of columns

CREATE FUNCTION mvbt.erase_column(tbl regclass, column_name name)
RETURNS bigint AS 'MODULE_PATHNAME', 'mvbt_erase_column' LANGUAGE c;
COMMENT ON FUNCTION mvbt.erase_column IS
	'remove the values that a history keeps of a dropped or converted column';

CREATE FUNCTION mvbt.converted(integer, anyelement, VARIADIC "any")
RETURNS anyelement AS 'MODULE_PATHNAME', 'mvbt_converted' LANGUAGE c;
COMMENT ON FUNCTION mvbt.converted IS
	'internal: a past value in its column''s new type, or null';

-- Rights, whatever the installer's default privileges are.  Each of these
-- functions checks its caller's rights itself.

GRANT SELECT, INSERT ON mvbt.coverage TO PUBLIC;
GRANT EXECUTE ON FUNCTION mvbt.may_see_context, mvbt.history_state,
	mvbt.versioning_settings, mvbt.converted, mvbt.capture_truncate,
	mvbt.versioning, mvbt.guard_history, mvbt.guard_truncate TO PUBLIC;

-- The versioned tables that there are

CREATE FUNCTION mvbt.upgrade_versioning()
RETURNS void AS 'MODULE_PATHNAME', 'mvbt_upgrade_versioning' LANGUAGE c;
SELECT mvbt.upgrade_versioning();
DROP FUNCTION mvbt.upgrade_versioning();
