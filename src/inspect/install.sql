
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
