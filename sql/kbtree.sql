-- The kbtree index: its shape, and the four kinds of query.

SET enable_seqscan = off;
SET enable_bitmapscan = off;

-- With four entries to a page, a few keys make a tree of some height.
CREATE TABLE pairs (letter text, number int) WITH (autovacuum_enabled = off);
CREATE INDEX pairs_kb ON pairs USING kbtree (letter, number)
	WITH (page_rows = 4);

-- One leaf, which stores "a" once
INSERT INTO pairs VALUES ('a', 1), ('a', 3), ('a', 7), ('a', 9);
SELECT * FROM mvbt.kbtree_levels('pairs_kb');

-- The leaf splits between two letters, so nothing is lifted.
INSERT INTO pairs VALUES ('b', 2), ('b', 4), ('b', 5);
SELECT * FROM mvbt.kbtree_levels('pairs_kb');

-- The suffixes of "c" come to span two leaves, and "c" is lifted above them.
INSERT INTO pairs VALUES ('c', 1), ('c', 2), ('d', 1), ('d', 3), ('d', 4);
SELECT * FROM mvbt.kbtree_levels('pairs_kb');
SELECT mvbt.verify('pairs_kb');

-- A bulk load.  Every letter has more suffixes than a leaf holds, but "d".
TRUNCATE pairs;
INSERT INTO pairs
SELECT letter, unnest(numbers) FROM (VALUES
	('a', ARRAY[1, 2, 3, 4, 5]),
	('b', ARRAY[9, 10, 11, 12, 13, 14, 15, 18, 19, 21]),
	('c', ARRAY[2, 4, 6, 8, 10, 12, 14, 16]),
	('d', ARRAY[2, 4, 8, 16]),
	('e', ARRAY[1, 4, 9, 16, 25, 36, 49])) AS suffixes (letter, numbers);
REINDEX INDEX pairs_kb;
SELECT * FROM mvbt.kbtree_levels('pairs_kb');
SELECT mvbt.verify('pairs_kb');

-- Exact match
SELECT * FROM pairs WHERE letter = 'b' AND number = 13;
SELECT * FROM pairs WHERE letter = 'b' AND number = 16;

-- Range
SELECT * FROM pairs WHERE letter BETWEEN 'b' AND 'd' AND number BETWEEN 8 AND 10;

-- Partial match
EXPLAIN (COSTS OFF) SELECT * FROM pairs WHERE number = 4;
SELECT * FROM pairs WHERE number = 4;

-- Partial range
SELECT * FROM pairs WHERE number > 18;

-- Lists and nulls
INSERT INTO pairs VALUES (NULL, 4), ('c', NULL), (NULL, NULL);
SELECT * FROM pairs WHERE letter IN ('e', 'a', 'z') AND number IN (49, 1, NULL);
SELECT * FROM pairs WHERE number IS NULL;
SELECT * FROM pairs WHERE letter IS NULL AND number IS NOT NULL;
SELECT count(*) FROM pairs;

-- VACUUM drops the values that have lost their suffixes, and the tree shrinks.
DELETE FROM pairs WHERE letter IS DISTINCT FROM 'd';
VACUUM pairs;
SELECT * FROM pairs;
SELECT mvbt.verify('pairs_kb');

-- Prefixes of text, under the C collation
CREATE TABLE files (project int, path text COLLATE "C");
INSERT INTO files VALUES (1, 'lib/a.c'), (1, 'libs'), (2, 'lib/b.c'), (2, 'src');
CREATE INDEX ON files USING kbtree (project, path);
EXPLAIN (COSTS OFF) SELECT * FROM files WHERE path LIKE 'lib/%';
SELECT * FROM files WHERE path LIKE 'lib/%';

-- Expressions, predicates, INCLUDE and bitmap scans
CREATE INDEX CONCURRENTLY files_upper ON files USING kbtree (upper(path))
	INCLUDE (project) WHERE project > 1;
SET enable_indexscan = off;
SET enable_bitmapscan = on;
EXPLAIN (COSTS OFF) SELECT * FROM files WHERE upper(path) = 'SRC' AND project > 1;
SELECT * FROM files WHERE upper(path) = 'SRC' AND project > 1;
SELECT mvbt.verify('files_upper');
SET enable_indexscan = on;
SET enable_bitmapscan = off;

-- A boolean column needs no "= true".
CREATE TABLE tasks (owner int, done boolean);
INSERT INTO tasks VALUES (1, true), (2, false), (3, NULL);
CREATE INDEX ON tasks USING kbtree (owner, done);
SELECT owner FROM tasks WHERE done;
SELECT owner FROM tasks WHERE NOT done;
SELECT owner FROM tasks WHERE done IS NOT TRUE ORDER BY owner;

-- Equal values keep their own spelling.
CREATE TABLE spellings (amount numeric, zero float8, n int);
CREATE INDEX ON spellings USING kbtree (amount, zero, n) WITH (page_rows = 4);
INSERT INTO spellings VALUES
	(1.0, 0, 1), (1.00, '-0', 2), (1.0, '-0', 3), (1, 0, 4), (1.00, 0, 5);
VACUUM spellings;
EXPLAIN (COSTS OFF) SELECT * FROM spellings WHERE amount = 1 AND zero = 0;
SELECT * FROM spellings WHERE amount = 1 AND zero = 0;

-- A long value is compressed.  One that stays too long is refused.
INSERT INTO files VALUES (1, repeat('long/', 5000));
SELECT length(path) FROM files WHERE project = 1 AND path > 'lo';
INSERT INTO files
SELECT 1, string_agg(md5(n::text), '') FROM generate_series(1, 100) AS n;

-- Wrong definitions
CREATE INDEX ON files USING kbtree (path) WITH (page_rows = 1);
CREATE INDEX ON files USING kbtree (path) WITH (deduplicate_items = on);
CREATE INDEX ON files USING kbtree (point(project, project));
CREATE INDEX files_btree ON files (path);
SELECT * FROM mvbt.kbtree_levels('files_btree');
SELECT mvbt.compact('files_upper');

SELECT bool_and(amvalidate(c.oid))
FROM pg_opclass c JOIN pg_am a ON a.oid = c.opcmethod WHERE amname = 'kbtree';

DROP TABLE pairs, files, tasks, spellings;
