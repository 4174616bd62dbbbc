-- System versioning: turning it on, and reading the past.
\set VERBOSITY terse
CREATE SCHEMA basics;
SET search_path = basics;
\getenv root PG_ABS_SRCDIR
\i :root/test/ticks.sql

CREATE TABLE accounts (id int PRIMARY KEY, owner text, balance numeric);
INSERT INTO accounts VALUES (1, 'ann', 100), (2, 'bob', 50);
SELECT mvbt.enable_versioning('accounts');                        -- commit 1
UPDATE accounts SET balance = 70 WHERE id = 1;                    -- 2
BEGIN;
SELECT mvbt.set_context('{"ticket": 42}');
SET LOCAL application_name = 'teller';
DELETE FROM accounts WHERE id = 2;
INSERT INTO accounts VALUES (3, 'cy', 50);
COMMIT;                                                           -- 3
UPDATE accounts SET balance = balance;                            -- no change

SELECT id, owner, balance, tick(sys_from) AS from, tick(sys_to) AS to
FROM accounts_history ORDER BY id, sys_from;
SELECT tbl, history, key, ignore, omit, capturing FROM mvbt.versioned_tables;

-- Periods are half-open.
SELECT * FROM accounts_as_of(at(2) - interval '1 microsecond') ORDER BY id;
SELECT * FROM accounts_as_of(at(2)) ORDER BY id;
SELECT * FROM accounts_as_of('infinity') ORDER BY id;
SELECT * FROM accounts_as_of(mvbt.stable_time()) ORDER BY id;
SELECT count(*) FROM accounts_as_of(NULL);
SELECT n, sum(balance) FROM ticks, accounts_as_of(stamp) GROUP BY n ORDER BY n;

SELECT id, balance FROM accounts_during(tstzrange(at(1), at(2))) ORDER BY 1, 2;
SELECT id, balance FROM accounts_during(tstzrange(at(1), at(2), '[]')) ORDER BY 1, 2;
SELECT count(*) FROM accounts_during('(,)');
SELECT count(*) FROM accounts_during('empty');

-- Changes after the first time, up to and including the second.
SELECT tick(stamp), op, id, old_row, new_row, changed, role = user AS mine, context
FROM accounts_changes(at(1), at(3)) ORDER BY stamp, id;
SELECT tick(stamp), op FROM accounts_changes() WHERE id = 2 ORDER BY stamp;
SELECT tick(stamp), application_name, context FROM mvbt.commits WHERE stamp = at(3);

-- A change that was taken back is no net change.
UPDATE accounts SET balance = 100 WHERE id = 1;                   -- 4
SELECT * FROM accounts_diff(at(1), at(2)) ORDER BY id;
SELECT * FROM accounts_diff(at(1), at(4)) ORDER BY id;
SELECT * FROM accounts_diff(at(3), at(1)) ORDER BY id;
SELECT count(*) FROM accounts_diff(at(2), at(2));

-- The history says nothing of the time before it began.
SELECT * FROM accounts_as_of(at(1) - interval '1 microsecond');
SELECT * FROM accounts_as_of('-infinity');
SELECT * FROM accounts_during('[2000-01-01,)');
SELECT * FROM accounts_changes('2000-01-01');
SELECT * FROM accounts_diff(now(), '2000-01-01');
SET enable_seqscan = off;
SELECT count(*) FROM (VALUES (now()), ('2000-01-01')) v (t)
LEFT JOIN accounts_as_of(t) a ON true;
RESET enable_seqscan;

-- It takes no other writes.
INSERT INTO accounts_history (id) VALUES (9);
UPDATE accounts_history SET balance = 0;
DELETE FROM accounts_history;
TRUNCATE accounts_history;

-- Disabling leaves a plain table; enabling takes it up, with a hole in time.
SELECT mvbt.disable_versioning('accounts');                       -- 5
SELECT to_regproc('accounts_as_of'), relhasrules, relrowsecurity,
  (SELECT count(*) FROM pg_trigger WHERE tgrelid = c.oid) AS triggers,
  (SELECT count(*) FROM pg_index WHERE indrelid = c.oid) AS indexes,
  (SELECT count(*) FROM pg_policy WHERE polrelid = c.oid) AS policies
FROM pg_class c WHERE oid = 'accounts_history'::regclass;
UPDATE accounts SET balance = 1 WHERE id = 1;
ALTER TABLE accounts ADD note text;
SELECT mvbt.enable_versioning('accounts');                        -- 6
SELECT id, balance, tick(sys_from) AS from, tick(sys_to) AS to
FROM accounts_history ORDER BY id, sys_from;
SELECT * FROM accounts_as_of(at(4)) ORDER BY id;
SELECT * FROM accounts_as_of(at(5));

-- DROP TABLE keeps the history.
DROP TABLE accounts;
DROP TABLE accounts_history;
DROP TABLE accounts_history CASCADE;
DROP TABLE accounts CASCADE;
DELETE FROM accounts_history RETURNING 'gone';

-- Another key; columns that make no version, and columns that are not stored.
CREATE DOMAIN secret AS text NOT NULL;
CREATE TABLE users (role text NOT NULL UNIQUE, name text, seen int, password secret);
INSERT INTO users VALUES ('root', 'Ann', 1, 'a');
SELECT mvbt.enable_versioning('users', key => '{role}', ignore => '{seen}',
  omit => '{password}', history_name => 'old_users');
UPDATE users SET seen = 2, password = 'b';
UPDATE users SET name = 'Anne';
SELECT role, name, seen FROM old_users ORDER BY sys_from;
SELECT * FROM users_as_of('infinity');
SELECT op, key_role, changed FROM users_changes() ORDER BY stamp;

-- Any names will do, and derived names don't collide.
CREATE TABLE "Order Lines.v2" ("select" int, "a,""b" text, PRIMARY KEY ("select", "a,""b"));
SELECT mvbt.enable_versioning('"Order Lines.v2"');
INSERT INTO "Order Lines.v2" VALUES (1, 'x');
SELECT op, "select", "a,""b" FROM "Order Lines.v2_changes"();
CREATE TABLE a_name_of_sixty_three_bytes_that_differs_only_at_the_very_end_1 (id int PRIMARY KEY);
CREATE TABLE a_name_of_sixty_three_bytes_that_differs_only_at_the_very_end_2 (id int PRIMARY KEY);
SELECT mvbt.enable_versioning(oid) FROM pg_class
WHERE relname LIKE 'a_name_of%end__' AND relkind = 'r' ORDER BY relname;
SELECT count(DISTINCT proname) FROM pg_proc WHERE proname LIKE 'a_name_of%';

-- What can't be versioned.
\set VERBOSITY default
CREATE TABLE t (id int, a int UNIQUE, b int NOT NULL);
SELECT mvbt.enable_versioning('t', key => '{a}');
SELECT mvbt.enable_versioning('t', key => '{b}');
ALTER TABLE t ADD PRIMARY KEY (id);
SELECT mvbt.enable_versioning('t', omit => '{id}');
SELECT mvbt.enable_versioning('t', ignore => '{c}');
SELECT mvbt.enable_versioning('t', history_name => 'old_users');
SELECT mvbt.enable_versioning('t', history_name => 'accounts_history');
SELECT mvbt.enable_versioning('users');
SELECT mvbt.enable_versioning('ticks');
SELECT mvbt.enable_versioning(NULL);
SELECT mvbt.disable_versioning('t');
CREATE TABLE child () INHERITS (t);
SELECT mvbt.enable_versioning('t');
CREATE UNLOGGED TABLE fleeting (id int PRIMARY KEY);
SELECT mvbt.enable_versioning('fleeting');

SET client_min_messages = warning;
DROP SCHEMA basics CASCADE;
