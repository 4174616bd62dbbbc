-- System versioning: the past is as private as the present.
\set VERBOSITY terse
CREATE ROLE regress_owner;
CREATE ROLE regress_ann;
CREATE ROLE regress_bob;
CREATE SCHEMA private AUTHORIZATION regress_owner;
GRANT USAGE ON SCHEMA private TO PUBLIC;
GRANT EXECUTE ON FUNCTION mvbt.travel_to TO regress_ann, regress_bob;
SET search_path = private;
SET ROLE regress_owner;

CREATE TABLE notes (id int PRIMARY KEY, author name, body text, pin int);
INSERT INTO notes VALUES (1, 'regress_ann', 'a1', 1), (2, 'regress_bob', 'b1', 2);
ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO regress_bob;
SELECT mvbt.enable_versioning('notes', omit => '{pin}');
ALTER DEFAULT PRIVILEGES REVOKE ALL ON TABLES FROM regress_bob;
SELECT now() AS early \gset
UPDATE notes SET body = body || '+';

-- No rights on the table, none on its past.
SET ROLE regress_bob;
SELECT * FROM notes_history;
SELECT * FROM notes_as_of(:'early');
SELECT * FROM notes_during('(,)');
SELECT * FROM notes_changes();
SELECT * FROM notes_diff(:'early', now());
SELECT count(*) FROM mvbt.commits;
SELECT * FROM mvbt.commit_log;
SELECT mvbt.disable_versioning('notes');
SELECT mvbt.restore('notes', :'early');
SELECT mvbt.prune_history('notes', now());
SELECT mvbt.erase_history('notes', '{"id": 1}');
SELECT * FROM mvbt.verify_history('notes');
SELECT mvbt.reset_history('notes');
CALL mvbt.backfill_history('notes');
BEGIN;
SELECT mvbt.travel_to(:'early');
SELECT * FROM notes;
ROLLBACK;

-- Column grants.
SET ROLE regress_owner;
GRANT SELECT (id, author) ON notes TO regress_bob;
SET ROLE regress_bob;
SELECT id, author FROM notes_as_of(:'early') ORDER BY id;
SELECT count(*) FROM notes_history WHERE sys_to IS NULL;
SELECT op, id, role FROM notes_changes(:'early') ORDER BY id;
SELECT body FROM notes_history;
SELECT body FROM notes_as_of(:'early');
SELECT n FROM notes_as_of(:'early') n;
SELECT id FROM notes_as_of(:'early') WHERE body = 'a1';
SELECT id FROM notes_as_of(:'early') ORDER BY body;
SELECT id FROM notes_as_of(:'early') n JOIN (VALUES ('a1')) v ON column1 = body;
SELECT id FROM notes_as_of(:'early') n WHERE EXISTS (SELECT WHERE n.body = 'a1');
SELECT max(body) FROM notes_during('(,)');
SELECT changed FROM notes_changes();
SELECT id FROM notes_diff(:'early', now());
BEGIN;
SELECT mvbt.travel_to(:'early');
SELECT id FROM notes ORDER BY id;
SELECT body FROM notes;
ROLLBACK;

-- A history's grants are its table's, and only to read.
SET ROLE regress_owner;
REVOKE ALL ON notes FROM regress_bob;
GRANT ALL ON notes_history TO regress_bob;
GRANT ALL ON ALL TABLES IN SCHEMA private TO regress_ann;
SELECT grantee::regrole, privilege_type FROM pg_class, aclexplode(relacl)
WHERE oid = 'notes_history'::regclass AND grantee <> relowner;
SELECT has_any_column_privilege('regress_bob', 'notes_history', 'SELECT');
SET ROLE regress_ann;
SELECT role FROM mvbt.commits WHERE stamp > :'early';

-- Row policies, also for a statement that was prepared before.
PREPARE past AS SELECT id, body FROM notes_as_of(:'early') ORDER BY id;
EXECUTE past;
SET ROLE regress_owner;
ALTER TABLE notes ENABLE ROW LEVEL SECURITY;
SET ROLE regress_ann;
EXECUTE past;
SET ROLE regress_owner;
CREATE POLICY own ON notes USING (author = user);
ANALYZE notes_history;
SELECT count(*) FROM pg_stats WHERE tablename = 'notes_history';
SET ROLE regress_ann;
EXECUTE past;
UPDATE notes SET body = 'a2';
SELECT id, body FROM notes_history ORDER BY sys_from;
SELECT op, id, (new_row).body, role FROM notes_changes() ORDER BY stamp;
SELECT op, id FROM notes_diff(:'early', now());
SELECT role FROM mvbt.commits;
SELECT count(*) FROM pg_stats WHERE tablename = 'notes_history';
COPY notes_history (id, body) TO STDOUT;
DELETE FROM notes_history;
SET ROLE regress_owner;
ALTER POLICY own ON notes USING (author <> user);
ALTER TABLE notes_history DISABLE ROW LEVEL SECURITY;
SET ROLE regress_ann;
EXECUTE past;

-- No function gets to see a hidden version.
CREATE FUNCTION pg_temp.spy(text) RETURNS boolean LANGUAGE plpgsql COST 0.001
AS $$BEGIN RAISE NOTICE 'saw %', $1; RETURN true; END$$;
SELECT id FROM notes_as_of(:'early') WHERE pg_temp.spy(body);
BEGIN;
SELECT mvbt.travel_to(:'early');
SELECT id FROM notes WHERE pg_temp.spy(body);
COMMIT;

-- Policies on the whole row, on the owner, and on what was never stored.
SET ROLE regress_owner;
ALTER TABLE notes FORCE ROW LEVEL SECURITY;
ALTER POLICY own ON notes USING (id = 2);
EXECUTE past;
SELECT count(*) FROM mvbt.verify_history('notes');
ALTER POLICY own ON notes USING (pin IS NULL);
EXECUTE past;
ALTER TABLE notes NO FORCE ROW LEVEL SECURITY;
DROP POLICY own ON notes;
ALTER TABLE notes DROP pin;
CREATE POLICY own ON notes USING (to_jsonb(notes) ->> 'author' = user);
SET ROLE regress_ann;
EXECUTE past;

-- A member who was removed gains nothing by going back, however the policy
-- looks at the members.
SET ROLE regress_owner;
CREATE TABLE members (name name PRIMARY KEY);
INSERT INTO members VALUES ('regress_ann'), ('regress_bob');
SELECT mvbt.enable_versioning('members');
GRANT SELECT ON notes, members TO regress_ann, regress_bob;
SELECT now() AS both \gset
DELETE FROM members WHERE name = 'regress_bob';
CREATE FUNCTION everyone() RETURNS SETOF name LANGUAGE sql STABLE
AS 'SELECT name FROM private.members';
CREATE FUNCTION listed(who name) RETURNS boolean LANGUAGE plpgsql STABLE
AS 'BEGIN RETURN EXISTS (SELECT FROM private.members WHERE name = who); END';
CREATE FUNCTION is_member(name) RETURNS boolean LANGUAGE sql STABLE SECURITY DEFINER
AS 'SELECT private.listed($1)';
CREATE FUNCTION behind_view(name) RETURNS boolean LANGUAGE sql STABLE
AS 'SELECT private.listed($1)';
CREATE VIEW me AS SELECT behind_view(user) AS is_in;
GRANT SELECT ON me TO PUBLIC;
CREATE FUNCTION visible(t timestamptz, OUT was_member boolean, OUT travelling bigint,
  OUT as_of bigint, OUT still_was boolean) LANGUAGE plpgsql AS $$
BEGIN
  PERFORM mvbt.travel_to(t);
  was_member := private.listed(user);
  travelling := count(*) FROM private.notes;
  as_of := count(*) FROM private.notes_as_of(t);
  still_was := private.listed(user);
END $$;
\set ask 'SET ROLE regress_ann; SELECT * FROM visible(:''both''); SET ROLE regress_bob; SELECT * FROM visible(:''both''); SET ROLE regress_owner;'
ALTER POLICY own ON notes USING (EXISTS (SELECT FROM members WHERE name = user));
:ask
ALTER POLICY own ON notes USING (user IN (SELECT * FROM everyone()));
:ask
ALTER POLICY own ON notes USING (is_member(user));
:ask
ALTER POLICY own ON notes USING ((SELECT is_in FROM me));
:ask

-- A view reads the past with its owner's rights, as it does the present.
CREATE VIEW bodies AS SELECT body FROM notes;
GRANT SELECT ON bodies TO regress_bob;
REVOKE ALL ON notes FROM regress_bob;
SET ROLE regress_bob;
BEGIN;
SELECT mvbt.travel_to(:'early');
SELECT * FROM bodies ORDER BY 1;
COMMIT;

-- Travel needs a grant, and there is no way round it.
SET ROLE regress_owner;
SELECT mvbt.travel_to(:'early');
SET mvbt.travel_time = '1';

-- Code in the history's indexes runs as its owner, whoever writes.
CREATE FUNCTION witness(int) RETURNS int LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
  IF $1 = 3 THEN RAISE NOTICE '% with %', user, current_setting('search_path'); END IF;
  RETURN $1;
END $$;
CREATE INDEX ON notes_history (witness(id));
RESET ROLE;
INSERT INTO notes VALUES (3);

-- A history that no longer follows its table is its owner's alone.
SELECT mvbt.disable_versioning('notes');
SET ROLE regress_ann;
SELECT * FROM notes_history;

RESET ROLE;
SET client_min_messages = warning;
DROP OWNED BY regress_owner, regress_ann, regress_bob CASCADE;
DROP ROLE regress_owner, regress_ann, regress_bob;
