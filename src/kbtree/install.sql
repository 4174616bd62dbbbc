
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
	'MODULE_PATHNAME' LANGUAGE c IMMUTABLE PARALLEL SAFE;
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
