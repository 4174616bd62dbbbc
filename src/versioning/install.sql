
-- System versioning: what it keeps

CREATE TABLE mvbt.commit_log (
	stamp timestamptz PRIMARY KEY,
	settled timestamptz NOT NULL,
	xid xid8 NOT NULL,
	role text NOT NULL,
	application_name text NOT NULL,
	context jsonb,
	histories regclass[] NOT NULL
) USING heap;
COMMENT ON TABLE mvbt.commit_log IS
	'each commit that changed a versioned table; read it through mvbt.commits';

CREATE TABLE mvbt.coverage (
	history regclass PRIMARY KEY,
	complete tstzmultirange NOT NULL,
	backfill_since timestamptz,
	began timestamptz
) USING heap;
COMMENT ON TABLE mvbt.coverage IS 'the times for which each history is complete';

CREATE TABLE mvbt.backfills (
	history regclass,
	leaf oid,
	file oid NOT NULL,
	next_block bigint NOT NULL,
	blocks bigint NOT NULL,
	PRIMARY KEY (history, leaf)
) USING heap;
COMMENT ON TABLE mvbt.backfills IS 'how far each backfill has come';

CREATE SEQUENCE mvbt.clock_mark;
COMMENT ON SEQUENCE mvbt.clock_mark IS
	'the latest stable time, above which the clock resumes';

-- Turning it on and off

CREATE FUNCTION mvbt.enable_versioning(
	tbl regclass, key name[] DEFAULT NULL, ignore name[] DEFAULT NULL,
	omit name[] DEFAULT NULL, history_schema name DEFAULT NULL,
	history_name name DEFAULT NULL, backfill boolean DEFAULT true,
	partition_interval interval DEFAULT NULL, tablespace name DEFAULT NULL)
RETURNS regclass AS 'MODULE_PATHNAME', 'mvbt_enable_versioning' LANGUAGE c;
COMMENT ON FUNCTION mvbt.enable_versioning IS
	'keep every version of a table''s rows; returns the history';

CREATE FUNCTION mvbt.disable_versioning(tbl regclass)
RETURNS regclass AS 'MODULE_PATHNAME', 'mvbt_disable_versioning' LANGUAGE c;
COMMENT ON FUNCTION mvbt.disable_versioning IS
	'stop versioning, and leave the history as a plain table';

CREATE FUNCTION mvbt.versioning_settings(
	OUT tbl regclass, OUT history regclass, OUT key name[], OUT ignore name[],
	OUT omit name[], OUT partition_interval text)
RETURNS SETOF record AS 'MODULE_PATHNAME', 'mvbt_versioning_settings'
LANGUAGE c STABLE;
COMMENT ON FUNCTION mvbt.versioning_settings IS
	'internal: the settings that the triggers carry';

CREATE VIEW mvbt.versioned_tables AS
SELECT tbl, history, key, ignore, omit, partition_interval::interval,
	coalesce(complete, '{(,)}') AS complete,
	(SELECT count(*) = 3 FROM pg_trigger
	 WHERE tgrelid = tbl AND tgenabled = 'A'
		AND tgname IN ('mvbt_insert', 'mvbt_update', 'mvbt_delete'))
		AS capturing,
	CASE WHEN backfill_since IS NOT NULL THEN
		(SELECT coalesce(round(100 * sum(next_block) / nullif(sum(blocks), 0), 1), 0)
		 FROM mvbt.backfills WHERE backfills.history = settings.history)
	END AS backfill_percent
FROM mvbt.versioning_settings() settings LEFT JOIN mvbt.coverage USING (history);
COMMENT ON VIEW mvbt.versioned_tables IS 'the versioned tables and their settings';

-- Time

CREATE FUNCTION mvbt.stable_time()
RETURNS timestamptz AS 'MODULE_PATHNAME', 'mvbt_stable_time'
LANGUAGE c STABLE PARALLEL RESTRICTED;
COMMENT ON FUNCTION mvbt.stable_time IS
	'the latest time at or before which no commit will ever land';

CREATE FUNCTION mvbt.travel_to(at timestamptz, is_local boolean DEFAULT true)
RETURNS void AS 'MODULE_PATHNAME', 'mvbt_travel_to' LANGUAGE c;
COMMENT ON FUNCTION mvbt.travel_to IS
	'make all queries see versioned tables as they were; NULL returns';

-- Who changed it

CREATE FUNCTION mvbt.set_context(context jsonb)
RETURNS void AS 'MODULE_PATHNAME', 'mvbt_set_context' LANGUAGE c;
COMMENT ON FUNCTION mvbt.set_context IS
	'record this with the commit of the current transaction';

CREATE FUNCTION mvbt.may_see_commit(role text, histories regclass[])
RETURNS boolean AS 'MODULE_PATHNAME', 'mvbt_may_see_commit'
LANGUAGE c STABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION mvbt.may_see_commit IS
	'internal: whether a commit shows to the current user';

CREATE VIEW mvbt.visible_commits WITH (security_barrier) AS
SELECT * FROM mvbt.commit_log WHERE mvbt.may_see_commit(role, histories);
COMMENT ON VIEW mvbt.visible_commits IS
	'internal: the rows of the commit log that the current user may see';

CREATE VIEW mvbt.commits AS
SELECT stamp, xid, role, application_name, context FROM mvbt.visible_commits;
COMMENT ON VIEW mvbt.commits IS 'who changed versioned tables, and when';

-- Undo and upkeep

CREATE FUNCTION mvbt.restore(
	tbl regclass, as_of timestamptz, key jsonb DEFAULT NULL)
RETURNS bigint AS 'MODULE_PATHNAME', 'mvbt_restore' LANGUAGE c;
COMMENT ON FUNCTION mvbt.restore IS 'put a table, or one row, back as it was';

CREATE FUNCTION mvbt.revert(stamp timestamptz, dry_run boolean DEFAULT false)
RETURNS TABLE (tbl regclass, key jsonb, action text)
AS 'MODULE_PATHNAME', 'mvbt_revert' LANGUAGE c;
COMMENT ON FUNCTION mvbt.revert IS 'take back one transaction in all its tables';

CREATE FUNCTION mvbt.prune_history(tbl regclass, before timestamptz)
RETURNS bigint AS 'MODULE_PATHNAME', 'mvbt_prune_history' LANGUAGE c;
COMMENT ON FUNCTION mvbt.prune_history IS
	'remove the versions that ended before a time';

CREATE FUNCTION mvbt.erase_history(tbl regclass, key jsonb)
RETURNS bigint AS 'MODULE_PATHNAME', 'mvbt_erase_history' LANGUAGE c;
COMMENT ON FUNCTION mvbt.erase_history IS 'remove the past of one row';

CREATE FUNCTION mvbt.import_history(
	tbl regclass, source regclass, from_column name, to_column name DEFAULT NULL)
RETURNS bigint AS 'MODULE_PATHNAME', 'mvbt_import_history' LANGUAGE c;
COMMENT ON FUNCTION mvbt.import_history IS
	'bring in versions from before versioning began';

CREATE FUNCTION mvbt.verify_history(tbl regclass)
RETURNS TABLE (key jsonb, problem text)
AS 'MODULE_PATHNAME', 'mvbt_verify_history' LANGUAGE c;
COMMENT ON FUNCTION mvbt.verify_history IS
	'list where a table and its history disagree';

CREATE FUNCTION mvbt.sync_history(tbl regclass)
RETURNS bigint AS 'MODULE_PATHNAME', 'mvbt_sync_history' LANGUAGE c;
COMMENT ON FUNCTION mvbt.sync_history IS
	'record as new versions the changes that were not captured';

CREATE FUNCTION mvbt.reset_history(tbl regclass)
RETURNS bigint AS 'MODULE_PATHNAME', 'mvbt_reset_history' LANGUAGE c;
COMMENT ON FUNCTION mvbt.reset_history IS
	'remove all versions, and start again from the table''s rows';

CREATE FUNCTION mvbt.stamp_now()
RETURNS timestamptz AS 'MODULE_PATHNAME', 'mvbt_stamp_now' LANGUAGE c;
COMMENT ON FUNCTION mvbt.stamp_now IS
	'in a test, record the transaction''s changes so far; returns the stamp';

CREATE FUNCTION mvbt.backfill_step(
	tbl regclass, OUT rows bigint, OUT done boolean, OUT others_waited boolean)
AS 'MODULE_PATHNAME', 'mvbt_backfill_step' LANGUAGE c SET lock_timeout = '200ms';
COMMENT ON FUNCTION mvbt.backfill_step IS 'internal: one step of a backfill';

-- A procedure that commits can't set search_path, so every name is qualified.
CREATE PROCEDURE mvbt.backfill_history(
	tbl regclass, INOUT rows bigint DEFAULT NULL)
LANGUAGE plpgsql AS $$
DECLARE
	step record;
	reported pg_catalog.timestamptz := pg_catalog.clock_timestamp();
	pause pg_catalog.float8;
BEGIN
	rows := 0;
	LOOP
		BEGIN
			SELECT * INTO step FROM mvbt.backfill_step(tbl);
			rows := rows OPERATOR(pg_catalog.+) step.rows;
			EXIT WHEN step.done;
			pause := CASE WHEN step.others_waited THEN 0.01 ELSE 0 END;
		EXCEPTION WHEN lock_not_available THEN
			pause := 0.5;
		END;
		COMMIT;
		PERFORM pg_catalog.pg_sleep(pause);
		IF pg_catalog.clock_timestamp() OPERATOR(pg_catalog.-) reported
			OPERATOR(pg_catalog.>) '10 s' THEN
			RAISE NOTICE 'backfill of %: % rows copied, % %% done', tbl, rows,
				(SELECT v.backfill_percent FROM mvbt.versioned_tables v
				 WHERE v.tbl OPERATOR(pg_catalog.=) backfill_history.tbl);
			reported := pg_catalog.clock_timestamp();
		END IF;
	END LOOP;
END
$$;
COMMENT ON PROCEDURE mvbt.backfill_history IS
	'copy a table''s existing rows to its history, in short transactions';

-- What the triggers, the policy and the functions of a versioned table call

CREATE FUNCTION mvbt.capture(oid, tid)
RETURNS boolean AS 'MODULE_PATHNAME', 'mvbt_capture' LANGUAGE c STRICT;
COMMENT ON FUNCTION mvbt.capture(oid, tid) IS
	'internal: note an inserted or deleted row';

CREATE FUNCTION mvbt.capture(oid, tid, tid)
RETURNS boolean AS 'MODULE_PATHNAME', 'mvbt_capture' LANGUAGE c STRICT;
COMMENT ON FUNCTION mvbt.capture(oid, tid, tid) IS
	'internal: note an updated row';

CREATE FUNCTION mvbt.capture_truncate()
RETURNS trigger AS 'MODULE_PATHNAME', 'mvbt_capture_trigger' LANGUAGE c;
COMMENT ON FUNCTION mvbt.capture_truncate IS 'internal: note a TRUNCATE';

CREATE FUNCTION mvbt.versioning()
RETURNS trigger AS 'MODULE_PATHNAME', 'mvbt_capture_trigger' LANGUAGE c;
COMMENT ON FUNCTION mvbt.versioning IS
	'internal: the trigger that carries a table''s settings';

CREATE FUNCTION mvbt.kept_in(
	regclass, regprocedure, regprocedure, regprocedure, regprocedure)
RETURNS boolean LANGUAGE sql IMMUTABLE RETURN true;
COMMENT ON FUNCTION mvbt.kept_in IS
	'internal: names a table''s history and functions';

CREATE FUNCTION mvbt.guard_history()
RETURNS trigger AS 'MODULE_PATHNAME', 'mvbt_guard_history' LANGUAGE c;
COMMENT ON FUNCTION mvbt.guard_history IS 'internal: refuse a write to a history';

CREATE FUNCTION mvbt.guard_truncate()
RETURNS trigger AS 'MODULE_PATHNAME', 'mvbt_guard_truncate' LANGUAGE c;
COMMENT ON FUNCTION mvbt.guard_truncate IS
	'internal: refuse to truncate a history without its table';

CREATE FUNCTION mvbt.table_policies_support(internal)
RETURNS internal AS 'MODULE_PATHNAME', 'mvbt_table_policies_support'
LANGUAGE c STRICT;
COMMENT ON FUNCTION mvbt.table_policies_support IS
	'internal: put a table''s policies in the place of mvbt.table_policies';

CREATE FUNCTION mvbt.table_policies(oid, regclass)
RETURNS boolean AS 'MODULE_PATHNAME', 'mvbt_table_policies'
LANGUAGE c STABLE SUPPORT mvbt.table_policies_support;
COMMENT ON FUNCTION mvbt.table_policies IS
	'internal: stands for a table''s row policies on its history';

CREATE FUNCTION mvbt.require_history(
	tbl regclass, history regclass, first timestamptz, last timestamptz)
RETURNS boolean AS 'MODULE_PATHNAME', 'mvbt_require_history'
LANGUAGE c STABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION mvbt.require_history IS
	'internal: fail unless a history is complete for a period';

CREATE FUNCTION mvbt.checked_time_support(internal)
RETURNS internal AS 'MODULE_PATHNAME', 'mvbt_checked_time_support'
LANGUAGE c STRICT;
COMMENT ON FUNCTION mvbt.checked_time_support IS
	'internal: leave out mvbt.checked_time where one check will do';

CREATE FUNCTION mvbt.checked_time(
	tbl regclass, history regclass, first timestamptz, last timestamptz)
RETURNS timestamptz AS 'MODULE_PATHNAME', 'mvbt_checked_time'
LANGUAGE c STABLE STRICT PARALLEL SAFE SUPPORT mvbt.checked_time_support;
COMMENT ON FUNCTION mvbt.checked_time IS
	'internal: the end of a period for which a history must be complete';

CREATE FUNCTION mvbt.history_start(history regclass)
RETURNS timestamptz AS 'MODULE_PATHNAME', 'mvbt_history_start'
LANGUAGE c STABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION mvbt.history_start IS
	'internal: the first time for which a history is complete';

CREATE FUNCTION mvbt.first_instant(tstzrange)
RETURNS timestamptz AS 'MODULE_PATHNAME', 'mvbt_first_instant'
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION mvbt.first_instant IS 'internal: the first instant of a range';

CREATE FUNCTION mvbt.last_instant(tstzrange)
RETURNS timestamptz AS 'MODULE_PATHNAME', 'mvbt_last_instant'
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION mvbt.last_instant IS 'internal: the last instant of a range';

CREATE FUNCTION mvbt.changed_columns(record, record)
RETURNS name[] AS 'MODULE_PATHNAME', 'mvbt_changed_columns'
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION mvbt.changed_columns IS
	'internal: the columns in which two rows differ';

-- Dump and restore
--
-- pg_dump must be able to read every table that it dumps, whoever runs it.  So
-- the commit log goes out and comes back through an empty table: the dump holds
-- the commits that its maker may see.

CREATE TABLE mvbt.dumped_commits (LIKE mvbt.commit_log, CHECK (false)) USING heap;
COMMENT ON TABLE mvbt.dumped_commits IS
	'internal: always empty; pg_dump moves the commit log through it';

CREATE FUNCTION mvbt.restore_commit() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
	INSERT INTO mvbt.commit_log VALUES (NEW.*) ON CONFLICT DO NOTHING;
	RETURN NULL;
END
$$;
COMMENT ON FUNCTION mvbt.restore_commit IS 'internal: pass a dumped commit on';

CREATE TRIGGER restore_commit BEFORE INSERT ON mvbt.dumped_commits
FOR EACH ROW EXECUTE FUNCTION mvbt.restore_commit();
ALTER TABLE mvbt.dumped_commits ENABLE ALWAYS TRIGGER restore_commit;

CREATE FUNCTION mvbt.commits_to_dump()
RETURNS SETOF mvbt.commit_log AS 'MODULE_PATHNAME', 'mvbt_commits_to_dump'
LANGUAGE c STABLE;
COMMENT ON FUNCTION mvbt.commits_to_dump IS
	'internal: the commits that the current user may see, for pg_dump';

SELECT pg_extension_config_dump('mvbt.dumped_commits',
	'WHERE false UNION ALL SELECT * FROM mvbt.commits_to_dump()');
SELECT pg_extension_config_dump('mvbt.coverage',
	'WHERE history IN (SELECT oid FROM pg_class)');
SELECT pg_extension_config_dump('mvbt.clock_mark', '');

-- Rights, whatever the installer's default privileges are

DO $$
DECLARE
	grantee text;
BEGIN
	FOR grantee IN
		SELECT DISTINCT
			CASE acl.grantee WHEN 0 THEN 'PUBLIC' ELSE acl.grantee::regrole::text END
		FROM pg_default_acl, aclexplode(defaclacl) acl
		WHERE acl.grantee <> quote_ident(current_user)::regrole
	LOOP
		EXECUTE format('REVOKE ALL ON mvbt.commit_log, mvbt.coverage, '
			'mvbt.backfills, mvbt.clock_mark, mvbt.dumped_commits, '
			'mvbt.visible_commits, mvbt.commits FROM %s', grantee);
		EXECUTE format('REVOKE ALL ON FUNCTION mvbt.travel_to FROM %s', grantee);
	END LOOP;
END
$$;

GRANT SELECT ON mvbt.versioned_tables, mvbt.commits, mvbt.visible_commits,
	mvbt.coverage, mvbt.clock_mark, mvbt.dumped_commits TO PUBLIC;
GRANT EXECUTE ON FUNCTION mvbt.capture(oid, tid),
	mvbt.capture(oid, tid, tid), mvbt.kept_in, mvbt.table_policies,
	mvbt.require_history, mvbt.checked_time, mvbt.history_start,
	mvbt.first_instant, mvbt.last_instant, mvbt.changed_columns,
	mvbt.may_see_commit, mvbt.commits_to_dump TO PUBLIC;

-- A view or function that decides about access sees the past as well.
REVOKE ALL ON FUNCTION mvbt.travel_to FROM PUBLIC;
GRANT EXECUTE ON FUNCTION mvbt.travel_to TO pg_database_owner WITH GRANT OPTION;

-- Following DDL

CREATE FUNCTION mvbt.follow_ddl()
RETURNS event_trigger AS 'MODULE_PATHNAME', 'mvbt_follow_ddl' LANGUAGE c;
COMMENT ON FUNCTION mvbt.follow_ddl IS
	'internal: make histories follow commands on their tables';

CREATE EVENT TRIGGER mvbt_command_start ON ddl_command_start
EXECUTE FUNCTION mvbt.follow_ddl();
CREATE EVENT TRIGGER mvbt_command_end ON ddl_command_end
EXECUTE FUNCTION mvbt.follow_ddl();
CREATE EVENT TRIGGER mvbt_drop ON sql_drop EXECUTE FUNCTION mvbt.follow_ddl();
CREATE EVENT TRIGGER mvbt_rewrite ON table_rewrite
EXECUTE FUNCTION mvbt.follow_ddl();

ALTER EVENT TRIGGER mvbt_command_start ENABLE ALWAYS;
ALTER EVENT TRIGGER mvbt_command_end ENABLE ALWAYS;
ALTER EVENT TRIGGER mvbt_drop ENABLE ALWAYS;
ALTER EVENT TRIGGER mvbt_rewrite ENABLE ALWAYS;

COMMENT ON EVENT TRIGGER mvbt_command_start IS 'system versioning follows DDL';
COMMENT ON EVENT TRIGGER mvbt_command_end IS 'system versioning follows DDL';
COMMENT ON EVENT TRIGGER mvbt_drop IS 'system versioning follows DROP';
COMMENT ON EVENT TRIGGER mvbt_rewrite IS 'system versioning follows rewrites';
