\echo Use "CREATE EXTENSION mvbt" to load this file. \quit

GRANT USAGE ON SCHEMA mvbt TO PUBLIC;

/*
 * Key types.  Each access method gets a copy of btree's operator classes, so
 * that it takes the same types, with the same cross-type comparisons.
 */

CREATE FUNCTION mvbt.mirror_operator_class(btree_class oid, method name)
RETURNS void
LANGUAGE plpgsql STRICT
SET search_path = pg_catalog, pg_temp
AS $$
DECLARE
	class pg_opclass;
	method_oid oid := (SELECT oid FROM pg_am WHERE amname = method);
	home oid;
	family_name name;
	family text;
	family_oid oid;
	members text;
BEGIN
	SELECT * INTO STRICT class FROM pg_opclass WHERE oid = btree_class;
	home := CASE class.opcnamespace WHEN 'pg_catalog'::regnamespace
		THEN 'mvbt'::regnamespace ELSE class.opcnamespace END;
	IF EXISTS (SELECT FROM pg_opclass
			   WHERE (opcmethod, opcname, opcnamespace) =
					 (method_oid, class.opcname, home)) THEN
		RETURN;
	END IF;

	SELECT opfname INTO family_name FROM pg_opfamily WHERE oid = class.opcfamily;
	family := format('%s.%I', home::regnamespace, family_name);
	IF NOT EXISTS (SELECT FROM pg_opfamily
				   WHERE (opfmethod, opfname, opfnamespace) =
						 (method_oid, family_name, home)) THEN
		EXECUTE format('CREATE OPERATOR FAMILY %s USING %I', family, method);
		EXECUTE format('COMMENT ON OPERATOR FAMILY %s USING %I IS %L', family,
					   method, 'the comparisons of the btree family of this name');
		IF method = 'kbtree' THEN
			EXECUTE format('ALTER OPERATOR FAMILY %s USING kbtree '
						   'ADD OPERATOR 6 mvbt.~ (internal, internal)', family);
		END IF;
	END IF;
	SELECT oid INTO family_oid FROM pg_opfamily
	WHERE (opfmethod, opfname, opfnamespace) = (method_oid, family_name, home);

	/* Members for the class's own type go in the class, others in the family. */
	FOR members IN
		WITH member (left_type, right_type, definition) AS (
			SELECT amoplefttype, amoprighttype,
				   format('OPERATOR %s %s', amopstrategy, amopopr::regoperator)
			FROM pg_amop o
			WHERE amopfamily = class.opcfamily AND NOT EXISTS (
				SELECT FROM pg_amop
				WHERE amopfamily = family_oid AND amopopr = o.amopopr)
			UNION ALL
			SELECT amproclefttype, amprocrighttype,
				   format('FUNCTION %s (%s, %s) %s', amprocnum,
						  amproclefttype::regtype, amprocrighttype::regtype,
						  amproc::regprocedure)
			FROM pg_amproc p
			WHERE amprocfamily = class.opcfamily AND amprocnum <= 2
				AND NOT EXISTS (
					SELECT FROM pg_amproc
					WHERE (amprocfamily, amproclefttype, amprocrighttype,
						   amprocnum) = (family_oid, p.amproclefttype,
										 p.amprocrighttype, p.amprocnum)))
		SELECT format(
			'CREATE OPERATOR CLASS %s.%I %s FOR TYPE %s USING %I FAMILY %s AS %s',
			home::regnamespace, class.opcname,
			CASE WHEN class.opcdefault THEN 'DEFAULT' END,
			class.opcintype::regtype, method, family,
			coalesce(string_agg(definition, ', '),
					 format('STORAGE %s', class.opcintype::regtype)))
		FROM member
		WHERE left_type = class.opcintype AND right_type = class.opcintype
		UNION ALL
		SELECT format('ALTER OPERATOR FAMILY %s USING %I ADD %s', family, method,
					  string_agg(definition, ', '))
		FROM member
		WHERE left_type <> right_type
		HAVING count(*) > 0
	LOOP
		EXECUTE members;
	END LOOP;
	EXECUTE format('COMMENT ON OPERATOR CLASS %s.%I USING %I IS %L',
				   home::regnamespace, class.opcname, method,
				   'the order of the btree class of this name');
END
$$;
COMMENT ON FUNCTION mvbt.mirror_operator_class(oid, name) IS
	'internal: copy a btree operator class to an access method';
REVOKE ALL ON FUNCTION mvbt.mirror_operator_class(oid, name) FROM PUBLIC;

CREATE FUNCTION mvbt.mirror_builtin_classes(method name)
RETURNS void
LANGUAGE plpgsql STRICT
SET search_path = pg_catalog, pg_temp
AS $$
BEGIN
	/* Objects that initdb made have OIDs below 16384. */
	PERFORM mvbt.mirror_operator_class(c.oid, method)
	FROM pg_opclass c JOIN pg_am a ON a.oid = c.opcmethod
	WHERE a.amname = 'btree' AND c.oid < 16384
	ORDER BY c.opcdefault DESC, c.oid;
END
$$;
COMMENT ON FUNCTION mvbt.mirror_builtin_classes(name) IS
	'internal: copy the built-in btree operator classes to an access method';
REVOKE ALL ON FUNCTION mvbt.mirror_builtin_classes(name) FROM PUBLIC;

CREATE FUNCTION mvbt.add_key_type(type regtype)
RETURNS void
LANGUAGE plpgsql STRICT
SET search_path = pg_catalog, pg_temp
AS $$
BEGIN
	PERFORM mvbt.mirror_operator_class(c.oid, ours.amname)
	FROM pg_opclass c
		JOIN pg_am btree ON btree.oid = c.opcmethod,
		pg_am ours
		JOIN pg_proc handler ON handler.oid = ours.amhandler
	WHERE btree.amname = 'btree' AND c.opcintype = type
		AND handler.pronamespace = 'mvbt'::regnamespace
	ORDER BY c.opcdefault DESC, c.oid;
	IF NOT FOUND THEN
		RAISE undefined_object USING
			MESSAGE = format('type %s has no btree operator class of its own', type),
			HINT = 'Domains, enums, arrays, ranges and composite types work '
				'without this call.  Other types need a btree operator class first.';
	END IF;
END
$$;
COMMENT ON FUNCTION mvbt.add_key_type(regtype) IS
	'let a type from another extension be a key of our indexes';
REVOKE ALL ON FUNCTION mvbt.add_key_type(regtype) FROM PUBLIC;

/* The strategy numbers are those of opclass.h. */
CREATE FUNCTION mvbt.add_period_operators(method name)
RETURNS void
LANGUAGE plpgsql STRICT
SET search_path = pg_catalog, pg_temp
AS $$
BEGIN
	EXECUTE format(
		'ALTER OPERATOR FAMILY mvbt.range_ops USING %I ADD %s,
			OPERATOR 19 @> (anyrange, anyelement)', method,
		(SELECT string_agg(format('OPERATOR %s %s (anyrange, %s)',
								  first + position, operator, argument), ', ')
		 FROM unnest(ARRAY['<<', '&<', '&&', '&>', '>>', '-|-', '@>', '<@'])
				WITH ORDINALITY AS o (operator, position),
			  (VALUES (10, 'anyrange'), (20, 'anymultirange')) AS a (first, argument)));
END
$$;
COMMENT ON FUNCTION mvbt.add_period_operators(name) IS
	'internal: let an access method search by the operators on ranges';
REVOKE ALL ON FUNCTION mvbt.add_period_operators(name) FROM PUBLIC;

/* Upkeep */

CREATE FUNCTION mvbt.verify(index regclass)
RETURNS void
AS 'MODULE_PATHNAME', 'upkeep_verify' LANGUAGE c STRICT;
COMMENT ON FUNCTION mvbt.verify(regclass) IS
	'check an index''s invariants and that it matches its table';

CREATE FUNCTION mvbt.compact(index regclass)
RETURNS void
AS 'MODULE_PATHNAME', 'upkeep_compact' LANGUAGE c STRICT;
COMMENT ON FUNCTION mvbt.compact(regclass) IS
	'rebuild an index as one tree, beside its readers and writers';

/* The multiversion B-tree */

CREATE FUNCTION mvbt.mvbt_handler(internal)
RETURNS index_am_handler
AS 'MODULE_PATHNAME' LANGUAGE c;
COMMENT ON FUNCTION mvbt.mvbt_handler(internal) IS
	'handler of the mvbt access method';

CREATE ACCESS METHOD mvbt TYPE INDEX HANDLER mvbt.mvbt_handler;
COMMENT ON ACCESS METHOD mvbt IS 'multiversion B-tree: what held at a time';

SELECT mvbt.mirror_builtin_classes('mvbt');
SELECT mvbt.add_period_operators('mvbt');

CREATE FUNCTION mvbt.structure(
	index regclass,
	OUT run bigint, OUT rows bigint, OUT dead_rows bigint, OUT side_rows bigint,
	OUT copies bigint, OUT pages bigint, OUT leaves bigint, OUT height integer,
	OUT version_splits bigint, OUT key_splits bigint, OUT merges bigint)
RETURNS SETOF record
AS 'MODULE_PATHNAME', 'mvbt_structure' LANGUAGE c STRICT ROWS 4;
COMMENT ON FUNCTION mvbt.structure(regclass) IS
	'the runs of an mvbt index, with the splits and merges that built each';

/* The SB-tree */

CREATE FUNCTION mvbt.sbtree_handler(internal)
RETURNS index_am_handler
AS 'MODULE_PATHNAME' LANGUAGE c STRICT;
COMMENT ON FUNCTION mvbt.sbtree_handler(internal) IS
	'handler of the sbtree access method';

CREATE ACCESS METHOD sbtree TYPE INDEX HANDLER mvbt.sbtree_handler;
COMMENT ON ACCESS METHOD sbtree IS
	'SB-tree: aggregates over time without reading the rows';

SELECT mvbt.mirror_builtin_classes('sbtree');
SELECT mvbt.add_period_operators('sbtree');

CREATE FUNCTION mvbt.timeline(
	source regclass, during anyrange,
	value name DEFAULT NULL, groups jsonb DEFAULT NULL)
RETURNS TABLE (
	period anyrange, count bigint,
	sum numeric, avg numeric, min numeric, max numeric)
AS 'MODULE_PATHNAME', 'sbtree_timeline' LANGUAGE c STABLE PARALLEL RESTRICTED;
COMMENT ON FUNCTION mvbt.timeline IS
	'the aggregates of an sbtree index as steps over time';

CREATE FUNCTION mvbt.summarize(
	source regclass, during anyrange,
	value name DEFAULT NULL, groups jsonb DEFAULT NULL,
	OUT min_count bigint, OUT max_count bigint, OUT avg_count numeric,
	OUT min_sum numeric, OUT max_sum numeric, OUT avg_sum numeric,
	OUT integral numeric, OUT started bigint, OUT ended bigint)
AS 'MODULE_PATHNAME', 'sbtree_summarize' LANGUAGE c STABLE PARALLEL RESTRICTED
COST 100;
COMMENT ON FUNCTION mvbt.summarize IS
	'peaks, time-weighted means and the integral from an sbtree index';

/* A quoted step has no type, and takes the form for text. */
DO $$
DECLARE
	step text;
BEGIN
	FOREACH step IN ARRAY '{interval, bigint, text}'::text[] LOOP
		EXECUTE format($f$
			CREATE FUNCTION mvbt.series(
				source regclass, during anyrange, step %1$s,
				value name DEFAULT NULL, groups jsonb DEFAULT NULL,
				OUT bucket anyrange, OUT groups jsonb,
				OUT min_count bigint, OUT max_count bigint, OUT avg_count numeric,
				OUT min_sum numeric, OUT max_sum numeric, OUT avg_sum numeric,
				OUT integral numeric, OUT started bigint, OUT ended bigint)
			RETURNS SETOF record
			AS 'MODULE_PATHNAME', 'sbtree_series'
			LANGUAGE c STABLE PARALLEL RESTRICTED;
			COMMENT ON FUNCTION mvbt.series(regclass, anyrange, %1$s, name, jsonb)
				IS 'a summary from an sbtree index for each bucket and group'
		$f$, step);
	END LOOP;
END
$$;

/* The kbtree access method */

CREATE FUNCTION mvbt.kbtree_handler(internal) RETURNS index_am_handler AS
	'MODULE_PATHNAME' LANGUAGE c STRICT;
COMMENT ON FUNCTION mvbt.kbtree_handler(internal) IS
	'internal: the handler of the kbtree access method';

CREATE ACCESS METHOD kbtree TYPE INDEX HANDLER mvbt.kbtree_handler;
COMMENT ON ACCESS METHOD kbtree
	IS 'an ordered index on several columns that stores each prefix once';

/* No query can name this operator, since no SQL value is of type internal. */
CREATE FUNCTION mvbt.kbtree_seek(internal, internal) RETURNS boolean AS
	'MODULE_PATHNAME', 'index_marker' LANGUAGE c IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION mvbt.kbtree_seek(internal, internal) IS
	'internal: implements the operator mvbt.~';

CREATE OPERATOR mvbt.~(FUNCTION = mvbt.kbtree_seek, LEFTARG = internal,
					   RIGHTARG = internal);
COMMENT ON OPERATOR mvbt.~(internal, internal) IS
	'internal: carries a row comparison to a kbtree scan';

SELECT mvbt.mirror_builtin_classes('kbtree');

CREATE FUNCTION mvbt.kbtree_levels(index regclass, OUT height integer,
								   OUT pages bigint, OUT attribute name,
								   OUT nodes bigint,
								   OUT lifted bigint) RETURNS SETOF record AS
	'MODULE_PATHNAME' LANGUAGE c STRICT ROWS 20;
COMMENT ON FUNCTION mvbt.kbtree_levels(regclass) IS
	'how many values of each key column a kbtree has at each height';

/* Aggregates over time that need no index */

CREATE FUNCTION mvbt.tcount_gather(internal, anyrange) RETURNS internal
	AS 'MODULE_PATHNAME', 'mvbt_tcount_gather'
	LANGUAGE c IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION mvbt.tcount_gather IS 'transition function of tcount';

DO $$
DECLARE
	names text[] := '{tsum, tavg, tmin, tmax}';
	results text[] := '{sum, mean, least, greatest}';
	period text;
	options text;
BEGIN
	FOR i IN 1 .. 4 LOOP
		EXECUTE format($f$
			CREATE FUNCTION mvbt.%1$s_gather(internal, anyelement, anycompatiblerange)
				RETURNS internal AS 'MODULE_PATHNAME', 'mvbt_%1$s_gather'
				LANGUAGE c IMMUTABLE PARALLEL SAFE;
			COMMENT ON FUNCTION mvbt.%1$s_gather
				IS 'transition function of %1$s'
		$f$, names[i]);
	END LOOP;

	FOREACH period IN ARRAY
		'{tstzrange, tsrange, daterange, int4range, int8range}'::text[]
	LOOP
		options := format($f$
			STYPE = internal, SSPACE = 2048, PARALLEL = SAFE,
			FINALFUNC = mvbt.%s_steps, FINALFUNC_MODIFY = SHAREABLE
		$f$, period);
		EXECUTE format($f$
			CREATE TYPE mvbt.%1$s_step AS (period %1$s, value numeric);
			COMMENT ON TYPE mvbt.%1$s_step
				IS 'a period and the value that an aggregate has throughout it';
			CREATE FUNCTION mvbt.%1$s_steps(internal) RETURNS mvbt.%1$s_step[]
				AS 'MODULE_PATHNAME', 'mvbt_steps'
				LANGUAGE c IMMUTABLE PARALLEL SAFE;
			COMMENT ON FUNCTION mvbt.%1$s_steps
				IS 'final function of the aggregates over %1$s';
			CREATE AGGREGATE mvbt.tcount(period %1$s)
				(SFUNC = mvbt.tcount_gather, %2$s);
			COMMENT ON AGGREGATE mvbt.tcount(%1$s)
				IS 'the number of periods that hold, as steps over time'
		$f$, period, options);
		FOR i IN 1 .. 4 LOOP
			EXECUTE format($f$
				CREATE AGGREGATE mvbt.%3$s(value anyelement, period %1$s)
					(SFUNC = mvbt.%3$s_gather, %2$s);
				COMMENT ON AGGREGATE mvbt.%3$s(anyelement, %1$s)
					IS 'the %4$s of the values that hold, as steps over time'
			$f$, period, options, names[i], results[i]);
		END LOOP;
	END LOOP;
END
$$;

/*
 * What the planner turns conditions on time into.  The operators take the type
 * internal, so no query can name them.
 */

CREATE FUNCTION mvbt.bound_test(regtype, text, anyelement, boolean)
RETURNS bytea
AS 'MODULE_PATHNAME' LANGUAGE c STABLE PARALLEL SAFE;
COMMENT ON FUNCTION mvbt.bound_test(regtype, text, anyelement, boolean) IS
	'internal: a condition on one bound of a period';

CREATE FUNCTION mvbt.range_test(regtype, text, anyrange)
RETURNS bytea
AS 'MODULE_PATHNAME' LANGUAGE c STABLE PARALLEL SAFE;
COMMENT ON FUNCTION mvbt.range_test(regtype, text, anyrange) IS
	'internal: a range made of a pair overlaps another';

CREATE FUNCTION mvbt.overlaps_test(regtype, anyelement, anyelement)
RETURNS bytea
AS 'MODULE_PATHNAME' LANGUAGE c STABLE PARALLEL SAFE;
COMMENT ON FUNCTION mvbt.overlaps_test(regtype, anyelement, anyelement) IS
	'internal: a pair OVERLAPS another';

CREATE FUNCTION mvbt.passes_test(internal, bytea)
RETURNS boolean
AS 'MODULE_PATHNAME', 'index_marker' LANGUAGE c STABLE PARALLEL SAFE;
COMMENT ON FUNCTION mvbt.passes_test(internal, bytea) IS
	'implementation of the ? operator';

CREATE OPERATOR mvbt.? (
	LEFTARG = internal, RIGHTARG = bytea, FUNCTION = mvbt.passes_test);
COMMENT ON OPERATOR mvbt.? (internal, bytea) IS
	'internal: hands a condition on time to an index';

CREATE FUNCTION mvbt.comes_in_order(internal, integer)
RETURNS boolean
AS 'MODULE_PATHNAME', 'index_marker' LANGUAGE c STABLE PARALLEL SAFE;
COMMENT ON FUNCTION mvbt.comes_in_order(internal, integer) IS
	'implementation of the ?> operator';

CREATE OPERATOR mvbt.?> (
	LEFTARG = internal, RIGHTARG = integer, FUNCTION = mvbt.comes_in_order);
COMMENT ON OPERATOR mvbt.?> (internal, integer) IS
	'internal: tells an index in which order to return rows';

ALTER OPERATOR FAMILY mvbt.integer_ops USING mvbt ADD
	OPERATOR 30 mvbt.? (internal, bytea), OPERATOR 31 mvbt.?> (internal, integer);
ALTER OPERATOR FAMILY mvbt.datetime_ops USING mvbt ADD
	OPERATOR 30 mvbt.? (internal, bytea), OPERATOR 31 mvbt.?> (internal, integer);
ALTER OPERATOR FAMILY mvbt.range_ops USING mvbt ADD
	OPERATOR 30 mvbt.? (internal, bytea), OPERATOR 31 mvbt.?> (internal, integer);

/* System versioning: what it keeps */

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

/* Looking inside an index */

CREATE FUNCTION mvbt.stats(
	index regclass,
	OUT method text, OUT format_version integer, OUT height integer,
	OUT runs integer, OUT pages bigint, OUT pages_by_kind jsonb, OUT fill real,
	OUT rows bigint, OUT pending_rows bigint, OUT dead_rows bigint,
	OUT copies_per_row real, OUT advice text)
AS 'MODULE_PATHNAME', 'inspect_stats' LANGUAGE c STRICT;
COMMENT ON FUNCTION mvbt.stats(regclass) IS
	'the state of an index, and what upkeep would pay';

CREATE FUNCTION mvbt.pages(
	index regclass,
	OUT block bigint, OUT kind text, OUT owner bigint, OUT level integer,
	OUT entries integer, OUT dead_entries integer, OUT free_bytes integer,
	OUT right_link bigint, OUT lsn pg_lsn)
RETURNS SETOF record
AS 'MODULE_PATHNAME', 'inspect_pages' LANGUAGE c STRICT;
COMMENT ON FUNCTION mvbt.pages(regclass) IS 'the pages of an index';

CREATE FUNCTION mvbt.draw(index regclass)
RETURNS text
AS 'MODULE_PATHNAME', 'inspect_draw' LANGUAGE c STRICT;
COMMENT ON FUNCTION mvbt.draw(regclass) IS 'a picture of an index, as SVG';
