-- System versioning: a history follows ALTER TABLE.
\set VERBOSITY terse
CREATE SCHEMA altered;
SET search_path = altered;
\getenv root PG_ABS_SRCDIR
\i :root/test/ticks.sql

CREATE TABLE t (id int PRIMARY KEY, a text, b text, seen int, secret text);
INSERT INTO t VALUES (1, NULL, '10', 1, 's');
SELECT mvbt.enable_versioning('t', ignore => '{seen}', omit => '{secret}');
CREATE VIEW ids AS SELECT id FROM t_as_of('infinity');

-- The past need not meet today's constraints.
BEGIN;
UPDATE t SET a = 'filled', b = '20';
ALTER TABLE t ALTER a SET NOT NULL;
COMMIT;
SELECT * FROM t_as_of(at(1));

-- A constant default fills the past too, and makes no version.
ALTER TABLE t ADD c int[] NOT NULL DEFAULT '{3}', ADD d text COLLATE "C";
SELECT * FROM t_as_of(at(1));
SELECT count(*) FROM t_history;
-- Values that differ from row to row are new versions.
ALTER TABLE t ADD e serial;
SELECT id, e FROM t_history ORDER BY sys_from;

BEGIN;
UPDATE t SET d = 'kept';
ALTER TABLE t DROP c, DROP e;
ALTER TABLE t RENAME a TO name;
ALTER TABLE t RENAME seen TO visits;
ALTER TABLE t RENAME secret TO password;
COMMIT;
SELECT key, ignore, omit FROM mvbt.versioned_tables;
SELECT old_row, new_row, changed FROM t_changes(at(1)) ORDER BY stamp;
ALTER TABLE t DROP password, ADD password int DEFAULT 7, DROP visits;
SELECT key, ignore, omit FROM mvbt.versioned_tables;

-- The past is converted as the present is.
ALTER TABLE t ALTER b TYPE int USING t.b::int + length(coalesce(name, ''));
SELECT id, name, b, password FROM t_history ORDER BY sys_from;
SELECT * FROM t EXCEPT SELECT * FROM t_as_of('infinity');
SELECT * FROM ids;
DROP VIEW ids;
ALTER TABLE t ALTER id TYPE bigint;
ALTER TABLE t RENAME id TO number;
SELECT number, pg_typeof(number), op FROM t_diff(at(1), now());

-- What would lose history is refused.
\set VERBOSITY default
\set SHOW_CONTEXT never
INSERT INTO t VALUES (2, 'a name that is long', 0);
DELETE FROM t WHERE number = 2;
ALTER TABLE t ALTER name TYPE varchar(6);
ALTER TABLE t ALTER b TYPE int USING random() * 10;
ALTER TABLE t DROP number;
ALTER TABLE t DROP CONSTRAINT t_pkey;
ALTER TABLE t ADD sys_to int;
ALTER TABLE t SET UNLOGGED;
CREATE TABLE child () INHERITS (t);
CREATE TABLE parent (LIKE t) PARTITION BY LIST (number);
ALTER TABLE parent ATTACH PARTITION t DEFAULT;
\set VERBOSITY terse
ALTER TABLE t ALTER number TYPE int USING 1;
CREATE TYPE mood AS ENUM ('sad');
ALTER TABLE t ADD mood mood;
DROP TYPE mood CASCADE;
DROP FUNCTION t_as_of CASCADE;

-- The key's index can be replaced, but not taken away.
CREATE UNIQUE INDEX spare ON t (number);
ALTER TABLE t DROP CONSTRAINT t_pkey;
DROP INDEX spare;
DROP INDEX t_history_idx;
REINDEX INDEX CONCURRENTLY t_history_idx;

-- A history is altered through its table, and must take every version.
ALTER TABLE t_history ADD extra int;
ALTER TABLE t_history RENAME name TO other;
ALTER TABLE t_history ALTER number SET NOT NULL;
ALTER TABLE t_history ADD CHECK (b >= 0);
ALTER TABLE t_history ADD FOREIGN KEY (number) REFERENCES t (number) NOT VALID;
CREATE UNIQUE INDEX ON t_history (number, sys_from);
CREATE TRIGGER quiet BEFORE UPDATE ON t_history
FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger();
ALTER TABLE t_history SET (fillfactor = 90);

-- Names, schema and owner.
CREATE SCHEMA moved;
CREATE ROLE regress_heir;
GRANT USAGE ON SCHEMA moved TO regress_heir;
ALTER TABLE t RENAME TO things;
ALTER TABLE things SET SCHEMA moved;
ALTER TABLE moved.things_history OWNER TO regress_heir;
ALTER TABLE moved.things OWNER TO regress_heir;
SELECT oid::regclass, relowner::regrole FROM pg_class
WHERE relnamespace = 'moved'::regnamespace AND relkind = 'r' ORDER BY relname;
SELECT oid::regproc, proowner::regrole FROM pg_proc
WHERE pronamespace = 'moved'::regnamespace ORDER BY proname;

-- The owner needs no more rights than for any other table.
SET ROLE regress_heir;
ALTER TABLE moved.things ADD f int, ALTER number TYPE numeric;
UPDATE moved.things SET f = 1;
SELECT changed, role FROM moved.things_changes() ORDER BY stamp DESC LIMIT 1;
SELECT * FROM mvbt.verify_history('moved.things');
RESET ROLE;

-- A trigger that was dropped by hand ends the history, and can be made again.
DROP TRIGGER mvbt_versioning ON moved.things;
SELECT * FROM moved.things_as_of(now());
SELECT mvbt.enable_versioning('moved.things', key => '{number}');
SELECT number, f FROM moved.things_as_of(now());

DROP OWNED BY regress_heir CASCADE;
DROP ROLE regress_heir;
DROP SCHEMA moved;

SET client_min_messages = warning;
DROP SCHEMA altered CASCADE;
