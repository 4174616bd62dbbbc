-- UNIQUE kbtree indexes.  Before PostgreSQL 18, making one draws a warning.

SET client_min_messages = error;

CREATE TABLE seats (hall text, seat numeric, guest text)
	WITH (autovacuum_enabled = off);
CREATE UNIQUE INDEX seats_kb ON seats USING kbtree (hall, seat) INCLUDE (guest)
	WITH (page_rows = 4);
INSERT INTO seats SELECT 'east', n, 'guest ' || n FROM generate_series(1, 20) n;

INSERT INTO seats VALUES ('east', 7.0, 'late');
INSERT INTO seats VALUES ('west', 7, 'late');
UPDATE seats SET seat = 8 WHERE guest = 'guest 9';

-- Dead versions of a key may fill many pages, and the live one is still found.
DO $$ BEGIN
	FOR n IN 1..30 LOOP
		UPDATE seats SET guest = 'heir ' || n WHERE hall = 'east' AND seat = 3;
	END LOOP;
END $$;
INSERT INTO seats VALUES ('east', 3, 'late');
DELETE FROM seats WHERE seat = 3;
INSERT INTO seats VALUES ('east', 3, 'late');

-- Nulls differ, unless the index says that they don't.
INSERT INTO seats VALUES ('east', NULL, 'standing'), ('east', NULL, 'standing');
CREATE UNIQUE INDEX ON seats USING kbtree (hall, seat) NULLS NOT DISTINCT;

-- A build ignores rows that are deleted, though still in the table.
BEGIN;
DELETE FROM seats WHERE seat IS NULL;
INSERT INTO seats VALUES ('east', NULL, 'standing');
CREATE UNIQUE INDEX seats_strict ON seats USING kbtree (hall, seat)
	NULLS NOT DISTINCT;
COMMIT;
INSERT INTO seats VALUES ('east', NULL, 'second');

SELECT mvbt.verify('seats_kb'), mvbt.verify('seats_strict');

-- An exclusion constraint on equality is the way to a deferrable key.
CREATE TABLE ranks (rank int, EXCLUDE USING kbtree (rank WITH =) DEFERRABLE);
INSERT INTO ranks VALUES (1), (2);
UPDATE ranks SET rank = rank + 1;
INSERT INTO ranks VALUES (3);

DROP TABLE seats, ranks;
