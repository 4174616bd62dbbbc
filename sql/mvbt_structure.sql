--
-- The multiversion B-tree's splits and merges, seen through mvbt.structure
--
-- With page_capacity = 10, B is 10 and d is 2: a node is born with 4 to 8 live
-- entries, and dies with an 11th entry or with fewer than 2 alive.
--
CREATE TEMP TABLE versions (id int, period int4range);
CREATE INDEX tree ON versions USING mvbt (id, period)
	WITH (page_capacity = 10, head_pages = 2);
CREATE TEMP VIEW shape AS
SELECT rows, copies, leaves, height, version_splits, key_splits, merges
FROM mvbt.structure('tree');

-- Ten versions of five keys fill one leaf.
INSERT INTO versions
SELECT n % 5, int4range(n, n + 5) FROM generate_series(1, 10) AS n;
REINDEX INDEX tree;
TABLE shape;

-- The 11th overflows it.  A version split copies the four that still hold.
INSERT INTO versions VALUES (1, '[11,16)');
REINDEX INDEX tree;
TABLE shape;

-- If all eleven hold, they are too many for a new leaf: a key split follows.
TRUNCATE versions;
INSERT INTO versions SELECT n, int4range(n, NULL) FROM generate_series(1, 11) AS n;
REINDEX INDEX tree;
TABLE shape;

-- When six of the left leaf's seven end, it stays, since its sibling has enough.
UPDATE versions SET period = int4range(id, 20) WHERE id <= 6;
REINDEX INDEX tree;
TABLE shape;

-- When the sibling has too few as well, the two merge, and the tree is one level
-- lower from then on.
UPDATE versions SET period = int4range(id, 30) WHERE id >= 9;
REINDEX INDEX tree;
TABLE shape;
SELECT mvbt.verify('tree');

-- All of that, many times over and on every level, in linear space
TRUNCATE versions;
INSERT INTO versions
SELECT n * 7919 % 1000, int4range(n, n + 1 + n * 31 % 700)
FROM generate_series(1, 3000) AS n;
REINDEX INDEX tree;
SELECT rows, copies < 3 * rows AS is_linear, height >= 3 AS is_deep,
	   least(version_splits, key_splits, merges) > 50 AS has_all_kinds
FROM shape;
SELECT mvbt.verify('tree');

-- Inserts make runs, which merge as they come.
INSERT INTO versions SELECT id + 1, period FROM versions;
INSERT INTO versions VALUES (1, NULL), (1, 'empty');
SELECT count(*) BETWEEN 2 AND 39 AS has_some_runs FROM shape;

-- mvbt.compact leaves what a fresh build would.
SELECT mvbt.compact('tree');
CREATE TEMP TABLE compacted AS TABLE shape;
SELECT rows, side_rows FROM mvbt.structure('tree');
REINDEX INDEX tree;
TABLE compacted EXCEPT TABLE shape;

DROP TABLE versions CASCADE;
