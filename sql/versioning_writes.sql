-- System versioning: every way of writing is captured.
\set VERBOSITY terse
CREATE SCHEMA writes;
SET search_path = writes;
\getenv root PG_ABS_SRCDIR
\i :root/test/ticks.sql

CREATE TABLE t (id int PRIMARY KEY DEFERRABLE, v text);
CREATE TABLE u (id int PRIMARY KEY, v text);
SELECT mvbt.enable_versioning('t'), mvbt.enable_versioning('u');
CREATE FUNCTION since() RETURNS timestamptz LANGUAGE sql STABLE
AS $$SELECT max(stamp) - interval '1 microsecond' FROM ticks$$;
CREATE TEMP VIEW latest AS
SELECT * FROM (SELECT 't' AS tbl, stamp, op, id, (new_row).v FROM t_changes(since())
  UNION ALL SELECT 'u', stamp, op, id, (new_row).v FROM u_changes()) c
WHERE stamp = (SELECT max(stamp) FROM ticks);
\set show 'SELECT tbl, tick(stamp), op, id, v FROM latest ORDER BY tbl, id;'

COPY t FROM STDIN;
1	a
2	b
\.
:show

-- One stamp a transaction and one version a row; a rollback leaves nothing.
BEGIN;
UPDATE t SET v = 'a1' WHERE id = 1;
SAVEPOINT kept;
UPDATE t SET v = 'a2' WHERE id = 1;
INSERT INTO u VALUES (1, 'kept');
RELEASE kept;
SAVEPOINT lost;
DELETE FROM t;
TRUNCATE u;
ROLLBACK TO lost;
INSERT INTO t VALUES (9, 'fleeting');
DELETE FROM t WHERE id = 9;
COMMIT;
:show
BEGIN;
DELETE FROM t;
ROLLBACK;
BEGIN;
DELETE FROM t WHERE id = 2;
INSERT INTO t VALUES (2, 'b');
COMMIT;
:show

-- Keys that change, and keys that swap.
UPDATE t SET id = 3 - id;
:show
UPDATE t SET id = 5 WHERE id = 1;
:show

-- Upsert and MERGE.
INSERT INTO u VALUES (2, 'x') ON CONFLICT (id) DO UPDATE SET v = excluded.v;
INSERT INTO u VALUES (2, 'y') ON CONFLICT (id) DO UPDATE SET v = excluded.v;
INSERT INTO u VALUES (2, 'z') ON CONFLICT (id) DO UPDATE SET v = excluded.v;
INSERT INTO u VALUES (2, 'w') ON CONFLICT DO NOTHING;
PREPARE merge (text) AS MERGE INTO u USING (VALUES (3)) s (id) ON u.id = s.id
WHEN MATCHED AND $1 = 'w' THEN DO NOTHING WHEN MATCHED THEN UPDATE SET v = $1
WHEN NOT MATCHED THEN INSERT VALUES (3, $1);
EXECUTE merge('x');
EXECUTE merge('y');
EXECUTE merge('z');
EXECUTE merge('w');
SELECT id, v, tick(sys_from) AS from, tick(sys_to) AS to FROM u_history
WHERE id > 1 ORDER BY id, sys_from;

-- Cascades, and other triggers, deferred ones too.
CREATE TABLE lines (id int PRIMARY KEY, u int REFERENCES u ON DELETE CASCADE ON UPDATE CASCADE);
INSERT INTO lines VALUES (1, 2), (2, 3);
SELECT mvbt.enable_versioning('lines');
CREATE FUNCTION tally() RETURNS trigger LANGUAGE plpgsql
AS 'BEGIN INSERT INTO t VALUES (100 + OLD.id, ''deferred''); RETURN NULL; END';
CREATE CONSTRAINT TRIGGER tally AFTER DELETE ON u INITIALLY DEFERRED
FOR EACH ROW EXECUTE FUNCTION tally();
BEGIN;
DELETE FROM u WHERE id = 2;
UPDATE u SET id = 4 WHERE id = 3;
COMMIT;
:show
SELECT tick(stamp), op, old_row, new_row FROM lines_changes() ORDER BY stamp, id;

-- TRUNCATE closes the versions of the rows that don't come back.
BEGIN;
TRUNCATE t;
INSERT INTO t VALUES (5, 'b'), (6, 'new');
COMMIT;
:show

-- Rows that CLUSTER moves before the commit.
BEGIN;
UPDATE t SET v = 'clustered' WHERE id = 5;
DELETE FROM t WHERE id = 6;
CLUSTER t USING t_pkey;
COMMIT;
:show

-- A replica's writes count; so they do after a tool has switched triggers.
ALTER TABLE t DISABLE TRIGGER ALL;
SELECT capturing FROM mvbt.versioned_tables WHERE tbl = 't'::regclass;
ALTER TABLE t ENABLE TRIGGER ALL;
SELECT mvbt.sync_history('t');
SET session_replication_role = replica;
INSERT INTO t VALUES (7, 'replicated');
RESET session_replication_role;
:show

-- A false report of a row does no harm.
SELECT mvbt.capture('t'::regclass, '(0,1)');
BEGIN;
LOCK t IN ROW EXCLUSIVE MODE;
SELECT bool_or(mvbt.capture('t'::regclass, format('(%s,%s)', b, o)::tid))
FROM generate_series(0, 2) b, generate_series(0, 20) o;
COMMIT;
:show

-- Values are compared by their bytes, so types without equality work.
CREATE TABLE odd (id int PRIMARY KEY, j json, x xml, p point, n numeric, big text);
INSERT INTO odd VALUES (1, '{"a": 1}', NULL, '(1,2)', 1.0,
  (SELECT string_agg(md5(i::text), '') FROM generate_series(1, 500) i));
SELECT mvbt.enable_versioning('odd');
UPDATE odd SET j = '{"a": 1}', p = '(1,2)', x = x, big = big || '';
UPDATE odd SET p = '(1,3)';
UPDATE odd SET n = 1.00;
DELETE FROM odd;
VACUUM odd;
SELECT op, changed, length((old_row).big) FROM odd_changes() ORDER BY stamp;

-- Columns with a past of their own.
CREATE TABLE worn (id int PRIMARY KEY, junk text, note text);
INSERT INTO worn VALUES (1, 'junk', 'first');
ALTER TABLE worn DROP junk;
ALTER TABLE worn ADD qty int DEFAULT 3, ADD twice int GENERATED ALWAYS AS (id * 2) STORED;
ALTER TABLE worn ADD later int DEFAULT 4;
SELECT mvbt.enable_versioning('worn');
UPDATE worn SET note = 'second', qty = 5;
SELECT old_row, new_row FROM worn_changes() ORDER BY stamp;

-- The owner's own indexes on a history are kept up.
CREATE INDEX ON u_history (lower(v));
INSERT INTO u SELECT i, 'OLD' FROM generate_series(11, 110) i;
UPDATE u SET v = 'NEW' WHERE id > 10;
\set count 'SELECT count(*), count(sys_to) FROM u_history WHERE lower(v) = ''old'';'
SET enable_seqscan = off;
SET enable_bitmapscan = off;
:count
RESET enable_bitmapscan;
SET enable_indexscan = off;
:count
RESET enable_seqscan;
SET enable_bitmapscan = off;
:count
RESET enable_indexscan;
RESET enable_bitmapscan;

-- More changes than fit in memory, some of them rolled back.
SET work_mem = '64kB';
BEGIN;
INSERT INTO t SELECT i, 'many' FROM generate_series(1001, 11000) i;
SAVEPOINT lost;
UPDATE t SET v = 'lost';
ROLLBACK TO lost;
UPDATE t SET v = 'more' WHERE id > 6000;
COMMIT;
RESET work_mem;
SELECT v, count(*) FROM t_history WHERE id > 1000 GROUP BY v ORDER BY v;

-- Partitions, whose columns may be in another order.
CREATE TABLE p (id int PRIMARY KEY, v text) PARTITION BY RANGE (id);
CREATE TABLE p1 PARTITION OF p FOR VALUES FROM (0) TO (10);
CREATE TABLE p2 (v text, id int NOT NULL);
ALTER TABLE p ATTACH PARTITION p2 FOR VALUES FROM (10) TO (20);
INSERT INTO p VALUES (1, 'a'), (2, 'b'), (11, 'c');
SELECT mvbt.enable_versioning('p');
SELECT mvbt.enable_versioning('p1');
\set show 'SELECT op, id, (new_row).v FROM p_changes((SELECT max(stamp) FROM ticks) - interval ''1 microsecond'') ORDER BY id;'
UPDATE p SET id = 12 WHERE id = 2;
:show
UPDATE p2 SET v = 'direct' WHERE id = 11;
:show
CREATE TABLE p3 PARTITION OF p FOR VALUES FROM (20) TO (30) PARTITION BY HASH (id);
CREATE TABLE p31 PARTITION OF p3 FOR VALUES WITH (MODULUS 1, REMAINDER 0);
INSERT INTO p VALUES (21, 'd');
TRUNCATE p31;
:show
ALTER TABLE p DETACH PARTITION p2;
:show
SELECT count(*) FROM pg_trigger WHERE tgrelid = 'p2'::regclass;
DELETE FROM p2 WHERE id = 12;
ALTER TABLE p ATTACH PARTITION p2 DEFAULT;
:show
BEGIN;
INSERT INTO p VALUES (3, 'never seen');
DROP TABLE p1;
COMMIT;
:show
BEGIN;
ALTER TABLE p DETACH PARTITION p2;
ALTER TABLE p ATTACH PARTITION p2 FOR VALUES FROM (10) TO (20);
COMMIT;
:show
ALTER TABLE p DETACH PARTITION p2 CONCURRENTLY;
:show

SELECT tbl, problem FROM mvbt.versioned_tables, mvbt.verify_history(tbl);

SET client_min_messages = warning;
DROP SCHEMA writes CASCADE;
