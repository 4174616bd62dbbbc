\echo Use "ALTER EXTENSION mvbt UPDATE TO '1.1'" to load this file. \quit

/*
 * Key types.  A copy of an operator class lives in a copy of its whole btree
 * family: a search by another type of the family needs that type's members too.
 */

CREATE FUNCTION mvbt.missing_members(btree_family oid, family oid)
RETURNS TABLE (left_type oid, right_type oid, definition text)
LANGUAGE sql STABLE STRICT
SET search_path = pg_catalog, pg_temp
AS $$
	SELECT amoplefttype, amoprighttype,
		   format('OPERATOR %s %s', amopstrategy, amopopr::regoperator)
	FROM pg_amop o
	WHERE amopfamily = btree_family AND NOT EXISTS (
		SELECT FROM pg_amop
		WHERE amopfamily = family
			AND (amopopr = o.amopopr OR
				 (amoplefttype, amoprighttype, amopstrategy) =
				 (o.amoplefttype, o.amoprighttype, o.amopstrategy)))
	UNION ALL
	SELECT amproclefttype, amprocrighttype,
		   format('FUNCTION %s (%s, %s) %s', amprocnum, amproclefttype::regtype,
				  amprocrighttype::regtype, amproc::regprocedure)
	FROM pg_amproc p
	WHERE amprocfamily = btree_family AND amprocnum <= 2 AND NOT EXISTS (
		SELECT FROM pg_amproc
		WHERE (amprocfamily, amproclefttype, amprocrighttype, amprocnum) =
			  (family, p.amproclefttype, p.amprocrighttype, p.amprocnum))
$$;
COMMENT ON FUNCTION mvbt.missing_members(oid, oid) IS
	'internal: what a btree operator family has and its copy lacks';
REVOKE ALL ON FUNCTION mvbt.missing_members(oid, oid) FROM PUBLIC;

CREATE FUNCTION mvbt.create_class_copy(class pg_opclass, method name, home oid)
RETURNS void
LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp
AS $$
DECLARE
	family_name name := (SELECT opfname FROM pg_opfamily
						 WHERE oid = class.opcfamily);
	family text := format('%s.%I USING %I', home::regnamespace, family_name,
						  method);
	family_oid oid;
	member text;
BEGIN
	LOOP
		SELECT f.oid INTO family_oid
		FROM pg_opfamily f JOIN pg_am a ON a.oid = opfmethod
		WHERE (amname, opfname, opfnamespace) = (method, family_name, home);
		EXIT WHEN FOUND;
		EXECUTE format('CREATE OPERATOR FAMILY %s', family);
		EXECUTE format('COMMENT ON OPERATOR FAMILY %s IS %L', family,
					   'the comparisons of the btree family of this name');
		IF method = 'kbtree' THEN
			EXECUTE format('ALTER OPERATOR FAMILY %s '
						   'ADD OPERATOR 6 mvbt.~ (internal, internal)', family);
		END IF;
	END LOOP;

	/*
	 * The type's own members may be in the family already, for another class's
	 * sake.  They move into this class, so that none can go while it stays.
	 */
	FOR member IN
		SELECT format('%s %s (%3$s, %3$s)', kind, number, class.opcintype::regtype)
		FROM (SELECT tableoid, oid, 'OPERATOR', amopstrategy FROM pg_amop
			  WHERE (amopfamily, amoplefttype, amoprighttype) =
					(family_oid, class.opcintype, class.opcintype)
				  AND amopstrategy <= 5
			  UNION ALL
			  SELECT tableoid, oid, 'FUNCTION', amprocnum FROM pg_amproc
			  WHERE (amprocfamily, amproclefttype, amprocrighttype) =
					(family_oid, class.opcintype, class.opcintype))
			AS own (catalog, id, kind, number)
		JOIN pg_depend ON (classid, objid) = (catalog, id)
		WHERE refclassid = 'pg_opfamily'::regclass
	LOOP
		EXECUTE format('ALTER OPERATOR FAMILY %s DROP %s', family, member);
	END LOOP;

	EXECUTE format(
		'CREATE OPERATOR CLASS %s.%I %s FOR TYPE %s USING %I FAMILY %s.%I AS %s',
		home::regnamespace, class.opcname,
		CASE WHEN class.opcdefault THEN 'DEFAULT' END,
		class.opcintype::regtype, method, home::regnamespace, family_name,
		(SELECT coalesce(string_agg(definition, ', '),
						 format('STORAGE %s', class.opcintype::regtype))
		 FROM mvbt.missing_members(class.opcfamily, family_oid)
		 WHERE (left_type, right_type) = (class.opcintype, class.opcintype)));
	EXECUTE format('COMMENT ON OPERATOR CLASS %s.%I USING %I IS %L',
				   home::regnamespace, class.opcname, method,
				   'the order of the btree class of this name');
END
$$;
COMMENT ON FUNCTION mvbt.create_class_copy(pg_opclass, name, oid) IS
	'internal: create the copy of a btree operator class in a schema';
REVOKE ALL ON FUNCTION mvbt.create_class_copy(pg_opclass, name, oid) FROM PUBLIC;

CREATE OR REPLACE FUNCTION mvbt.mirror_operator_class(btree_class oid, method name)
RETURNS void
LANGUAGE plpgsql STRICT
SET search_path = pg_catalog, pg_temp
AS $$
DECLARE
	class pg_opclass;
	home oid;
	family oid;
	members text;
BEGIN
	SELECT * INTO STRICT class FROM pg_opclass WHERE oid = btree_class;
	home := CASE class.opcnamespace WHEN 'pg_catalog'::regnamespace
		THEN 'mvbt'::regnamespace ELSE class.opcnamespace END;
	LOOP
		SELECT opcfamily INTO family
		FROM pg_opclass JOIN pg_am a ON a.oid = opcmethod
		WHERE (amname, opcname, opcnamespace) = (method, class.opcname, home);
		EXIT WHEN FOUND;
		PERFORM mvbt.create_class_copy(class, method, home);
	END LOOP;

	/* A class of this name that compares otherwise is no copy: leave it. */
	IF (SELECT count(*) = 2 AND count(DISTINCT amproc::oid) = 1 FROM pg_amproc
		WHERE amprocfamily IN (class.opcfamily, family) AND amprocnum = 1
			AND (amproclefttype, amprocrighttype) =
				(class.opcintype, class.opcintype)) THEN
		SELECT string_agg(definition, ', ') INTO members
		FROM mvbt.missing_members(class.opcfamily, family);
	END IF;
	IF members IS NOT NULL THEN
		EXECUTE format('ALTER OPERATOR FAMILY %s ADD %s',
			(pg_identify_object('pg_opfamily'::regclass, family, 0)).identity,
			members);
	END IF;
END
$$;

/* Complete the copies that add_key_type made under 1.0. */
SELECT mvbt.mirror_operator_class(original.oid, ours.amname)
FROM pg_catalog.pg_opclass original
	JOIN pg_catalog.pg_am btree ON btree.oid = original.opcmethod
	JOIN pg_catalog.pg_opclass copy USING (opcname, opcnamespace, opcintype)
	JOIN pg_catalog.pg_am ours ON ours.oid = copy.opcmethod
WHERE btree.amname = 'btree' AND ours.amname IN ('mvbt', 'sbtree', 'kbtree')
	AND opcnamespace <> 'pg_catalog'::pg_catalog.regnamespace;

/*
 * These are for all, whatever the default privileges say.  The planner puts the
 * first into plans, and does without an index condition where it may not.  The
 * others check the caller's rights on the table, or read no table.
 */
GRANT EXECUTE ON FUNCTION mvbt.bound_test, mvbt.range_test, mvbt.overlaps_test,
	mvbt.passes_test, mvbt.comes_in_order, mvbt.kbtree_seek TO PUBLIC;
GRANT EXECUTE ON FUNCTION mvbt.verify, mvbt.compact, mvbt.structure,
	mvbt.kbtree_levels, mvbt.stats, mvbt.pages, mvbt.draw, mvbt.timeline,
	mvbt.summarize TO PUBLIC;
DO $$
DECLARE
	routine pg_catalog.regprocedure;
BEGIN
	FOR routine IN
		SELECT oid FROM pg_catalog.pg_proc
		WHERE pronamespace = 'mvbt'::pg_catalog.regnamespace
			AND proname ~ '^(series|t(count|sum|avg|min|max)(_gather)?|.*range_steps)$'
	LOOP
		EXECUTE pg_catalog.format('GRANT EXECUTE ON FUNCTION %s TO PUBLIC', routine);
	END LOOP;
END
$$;

/* More of what people write reaches the indexes. */

CREATE FUNCTION mvbt.input_test(bytea, boolean, regproc, VARIADIC "any")
RETURNS bytea
AS 'MODULE_PATHNAME' LANGUAGE c STABLE PARALLEL SAFE;
COMMENT ON FUNCTION mvbt.input_test IS
	'internal: a condition on a bound that is inside a monotone function';

CREATE FUNCTION mvbt.advise(query text)
RETURNS TABLE (relation regclass, advice text, statement text)
AS 'MODULE_PATHNAME', 'advise_query' LANGUAGE c STRICT ROWS 3;
COMMENT ON FUNCTION mvbt.advise IS
	'which of our indexes would serve a query, or why one that exists does not';

GRANT EXECUTE ON FUNCTION mvbt.input_test, mvbt.advise TO PUBLIC;

CREATE OPERATOR CLASS mvbt.value_ops FOR TYPE anyelement USING sbtree
AS STORAGE anyelement;
COMMENT ON OPERATOR CLASS mvbt.value_ops USING sbtree IS
	'makes a column or an expression after the period a value to add up';
COMMENT ON OPERATOR FAMILY mvbt.value_ops USING sbtree IS
	'has no operators, since a value is never compared';

-- The strategy numbers are those of opclass.h.
DO $$
DECLARE
	family pg_catalog.text;
BEGIN
	FOREACH family IN ARRAY
		'{numeric,float,network,time,interval,multirange}'::pg_catalog.text[]
	LOOP
		EXECUTE pg_catalog.format(
			'ALTER OPERATOR FAMILY mvbt.%s_ops USING mvbt
			 ADD OPERATOR 30 mvbt.? (internal, bytea),
				 OPERATOR 31 mvbt.?> (internal, integer)', family);
	END LOOP;
	EXECUTE pg_catalog.format(
		'ALTER OPERATOR FAMILY mvbt.multirange_ops USING mvbt
		 ADD %s, OPERATOR 19 @> (anymultirange, anyelement)',
		(SELECT pg_catalog.string_agg(
					pg_catalog.format('OPERATOR %s %s (anymultirange, %s)',
									  first + position, operator, argument), ', ')
		 FROM pg_catalog.unnest(ARRAY['<<', '&<', '&&', '&>', '>>', '-|-', '@>', '<@'])
				WITH ORDINALITY AS o (operator, position),
			  (VALUES (10, 'anyrange'), (20, 'anymultirange')) AS a (first, argument)));
END
$$;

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

ALTER FUNCTION mvbt.versioning_settings RENAME TO old_settings;

CREATE FUNCTION mvbt.versioning_settings(
	OUT tbl regclass, OUT history regclass, OUT key name[], OUT ignore name[],
	OUT omit name[], OUT partition_interval text, OUT mirror_indexes boolean)
RETURNS SETOF record AS 'MODULE_PATHNAME', 'mvbt_versioning_settings'
LANGUAGE c STABLE;
COMMENT ON FUNCTION mvbt.versioning_settings IS
	'internal: the settings that the triggers carry';

CREATE OR REPLACE VIEW mvbt.versioned_tables AS
SELECT tbl, history, key, ignore, omit, partition_interval::interval, complete,
	capturing,
	CASE WHEN backfilling THEN
		(SELECT coalesce(round(100 * sum(next_block) / nullif(sum(blocks), 0), 1), 0)
		 FROM mvbt.backfills WHERE backfills.history = settings.history)
	END AS backfill_percent,
	mirror_indexes
FROM mvbt.versioning_settings() settings, mvbt.history_state(tbl, history);

DROP FUNCTION mvbt.old_settings;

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

-- Turning it on and off

DROP FUNCTION mvbt.enable_versioning;

CREATE FUNCTION mvbt.enable_versioning(
	tbl regclass, key name[] DEFAULT NULL, ignore name[] DEFAULT NULL,
	omit name[] DEFAULT NULL, history_schema name DEFAULT NULL,
	history_name name DEFAULT NULL, backfill boolean DEFAULT true,
	partition_interval interval DEFAULT NULL, tablespace name DEFAULT NULL,
	mirror_indexes boolean DEFAULT true)
RETURNS regclass AS 'MODULE_PATHNAME', 'mvbt_enable_versioning' LANGUAGE c;
COMMENT ON FUNCTION mvbt.enable_versioning IS
	'keep every version of a table''s rows; returns the history';

CREATE FUNCTION mvbt.alter_versioning(
	tbl regclass, key name[] DEFAULT NULL, omit name[] DEFAULT NULL,
	ignore name[] DEFAULT NULL, mirror_indexes boolean DEFAULT NULL)
RETURNS void AS 'MODULE_PATHNAME', 'mvbt_alter_versioning' LANGUAGE c;
COMMENT ON FUNCTION mvbt.alter_versioning IS
	'change the settings of a versioned table, without a gap';

CREATE FUNCTION mvbt.enable_schema_versioning(
	schema regnamespace, except_tables regclass[] DEFAULT NULL)
RETURNS bigint AS 'MODULE_PATHNAME', 'mvbt_enable_schema_versioning' LANGUAGE c;
COMMENT ON FUNCTION mvbt.enable_schema_versioning IS
	'version the tables of a schema, and those that are created later';

CREATE FUNCTION mvbt.disable_schema_versioning(schema regnamespace)
RETURNS bigint AS 'MODULE_PATHNAME', 'mvbt_disable_schema_versioning' LANGUAGE c;
COMMENT ON FUNCTION mvbt.disable_schema_versioning IS
	'stop versioning all tables of a schema';

GRANT EXECUTE ON FUNCTION mvbt.enable_versioning, mvbt.alter_versioning,
	mvbt.enable_schema_versioning, mvbt.disable_schema_versioning TO PUBLIC;

-- Tables without a key

CREATE FUNCTION mvbt.row_image(record)
RETURNS bytea AS 'MODULE_PATHNAME', 'mvbt_row_image'
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION mvbt.row_image IS 'internal: a row''s values as bytes';

CREATE FUNCTION mvbt.row_hash(record)
RETURNS bigint AS 'MODULE_PATHNAME', 'mvbt_row_hash'
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION mvbt.row_hash IS 'internal: the hash of mvbt.row_image';

GRANT EXECUTE ON FUNCTION mvbt.row_image, mvbt.row_hash TO PUBLIC;

-- Redaction

CREATE FUNCTION mvbt.redact_history(tbl regclass, key jsonb, new_values jsonb)
RETURNS bigint AS 'MODULE_PATHNAME', 'mvbt_redact_history' LANGUAGE c;
COMMENT ON FUNCTION mvbt.redact_history IS
	'overwrite columns in all of a row''s past';

CREATE FUNCTION mvbt.redact_context(stamps timestamptz[], keys text[])
RETURNS bigint AS 'MODULE_PATHNAME', 'mvbt_redact_context' LANGUAGE c;
COMMENT ON FUNCTION mvbt.redact_context IS
	'remove keys from the contexts of some commits';

GRANT EXECUTE ON FUNCTION mvbt.redact_history, mvbt.redact_context TO PUBLIC;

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

-- Reading the past

CREATE FUNCTION mvbt.history_covers_support(internal)
RETURNS internal AS 'MODULE_PATHNAME', 'mvbt_history_covers_support'
LANGUAGE c STRICT;
COMMENT ON FUNCTION mvbt.history_covers_support IS
	'internal: tell the planner that mvbt.history_covers removes no row';

CREATE FUNCTION mvbt.history_covers(tbl regclass, history regclass,
	first timestamptz, last timestamptz, sys_from timestamptz)
RETURNS boolean AS 'MODULE_PATHNAME', 'mvbt_require_history'
LANGUAGE c STABLE STRICT PARALLEL SAFE SUPPORT mvbt.history_covers_support;
COMMENT ON FUNCTION mvbt.history_covers IS
	'internal: mark a scan of a history that must be complete for a period';
GRANT EXECUTE ON FUNCTION mvbt.history_covers TO PUBLIC;

CREATE FUNCTION mvbt.reader_support(internal)
RETURNS internal AS 'MODULE_PATHNAME', 'mvbt_reader_support'
LANGUAGE c STRICT;
COMMENT ON FUNCTION mvbt.reader_support IS
	'internal: lock a table before a query on its past is planned';

CREATE FUNCTION mvbt.commit_role(stamp timestamptz)
RETURNS text AS 'MODULE_PATHNAME', 'mvbt_commit_role'
LANGUAGE c STABLE STRICT PARALLEL SAFE COST 10;
COMMENT ON FUNCTION mvbt.commit_role IS
	'internal: a commit''s role, as mvbt.commits shows it';

CREATE FUNCTION mvbt.commit_context(stamp timestamptz)
RETURNS jsonb AS 'MODULE_PATHNAME', 'mvbt_commit_context'
LANGUAGE c STABLE STRICT PARALLEL SAFE COST 10;
COMMENT ON FUNCTION mvbt.commit_context IS
	'internal: a commit''s context, as mvbt.commits shows it';

CREATE FUNCTION mvbt.changes(
	since timestamptz DEFAULT '-infinity', until timestamptz DEFAULT 'infinity')
RETURNS TABLE (stamp timestamptz, role text, context jsonb, tbl regclass,
	op text, key jsonb, old_row jsonb, new_row jsonb)
AS 'MODULE_PATHNAME', 'mvbt_changes' LANGUAGE c STABLE;
COMMENT ON FUNCTION mvbt.changes IS
	'each change to any table that the user may read';

GRANT EXECUTE ON FUNCTION mvbt.commit_role, mvbt.commit_context, mvbt.changes
	TO PUBLIC;

-- Undo

-- A default for the key would make a NULL that is passed mean "all rows".
DROP FUNCTION mvbt.restore(regclass, timestamptz, jsonb);

CREATE FUNCTION mvbt.restore(tbl regclass, as_of timestamptz)
RETURNS bigint AS 'MODULE_PATHNAME', 'mvbt_restore' LANGUAGE c;
COMMENT ON FUNCTION mvbt.restore(regclass, timestamptz) IS
	'put a table back as it was';

CREATE FUNCTION mvbt.restore(tbl regclass, as_of timestamptz, key jsonb)
RETURNS bigint AS 'MODULE_PATHNAME', 'mvbt_restore' LANGUAGE c;
COMMENT ON FUNCTION mvbt.restore(regclass, timestamptz, jsonb) IS
	'put one row back as it was';

CREATE FUNCTION mvbt.restore_tables(tables regclass[], as_of timestamptz)
RETURNS bigint AS 'MODULE_PATHNAME', 'mvbt_restore_tables' LANGUAGE c;
COMMENT ON FUNCTION mvbt.restore_tables(regclass[], timestamptz) IS
	'put several tables back as they were, all at once';

CREATE FUNCTION mvbt.restore_tables(
	tables regclass[], as_of timestamptz, filter jsonb)
RETURNS bigint AS 'MODULE_PATHNAME', 'mvbt_restore_tables' LANGUAGE c;
COMMENT ON FUNCTION mvbt.restore_tables(regclass[], timestamptz, jsonb) IS
	'put back the rows of several tables that have some values, then or now';

CREATE FUNCTION mvbt.revert_commits(stamps timestamptz[],
	dry_run boolean DEFAULT false, merge boolean DEFAULT false)
RETURNS TABLE (tbl regclass, key jsonb, action text)
AS 'MODULE_PATHNAME', 'mvbt_revert_commits' LANGUAGE c;
COMMENT ON FUNCTION mvbt.revert_commits IS
	'take back any set of commits, as one transaction';

GRANT EXECUTE ON FUNCTION mvbt.restore(regclass, timestamptz),
	mvbt.restore(regclass, timestamptz, jsonb),
	mvbt.restore_tables(regclass[], timestamptz),
	mvbt.restore_tables(regclass[], timestamptz, jsonb), mvbt.revert_commits
	TO PUBLIC;

-- The versioned tables that there are

CREATE FUNCTION mvbt.upgrade_versioning()
RETURNS void AS 'MODULE_PATHNAME', 'mvbt_upgrade_versioning' LANGUAGE c;
SELECT mvbt.upgrade_versioning();
DROP FUNCTION mvbt.upgrade_versioning();

/* Valid time */

-- See EITHER_WITHIN_STRATEGY in opclass.h.
CREATE OPERATOR mvbt.<@| (FUNCTION = pg_catalog.range_contained_by,
	LEFTARG = anyrange, RIGHTARG = anyrange);
COMMENT ON OPERATOR mvbt.<@| (anyrange, anyrange) IS
	'internal: <@, as a PERIOD foreign key looks for it';
ALTER OPERATOR FAMILY mvbt.range_ops USING mvbt
ADD OPERATOR 28 mvbt.<@| (anyrange, anyrange);

CREATE FUNCTION mvbt.declares(other regclass, VARIADIC "any")
RETURNS boolean AS 'MODULE_PATHNAME', 'mvbt_declares' LANGUAGE c STABLE;
COMMENT ON FUNCTION mvbt.declares IS
	'internal: names the table and the columns that a constraint concerns';

CREATE FUNCTION mvbt.check_periods()
RETURNS trigger AS 'MODULE_PATHNAME', 'mvbt_check_periods' LANGUAGE c;
COMMENT ON FUNCTION mvbt.check_periods IS
	'internal: check a write against a reference or a capacity';

CREATE FUNCTION mvbt.check_truncate()
RETURNS trigger AS 'MODULE_PATHNAME', 'mvbt_check_truncate' LANGUAGE c;
COMMENT ON FUNCTION mvbt.check_truncate IS 'internal: the same for a TRUNCATE';

CREATE FUNCTION mvbt.follow_partitions()
RETURNS event_trigger AS 'MODULE_PATHNAME', 'mvbt_follow_partitions' LANGUAGE c;
COMMENT ON FUNCTION mvbt.follow_partitions IS
	'internal: the same for partitions that come and go';

CREATE EVENT TRIGGER mvbt_periods_start ON ddl_command_start
WHEN TAG IN ('ALTER TABLE') EXECUTE FUNCTION mvbt.follow_partitions();
CREATE EVENT TRIGGER mvbt_periods_end ON ddl_command_end
EXECUTE FUNCTION mvbt.follow_partitions();
ALTER EVENT TRIGGER mvbt_periods_start ENABLE ALWAYS;
ALTER EVENT TRIGGER mvbt_periods_end ENABLE ALWAYS;
COMMENT ON EVENT TRIGGER mvbt_periods_start IS
	'refuses what could break a reference or a capacity for good';
COMMENT ON EVENT TRIGGER mvbt_periods_end IS
	'checks references and capacities when partitions come and go';

CREATE FUNCTION mvbt.add_period(tbl regclass, key name[], period name[])
RETURNS text AS 'MODULE_PATHNAME', 'mvbt_add_period' LANGUAGE c;
COMMENT ON FUNCTION mvbt.add_period IS
	'declare that the periods of a key do not overlap';

CREATE FUNCTION mvbt.drop_period(
	tbl regclass, key name[] DEFAULT NULL, period name[] DEFAULT NULL)
RETURNS void AS 'MODULE_PATHNAME', 'mvbt_drop_period' LANGUAGE c;
COMMENT ON FUNCTION mvbt.drop_period IS 'take back mvbt.add_period';

CREATE FUNCTION mvbt.add_period_reference(child regclass, key name[],
	period name[], parent regclass, deferred boolean DEFAULT false)
RETURNS text AS 'MODULE_PATHNAME', 'mvbt_add_period_reference' LANGUAGE c;
COMMENT ON FUNCTION mvbt.add_period_reference IS
	'require that a parent''s periods cover those of each child';

CREATE FUNCTION mvbt.drop_period_reference(child regclass,
	key name[] DEFAULT NULL, period name[] DEFAULT NULL,
	parent regclass DEFAULT NULL)
RETURNS void AS 'MODULE_PATHNAME', 'mvbt_drop_period_reference' LANGUAGE c;
COMMENT ON FUNCTION mvbt.drop_period_reference IS
	'take back mvbt.add_period_reference';

CREATE FUNCTION mvbt.add_capacity(tbl regclass, key name[], period name[],
	at_most numeric DEFAULT NULL, weight name DEFAULT NULL,
	capacity_from text DEFAULT NULL, deferred boolean DEFAULT false)
RETURNS text AS 'MODULE_PATHNAME', 'mvbt_add_capacity' LANGUAGE c;
COMMENT ON FUNCTION mvbt.add_capacity IS
	'limit how many rows a key has at any instant';

CREATE FUNCTION mvbt.drop_capacity(
	tbl regclass, key name[] DEFAULT NULL, period name[] DEFAULT NULL)
RETURNS void AS 'MODULE_PATHNAME', 'mvbt_drop_capacity' LANGUAGE c;
COMMENT ON FUNCTION mvbt.drop_capacity IS 'take back mvbt.add_capacity';

CREATE FUNCTION mvbt.update_portion(
	tbl regclass, key jsonb, portion anyrange, new_values jsonb)
RETURNS bigint AS 'MODULE_PATHNAME', 'mvbt_update_portion' LANGUAGE c;
COMMENT ON FUNCTION mvbt.update_portion IS
	'change a key''s rows for a part of time, and keep the rest';

CREATE FUNCTION mvbt.delete_portion(tbl regclass, key jsonb, portion anyrange)
RETURNS bigint AS 'MODULE_PATHNAME', 'mvbt_delete_portion' LANGUAGE c;
COMMENT ON FUNCTION mvbt.delete_portion IS
	'delete a key''s rows for a part of time, and keep the rest';

CREATE FUNCTION mvbt.merge_periods(target regclass, source regclass)
RETURNS bigint AS 'MODULE_PATHNAME', 'mvbt_merge_periods' LANGUAGE c;
COMMENT ON FUNCTION mvbt.merge_periods(regclass, regclass) IS
	'lay the rows of a source over a table, each for its period';

CREATE FUNCTION mvbt.merge_periods(
	target regclass, source regclass, close_missing anycompatible)
RETURNS bigint AS 'MODULE_PATHNAME', 'mvbt_merge_periods' LANGUAGE c;
COMMENT ON FUNCTION mvbt.merge_periods(regclass, regclass, anycompatible) IS
	'the same, and end the keys that the source lacks';

CREATE FUNCTION mvbt.declared_periods(regclass)
RETURNS TABLE (tbl regclass, kind text, name text, key name[], period name[],
	parent regclass, at_most text, weight text, capacity_from text,
	deferred boolean)
AS 'MODULE_PATHNAME', 'mvbt_declared_periods' LANGUAGE c STABLE STRICT ROWS 2;
COMMENT ON FUNCTION mvbt.declared_periods IS
	'internal: what the triggers of a table declare';

CREATE VIEW mvbt.periods AS
SELECT tbl, kind, name::name, key, period, parent, at_most::numeric,
	weight::name, capacity_from, deferred
FROM (SELECT DISTINCT tgrelid FROM pg_trigger
	  WHERE tgfoid = 'mvbt.check_periods'::regproc AND tgparentid = 0) tables,
	mvbt.declared_periods(tgrelid);
COMMENT ON VIEW mvbt.periods IS 'the periods, references and capacities of tables';

GRANT SELECT ON mvbt.periods TO PUBLIC;
GRANT EXECUTE ON FUNCTION mvbt.declares, mvbt.check_periods, mvbt.check_truncate,
	mvbt.add_period, mvbt.drop_period, mvbt.add_period_reference,
	mvbt.drop_period_reference, mvbt.add_capacity, mvbt.drop_capacity,
	mvbt.update_portion, mvbt.delete_portion,
	mvbt.merge_periods(regclass, regclass),
	mvbt.merge_periods(regclass, regclass, anycompatible), mvbt.declared_periods
	TO PUBLIC;
