--
-- Defining an mvbt index
--
SET enable_seqscan = off;
CREATE DOMAIN stretch AS int8range;
CREATE DOMAIN code AS text COLLATE "C";
CREATE TYPE mood AS ENUM ('low', 'high');
CREATE TABLE things (id int, name code, mood mood, day date, since timestamp,
					 until timestamp, versions stretch,
					 note text, place point);
INSERT INTO things (id, name, mood, since, until, versions)
SELECT n, 'n' || n % 3, 'high', '2026-01-01',
	   CASE WHEN n > 1 THEN timestamp '2026-01-01' + n * interval '1 day' END,
	   int8range(n, n + 2)
FROM generate_series(1, 9) AS n;

-- Any keys, or none; domains; expressions; a predicate; CONCURRENTLY
CREATE INDEX things_keys ON things USING mvbt (name, mood, id, versions);
CREATE INDEX CONCURRENTLY things_ended ON things USING mvbt (tsrange(since, until))
	WHERE until IS NOT NULL;
SELECT id FROM things WHERE name = 'n1' AND mood > 'low' AND versions @> 5::int8;
SELECT count(*) FROM things
WHERE tsrange(since, until) @> timestamp '2026-01-08' AND until IS NOT NULL;
REINDEX TABLE things;
SELECT mvbt.verify('things_keys'), mvbt.verify('things_ended');

-- What is not a period
CREATE INDEX ON things USING mvbt (id);
CREATE INDEX ON things USING mvbt (versions, name);
CREATE INDEX ON things USING mvbt (id, day, until);

-- What the index doesn't do
CREATE INDEX ON things USING mvbt (place, versions);
CREATE UNIQUE INDEX ON things USING mvbt (id, versions);
CREATE INDEX ON things USING mvbt (id DESC, versions);
CREATE INDEX ON things USING mvbt (id, versions) WITH (head_pages = 1);

-- A long key is compressed, and refused if it is still too long.
CREATE INDEX things_note ON things USING mvbt (note, versions);
INSERT INTO things (id, note, versions) VALUES (10, repeat('long', 10000), '[1,2)');
INSERT INTO things (id, note, versions)
SELECT 11, string_agg(md5(n::text), ''), '[1,2)' FROM generate_series(1, 82) AS n;
INSERT INTO things (id, note, versions)
SELECT 12, string_agg(md5(n::text), ''), '[1,2)' FROM generate_series(1, 100) AS n;
SELECT id, length(note) FROM things WHERE note > '' ORDER BY id;

-- Unlogged, temporary and partitioned tables
CREATE UNLOGGED TABLE unlogged (id int, period int4range);
CREATE TEMP TABLE temporary (LIKE unlogged);
CREATE TABLE parted (LIKE unlogged) PARTITION BY HASH (id);
CREATE TABLE parted_0 PARTITION OF parted FOR VALUES WITH (MODULUS 2, REMAINDER 0);
CREATE TABLE parted_1 PARTITION OF parted FOR VALUES WITH (MODULUS 2, REMAINDER 1);
CREATE INDEX unlogged_i ON unlogged USING mvbt (id, period) WITH (head_pages = 2);
CREATE INDEX temporary_i ON temporary USING mvbt (id, period) WITH (head_pages = 2);
CREATE INDEX parted_i ON parted USING mvbt (id, period) WITH (head_pages = 2);
INSERT INTO unlogged SELECT n % 50, int4range(n, n + 50) FROM generate_series(1, 3000) n;
INSERT INTO temporary TABLE unlogged;
INSERT INTO parted TABLE unlogged;
SELECT (SELECT count(*) FROM unlogged WHERE period @> 1000) AS unlogged,
	   (SELECT count(*) FROM temporary WHERE period @> 1000) AS temporary,
	   (SELECT count(*) FROM parted WHERE period @> 1000) AS parted;
SELECT mvbt.verify('unlogged_i'), mvbt.verify('temporary_i'), mvbt.verify('parted_i');

-- An exclusion constraint
CREATE TABLE bookings (room int, stay int4range,
					   EXCLUDE USING mvbt (room WITH =, stay WITH &&));
INSERT INTO bookings VALUES (1, '[1,5)'), (1, '[5,9)'), (2, '[1,9)'), (1, 'empty');
INSERT INTO bookings VALUES (1, '[8,12)');
INSERT INTO bookings VALUES (1, '[8,12)'), (1, '[9,12)') ON CONFLICT DO NOTHING;
UPDATE bookings SET stay = '[0,5)' WHERE room = 1 AND stay = '[1,5)';
SELECT * FROM bookings ORDER BY room, stay;

DROP TABLE things, unlogged, temporary, parted, bookings;
DROP DOMAIN stretch, code;
DROP TYPE mood;
