-- System versioning: undo, retention, erasure, import, repair, tests.
\set VERBOSITY terse
CREATE SCHEMA upkeep;
SET search_path = upkeep;
\getenv root PG_ABS_SRCDIR
\i :root/test/ticks.sql

CREATE TABLE teams (id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY, name text UNIQUE,
  shout text GENERATED ALWAYS AS (upper(name)) STORED, seen int);
CREATE TABLE people (id int PRIMARY KEY, team int REFERENCES teams, boss int REFERENCES people);
INSERT INTO teams (name, seen) VALUES ('red', 1), ('blue', 1);
INSERT INTO people VALUES (1, 1, 2), (2, 2, NULL);
SELECT mvbt.enable_versioning('teams', ignore => '{seen}'),
  mvbt.enable_versioning('people');                               -- commit 1

-- Undo: one transaction, in all its tables or not at all.
BEGIN;
DELETE FROM people;
DELETE FROM teams WHERE id = 2;
UPDATE teams SET name = 'pink', seen = 2;
INSERT INTO teams (name) VALUES ('blue');
COMMIT;                                                           -- 2
UPDATE teams SET name = 'rose' WHERE id = 1;                      -- 3
SELECT * FROM mvbt.revert(at(2), dry_run => true) ORDER BY tbl::text, key;
\set VERBOSITY default
SELECT * FROM mvbt.revert(at(2));
\set VERBOSITY terse
SELECT * FROM mvbt.revert(at(3));                                 -- 4
SELECT action, count(*) FROM mvbt.revert(at(2)) GROUP BY 1 ORDER BY 1;  -- 5
SELECT * FROM teams ORDER BY id;
SELECT * FROM people ORDER BY id;
SELECT * FROM mvbt.revert(at(1));
\set VERBOSITY sqlstate
SELECT * FROM mvbt.revert('2000-01-01');
\set VERBOSITY terse

-- One row, or a whole table.  Constraints apply.
SELECT mvbt.restore('teams', at(3), '{"id": 1}');                 -- 6
SELECT mvbt.restore('teams', at(3));
SELECT mvbt.restore('people', at(3));                             -- 7
SELECT mvbt.restore('teams', at(3));                              -- 8
SELECT mvbt.restore('teams', at(3));
SELECT * FROM teams ORDER BY id;
SELECT mvbt.restore('teams', '2000-01-01');
SELECT mvbt.restore('teams', at(3), '{"name": "red"}');
SELECT mvbt.restore('teams', NULL);

-- Retention.
SELECT at(4) AS fourth, at(5) AS fifth \gset
SELECT mvbt.prune_history('teams', :'fifth');
SELECT id, name FROM teams_as_of(:'fifth') ORDER BY id;
SELECT id, name FROM teams_as_of(:'fourth');
SELECT op, id FROM teams_changes() ORDER BY stamp, id;
SELECT mvbt.prune_history('teams', now() + interval '1 day');

-- Erasure: a live row keeps its present; a deleted one leaves nothing.
UPDATE teams SET seen = 9;
SELECT mvbt.erase_history('teams', '{"id": 1}');
BEGIN;
DELETE FROM teams WHERE id = 3;
SELECT mvbt.erase_history('teams', '{"id": "3"}');
COMMIT;
SELECT id, name, seen, sys_to IS NULL AS open FROM teams_history ORDER BY id;
SELECT mvbt.erase_history('teams', NULL);
SELECT mvbt.erase_history('teams', '1');

-- Repair, after a tool has switched the triggers off.
INSERT INTO people VALUES (1, 1, NULL), (2, 1, NULL);
ALTER TABLE people DISABLE TRIGGER USER;
DELETE FROM people WHERE id = 1;
UPDATE people SET boss = 2;
INSERT INTO people VALUES (3, 1, NULL);
ALTER TABLE people ENABLE TRIGGER USER;
SELECT * FROM mvbt.verify_history('people') ORDER BY key;
SELECT mvbt.sync_history('people');
SELECT * FROM mvbt.verify_history('people');
SELECT mvbt.sync_history('people');

-- Import.
SET timezone = 'UTC';
SET datestyle = 'ISO';
CREATE TABLE prices (id int PRIMARY KEY, price int, note text);
INSERT INTO prices VALUES (1, 30);
SELECT mvbt.enable_versioning('prices', partition_interval => '1 year');
CREATE TABLE snapshot (id bigint, price int, valid_from date, valid_to timestamp);
INSERT INTO snapshot VALUES (1, 10, '2020-01-01', '2021-01-01'),
  (1, 20, '2020-06-01', '2022-01-01'), (1, 30, '2022-01-01', NULL),
  (1, 99, '2022-01-01', '2022-01-01');
\set VERBOSITY default
SELECT mvbt.import_history('prices', 'snapshot', 'valid_from', 'valid_to');
SELECT mvbt.import_history('prices', 'snapshot', 'valid_to', 'valid_from');
SELECT mvbt.import_history('prices', 'snapshot', 'valid_from');
\set VERBOSITY terse
SELECT count(*) FROM prices_history;
UPDATE snapshot SET valid_from = '2021-01-01' WHERE price = 20;
SELECT mvbt.import_history('prices', 'snapshot', 'valid_from', 'valid_to');
CREATE VIEW ranged AS SELECT 2 AS id, 5 AS price, daterange('2019-01-01', '2020-06-01') AS p;
SELECT mvbt.import_history('prices', 'ranged', 'p');
SELECT t::date, id, price
FROM generate_series('2019-01-01'::timestamptz, '2022-01-01', '1 year') t, prices_as_of(t)
ORDER BY 1, 2;
SELECT * FROM prices_as_of('2018-12-31');
SELECT * FROM mvbt.verify_history('prices');

-- A partitioned history: open versions apart, and pruning drops partitions.
UPDATE prices SET price = 40;
SELECT tableoid::regclass, price FROM prices_history
WHERE price <> 30 ORDER BY sys_from;
SELECT count(*) FROM prices_history_other;
DROP TABLE prices_history_20210101;
SELECT mvbt.prune_history('prices', '2022-01-01');
SELECT to_regclass('prices_history_20210101'), to_regclass('prices_history_20220101');
SELECT mvbt.import_history('prices', 'ranged', 'p');
ALTER TABLE prices DROP note, ADD tax int DEFAULT 1, ALTER id TYPE bigint;
UPDATE prices SET tax = 2;
SELECT price, tax FROM prices_history ORDER BY sys_from;
ALTER TABLE snapshot ADD PRIMARY KEY (price);
SELECT mvbt.enable_versioning('snapshot', partition_interval => '1 month 1 day');

-- A backfill: changes are kept from the start, and questions wait for its end.
CREATE TABLE big (id int PRIMARY KEY, v int);
INSERT INTO big SELECT i, 0 FROM generate_series(1, 1000) i;
SELECT mvbt.enable_versioning('big', backfill => false);
SELECT now() AS began \gset
UPDATE big SET v = 1 WHERE id = 1;
UPDATE big SET v = v WHERE id = 2;
DELETE FROM big WHERE id = 3;
\set VERBOSITY default
SELECT count(*) FROM big_as_of(now());
\set VERBOSITY terse
TRUNCATE big;
SELECT backfill_percent FROM mvbt.versioned_tables WHERE tbl = 'big'::regclass;
CALL mvbt.backfill_history('big');
CALL mvbt.backfill_history('big');
SELECT count(*), sum(v) FROM big_as_of(:'began');
SELECT op, id FROM big_changes(:'began') ORDER BY stamp;
SELECT * FROM mvbt.verify_history('big');

-- An application's tests, in a transaction that is rolled back.
SELECT mvbt.stamp_now();
SET mvbt.testing = on;
BEGIN;
SELECT mvbt.reset_history('people') > 0;
SELECT mvbt.stamp_now() AS first \gset
INSERT INTO people VALUES (4, 1, NULL);
SELECT mvbt.stamp_now() AS second \gset
SAVEPOINT test;
UPDATE people SET boss = 2 WHERE id = 4;
SELECT mvbt.stamp_now() > :'second';
ROLLBACK TO test;
DELETE FROM people WHERE id = 4;
SELECT mvbt.stamp_now() > :'second';
SELECT op, id FROM people_changes(:'first') ORDER BY stamp;
SELECT id FROM people_as_of(:'second') ORDER BY id;
ROLLBACK;
SELECT count(*) FROM people_history WHERE id = 4;

-- A cleaner truncates histories with their tables.
TRUNCATE people_history, people, teams, teams_history, prices, prices_history;
INSERT INTO prices VALUES (1, 1);
SELECT op, id FROM prices_changes();
SELECT count(*) FROM people_as_of(now());
SELECT count(*) FROM people_as_of(:'began');

SET client_min_messages = warning;
DROP SCHEMA upkeep CASCADE;
