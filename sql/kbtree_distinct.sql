-- SELECT DISTINCT skips from value to value of a kbtree's leading columns.

CREATE TABLE visits (site text, page int, at int, note text)
	WITH (autovacuum_enabled = off);
INSERT INTO visits
SELECT (ARRAY['a', 'b', NULL])[n % 3 + 1], n % 2, n, 'note ' || n
FROM generate_series(1, 20000) AS n;
CREATE INDEX visits_kb ON visits USING kbtree (site, page, at);
VACUUM ANALYZE visits;

EXPLAIN (COSTS OFF) SELECT DISTINCT site, page FROM visits ORDER BY 1, 2;
SELECT DISTINCT site, page FROM visits ORDER BY 1, 2;

-- The leading columns may be fixed, or left out.
EXPLAIN (COSTS OFF) SELECT DISTINCT page FROM visits WHERE site = 'b' ORDER BY 1;
SELECT DISTINCT page FROM visits WHERE site = 'b' ORDER BY 1;
SELECT DISTINCT page FROM visits ORDER BY 1;

-- The latest row of each value
EXPLAIN (COSTS OFF)
SELECT DISTINCT ON (site, page) * FROM visits ORDER BY site DESC, page DESC, at DESC;
SELECT DISTINCT ON (site, page) * FROM visits ORDER BY site DESC, page DESC, at DESC;

-- The index can't say which row has the least note, so none may be skipped.
SELECT DISTINCT ON (site) site, note FROM visits ORDER BY site, note;

-- Nor may any where they are counted.
SELECT DISTINCT site, count(*) OVER (PARTITION BY site) FROM visits ORDER BY 1;

-- A value is left only after a row that is visible and passes the filter.
DELETE FROM visits WHERE site = 'a' AND at < 19000 OR site = 'b';
SELECT DISTINCT site FROM visits ORDER BY 1;
SELECT DISTINCT site FROM visits WHERE at % 1000 = 998 ORDER BY 1;

-- A subquery is scanned anew for each outer row.
SELECT least_at, ARRAY(SELECT DISTINCT site FROM visits
					   WHERE at >= least_at AND least_at > 0 ORDER BY 1)
FROM unnest(ARRAY[0, 1, 19999, 30000]) AS least_at;

-- Each partition skips on its own.
CREATE TABLE parted (site text, at int) PARTITION BY RANGE (at);
CREATE TABLE early PARTITION OF parted FOR VALUES FROM (0) TO (10000);
CREATE TABLE late PARTITION OF parted DEFAULT;
INSERT INTO parted SELECT 'site ' || n / 4000, n FROM generate_series(1, 19999) n;
CREATE INDEX ON parted USING kbtree (site, at);
VACUUM ANALYZE parted;
SET enable_hashagg = off;
SET enable_sort = off;
EXPLAIN (COSTS OFF) SELECT DISTINCT site FROM parted;
SELECT DISTINCT site FROM parted;

DROP TABLE visits, parted;
