-- System versioning: time travel for unchanged queries.
\set VERBOSITY terse
CREATE SCHEMA travel;
SET search_path = travel;
\getenv root PG_ABS_SRCDIR
\i :root/test/ticks.sql

CREATE TABLE parents (junk int, id int PRIMARY KEY, name text, secret text);
CREATE TABLE children (id int PRIMARY KEY, parent int REFERENCES parents DEFERRABLE)
PARTITION BY RANGE (id);
CREATE TABLE young PARTITION OF children FOR VALUES FROM (0) TO (10);
CREATE TABLE older PARTITION OF children DEFAULT;
CREATE TABLE plain (id int);
ALTER TABLE parents DROP junk;
INSERT INTO parents VALUES (1, 'then', 's'), (2, 'gone', 's');
INSERT INTO children VALUES (1, 1), (11, 2);
SELECT mvbt.enable_versioning('parents', omit => '{secret}'),
  mvbt.enable_versioning('children');
BEGIN;
DELETE FROM children;
DELETE FROM parents WHERE id = 2;
UPDATE parents SET name = 'now';
COMMIT;

CREATE VIEW families AS
SELECT name, c.id FROM parents p LEFT JOIN children c ON parent = p.id;
CREATE FUNCTION inlined() RETURNS SETOF text LANGUAGE sql STABLE
AS 'SELECT name FROM parents';
CREATE FUNCTION cached() RETURNS text LANGUAGE plpgsql STABLE
AS 'BEGIN RETURN (SELECT name FROM parents WHERE id = 1); END';
PREPARE prepared AS SELECT name FROM parents WHERE id = 1;
EXECUTE prepared;
SELECT cached();

BEGIN;
SELECT mvbt.travel_to(at(1));
SELECT * FROM families ORDER BY id;
SELECT p FROM parents p ORDER BY id;
SELECT * FROM young;
SELECT count(*) FROM ONLY children;
SELECT count(*) FROM parents TABLESAMPLE bernoulli (100);
WITH named AS MATERIALIZED (SELECT name FROM parents WHERE id IN (SELECT parent FROM older))
SELECT * FROM named UNION ALL SELECT min(name) FROM parents;
SELECT * FROM inlined() ORDER BY 1;
SELECT cached();
EXECUTE prepared;
COPY parents (name) TO STDOUT;
SELECT * FROM parents_as_of('infinity');
-- The time follows savepoints.
SAVEPOINT back;
SELECT mvbt.travel_to(NULL);
EXECUTE prepared;
ROLLBACK TO back;
EXECUTE prepared;
COMMIT;
EXECUTE prepared;
SELECT cached();

-- Outside a transaction it must be asked to last.
SELECT mvbt.travel_to(at(1));
EXECUTE prepared;
SELECT mvbt.travel_to(at(1), is_local => false);
EXECUTE prepared;
SELECT current_setting('mvbt.travel_time')::timestamptz = at(1);

-- Only temporary tables can be written meanwhile.
INSERT INTO children VALUES (2, 2);
INSERT INTO plain VALUES (1);
WITH gone AS (DELETE FROM parents RETURNING *) SELECT * FROM gone;
SELECT * FROM parents FOR SHARE;
COPY plain FROM PROGRAM 'true';
TRUNCATE plain;
ALTER TABLE parents ADD x int;
CREATE TABLE copied AS SELECT * FROM parents;
EXPLAIN ANALYZE CREATE TABLE copied AS SELECT * FROM parents;
SELECT mvbt.prune_history('parents', now());
SELECT xmin FROM parents;
CREATE TEMP TABLE copied AS SELECT id, name FROM parents;
CREATE INDEX ON copied (id);
UPDATE copied SET name = upper(p.name) FROM parents p WHERE p.id = copied.id;
RESET ALL;
SET search_path = travel;
SELECT * FROM copied ORDER BY id;
EXECUTE prepared;

-- Checks that were deferred look at the present.
BEGIN;
SET CONSTRAINTS ALL DEFERRED;
INSERT INTO children VALUES (2, 2);
SELECT mvbt.travel_to(at(1));
COMMIT;
BEGIN;
SET CONSTRAINTS ALL DEFERRED;
INSERT INTO children VALUES (2, 1);
SELECT mvbt.travel_to(at(1));
COMMIT;
SELECT * FROM children_as_of('infinity');

-- Parallel workers go along.
SELECT set_config(name, 'on', false) FROM pg_settings
WHERE name IN ('force_parallel_mode', 'debug_parallel_query');
ALTER FUNCTION cached PARALLEL SAFE;
SELECT mvbt.travel_to(at(1), false);
SELECT cached();
SELECT mvbt.travel_to(NULL);
SELECT cached();

BEGIN;
SELECT mvbt.travel_to('2000-01-01');
SELECT * FROM plain;
SELECT * FROM parents;
ROLLBACK;

SET client_min_messages = warning;
DROP SCHEMA travel CASCADE;
