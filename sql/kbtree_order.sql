-- A kbtree returns its rows in order.

CREATE TABLE scores (team int, points int, player int);
INSERT INTO scores
SELECT n % 5, nullif(n % 7, 6), n FROM generate_series(1, 2000) AS n;
CREATE INDEX scores_kb ON scores
	USING kbtree (team, points DESC NULLS LAST, player DESC)
	WITH (page_rows = 16);
VACUUM ANALYZE scores;
SET enable_seqscan = off;
SET enable_bitmapscan = off;

-- Forwards and backwards
EXPLAIN (COSTS OFF)
SELECT * FROM scores ORDER BY team, points DESC NULLS LAST, player DESC LIMIT 2;
SELECT * FROM scores ORDER BY team, points DESC NULLS LAST, player DESC LIMIT 2;
EXPLAIN (COSTS OFF)
SELECT * FROM scores WHERE team = 3 ORDER BY points NULLS FIRST, player LIMIT 2;
SELECT * FROM scores WHERE team = 3 ORDER BY points NULLS FIRST, player LIMIT 2;

-- min and max
SELECT min(team), max(team) FROM scores;
SELECT min(player), max(player) FROM scores WHERE team = 2 AND points = 5;

-- A cursor may turn round.
BEGIN;
DECLARE walk SCROLL CURSOR FOR
	SELECT * FROM scores WHERE player <= 4 ORDER BY team;
FETCH 3 walk;
FETCH BACKWARD ALL walk;
FETCH LAST walk;
COMMIT;

-- Keyset paging starts at the row after the last one shown.
EXPLAIN (COSTS OFF)
SELECT * FROM scores WHERE team = 1 AND (points, player) < (4, 50)
ORDER BY points DESC NULLS LAST, player DESC LIMIT 3;
SELECT * FROM scores WHERE team = 1 AND (points, player) < (4, 50)
ORDER BY points DESC NULLS LAST, player DESC LIMIT 3;

-- Where the columns run in different directions, only the first bounds the scan.
EXPLAIN (COSTS OFF) SELECT count(*) FROM scores WHERE (team, points) > (3, 4);
SELECT count(*) FROM scores WHERE (team, points) > (3, 4);

-- A merge join goes back over rows of one key, across pages.
SET max_parallel_workers_per_gather = 0;
SET enable_hashjoin = off;
SET enable_nestloop = off;
SET enable_material = off;
SET enable_sort = off;
EXPLAIN (COSTS OFF)
SELECT count(*), sum(b.player) FROM scores a JOIN scores b USING (team);
SELECT count(*), sum(b.player) FROM scores a JOIN scores b USING (team);
RESET enable_sort;

CLUSTER scores USING scores_kb;
SET enable_seqscan = on;
SELECT * FROM scores WHERE ctid = '(0,1)';
SELECT mvbt.verify('scores_kb');

DROP TABLE scores;
