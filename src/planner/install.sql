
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
