--
-- VACUUM, mvbt.verify and mvbt.compact
--
-- In a temporary table, no other session's snapshot keeps dead rows alive.
CREATE TEMP TABLE versions (id int, period int4range);
INSERT INTO versions SELECT n % 100, int4range(n, n + 100) FROM generate_series(1, 5000) n;
CREATE INDEX history ON versions USING mvbt (id, period);

-- VACUUM marks a few dead rows, and rebuilds a run that has many.
DELETE FROM versions WHERE id < 10;
VACUUM versions;
SELECT rows, dead_rows FROM mvbt.structure('history');
DELETE FROM versions WHERE id < 50;
VACUUM versions;
SELECT rows, dead_rows FROM mvbt.structure('history');

-- mvbt.compact drops dead rows that VACUUM has not seen.
DELETE FROM versions WHERE id < 60;
SELECT mvbt.compact('history');
SELECT rows, dead_rows FROM mvbt.structure('history');
SELECT mvbt.verify('history');

-- A function that breaks its promise makes an index disagree with its table.
CREATE FUNCTION pg_temp.shifted(id int) RETURNS int IMMUTABLE LANGUAGE plpgsql
AS $$ BEGIN RETURN id + current_setting('test.shift')::int; END $$;
CREATE FUNCTION pg_temp.fault(index regclass) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
	detail text;
BEGIN
	PERFORM mvbt.verify(index);
	RETURN 'none';
EXCEPTION WHEN index_corrupted THEN
	GET STACKED DIAGNOSTICS detail = PG_EXCEPTION_DETAIL;
	RETURN split_part(detail, ';', 1);
END $$;
SET test.shift = 0;
CREATE INDEX by_value ON versions USING mvbt (pg_temp.shifted(id), period);
CREATE INDEX by_rows ON versions USING mvbt (id, period) WHERE pg_temp.shifted(id) > 80;
SELECT pg_temp.fault('by_value'), pg_temp.fault('by_rows');
SET test.shift = 1;
SELECT pg_temp.fault('by_value');
SELECT pg_temp.fault('by_rows');
SET test.shift = -1;
SELECT pg_temp.fault('by_rows');

-- Only for our indexes, and only for their owners
CREATE TABLE plain (id int PRIMARY KEY, period int4range);
CREATE INDEX plain_history ON plain USING mvbt (id, period);
SELECT mvbt.verify('plain');
SELECT mvbt.compact('plain_pkey');
SELECT * FROM mvbt.structure('plain_pkey');
CREATE ROLE regress_mvbt_reader;
GRANT ALL ON plain TO regress_mvbt_reader;
SET ROLE regress_mvbt_reader;
SELECT mvbt.verify('plain_history');
SELECT mvbt.compact('plain_history');
SELECT * FROM mvbt.structure('plain_history');
RESET ROLE;
BEGIN READ ONLY;
SELECT mvbt.verify('plain_history');
SELECT mvbt.compact('plain_history');
ROLLBACK;

DROP TABLE plain, versions;
DROP ROLE regress_mvbt_reader;
