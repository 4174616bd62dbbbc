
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
