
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
