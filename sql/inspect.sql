--
-- mvbt.stats, mvbt.pages and mvbt.draw
--
CREATE TEMP TABLE versions (name text, period int4range);
CREATE INDEX history ON versions USING mvbt (name, period);
SELECT method, format_version, runs, pages, pages_by_kind, rows, advice
FROM mvbt.stats('history');

-- New rows wait in the head, until VACUUM makes a run of them.
INSERT INTO versions
SELECT '<' || n % 100 || '>', int4range(n, n + 100) FROM generate_series(1, 5000) AS n;
INSERT INTO versions VALUES ('nobody', NULL);
SELECT runs, rows, pending_rows, advice FROM mvbt.stats('history');
VACUUM versions;
DELETE FROM versions WHERE name = '<7>';
VACUUM versions;
SELECT height, runs, rows, pending_rows, dead_rows,
	   copies_per_row BETWEEN 1 AND 2 AS has_copies, advice
FROM mvbt.stats('history');

-- The pages add up to that.
SELECT kind, level, sum(dead_entries) >= 50 AS has_dead FROM mvbt.pages('history')
GROUP BY kind, level ORDER BY kind COLLATE "C";
SELECT pages_by_kind = (SELECT jsonb_object_agg(kind, count)
						FROM (SELECT kind, count(*) FROM mvbt.pages('history')
							  GROUP BY kind) AS kinds) AS kinds_agree,
	   pages * 8192 = pg_relation_size('history') AS size_agrees
FROM mvbt.stats('history');

-- A picture has a rectangle for each leaf, and keys are text in it.
SELECT regexp_count(svg, '<path') = leaves AS has_all_leaves,
	   svg LIKE '%>&#60;0&#62;</text>%' AS is_escaped
FROM mvbt.draw('history') AS svg,
	 (SELECT count(*) FROM mvbt.pages('history') WHERE kind = 'leaf') AS kinds (leaves);

-- Only for our indexes, and only for their owners
CREATE TABLE plain (id int PRIMARY KEY, period int4range) PARTITION BY HASH (id);
CREATE TABLE part PARTITION OF plain FOR VALUES WITH (MODULUS 1, REMAINDER 0);
CREATE INDEX plain_history ON plain USING mvbt (id, period);
SELECT mvbt.stats('part_pkey');
SELECT mvbt.stats('plain_history');
CREATE ROLE regress_mvbt_inspector;
GRANT ALL ON part TO regress_mvbt_inspector;
SET ROLE regress_mvbt_inspector;
SELECT mvbt.stats('part_id_period_idx');
SELECT mvbt.pages('part_id_period_idx');
SELECT mvbt.draw('part_id_period_idx');
RESET ROLE;

-- A picture would show what a forced policy hides from the owner.
ALTER TABLE part OWNER TO regress_mvbt_inspector,
	ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
SET ROLE regress_mvbt_inspector;
SELECT mvbt.draw('part_id_period_idx');
RESET ROLE;

DROP TABLE versions, plain;
DROP ROLE regress_mvbt_inspector;
