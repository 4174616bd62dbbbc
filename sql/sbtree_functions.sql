-- mvbt.timeline, mvbt.summarize and mvbt.series
SET datestyle = iso;
SET timezone = 'Europe/Berlin';
CREATE TABLE stays (ward text, cost numeric, beds int, stay tsrange);
INSERT INTO stays VALUES
	('east', 10.0, 1, '[2026-03-01 08:10, 2026-03-01 08:40)'),
	('east', 10.0, 1, '[2026-03-01 08:40, 2026-03-01 09:20)'),
	('west', 2.25, 2, '[2026-03-01 09:00, 2026-03-01 09:10)'),
	('west', 99, 1, 'empty'), ('west', 99, 1, NULL);
CREATE INDEX by_ward ON stays USING sbtree (ward, stay) INCLUDE (cost);
\set morning 'tsrange(''2026-03-01 07:00'', ''2026-03-01 11:00'')'

-- Equal neighbours are merged, and stretches without rows are shown.
SELECT * FROM mvbt.timeline('stays', :morning);
SELECT period, count FROM mvbt.timeline('by_ward', '(,)'::tsrange,
	groups => '{"ward": "west"}');
SELECT * FROM mvbt.summarize('stays', :morning) \gx
SELECT max_count, avg_count, integral FROM mvbt.summarize('stays', '(,)'::tsrange);
SELECT max_count, avg_sum, integral
FROM mvbt.summarize('stays', '[2026-03-01 09:00, 2026-03-01 09:00]'::tsrange);
SELECT max_count, integral, started FROM mvbt.summarize('stays', 'empty'::tsrange);

-- Every bucket and every group
SELECT lower(bucket)::time, groups, max_count, max_sum, started, ended
FROM mvbt.series('stays', :morning, '1 hour');
SELECT lower(bucket)::time, groups, max_count FROM mvbt.series(
	'stays', :morning, interval '150 minutes', groups => '{"ward": ["west", "x"]}');

-- The peak in each hour, of an index without groups and with two values
CREATE INDEX overall ON stays USING sbtree (stay) INCLUDE (cost, beds);
SELECT lower(bucket)::time, groups, max_count, max_sum
FROM mvbt.series('stays', :morning, '1 hour', 'beds');

-- Days and months follow the time zone.  A pair's NULL is no bound.
CREATE TABLE leases (since timestamptz, until timestamptz);
INSERT INTO leases VALUES (NULL, '2026-03-30'), ('2026-01-31', NULL);
CREATE INDEX ON leases USING sbtree (since, until);
SELECT bucket, integral / 3600 AS hours
FROM mvbt.series('leases', tstzrange('2026-03-28', '2026-03-31'), '1 day');
SELECT bucket, min_count, ended
FROM mvbt.series('leases', tstzrange('2026-01-31', '2026-04-15'), '1 month');
SELECT min_count, max_count, avg_count, integral, started, ended
FROM mvbt.summarize('leases', '(,)'::tstzrange);

-- Dates are integrated over days.  A sum that is not finite shows as in SQL.
CREATE TABLE loads (period daterange, load float8);
INSERT INTO loads SELECT daterange(d, d + 2), CASE i WHEN 20 THEN 'Infinity'::float8
		WHEN 30 THEN 'NaN' ELSE 0.1 END
	FROM generate_series(0, 39) AS i, LATERAL (SELECT date '2026-01-01' + i) s (d);
CREATE INDEX ON loads USING sbtree (period) INCLUDE (load) WITH (page_rows = 4);
SELECT bucket, min_sum, max_sum, avg_sum, integral
FROM mvbt.series('loads', daterange('2026-01-01', '2026-02-10'), 14);

-- A partitioned table is read by a query.
CREATE TABLE parts (k int, period int4range, v int) PARTITION BY LIST (k);
CREATE TABLE part_1 PARTITION OF parts FOR VALUES IN (1);
CREATE TABLE part_2 PARTITION OF parts FOR VALUES IN (2);
INSERT INTO parts VALUES (1, '[1,5)', 1), (2, '[3,8)', 2);
CREATE INDEX ON parts USING sbtree (period) INCLUDE (v);
SELECT period, sum FROM mvbt.timeline('parts', int4range(1, 8));

-- Rights on the table or on the columns used, and row security
CREATE ROLE regress_sbtree_reader;
SET ROLE regress_sbtree_reader;
SELECT max_count FROM mvbt.summarize('by_ward', :morning);
RESET ROLE;
GRANT SELECT (stay, cost) ON stays TO regress_sbtree_reader;
SET ROLE regress_sbtree_reader;
SELECT max_count FROM mvbt.summarize('by_ward', :morning);
SELECT max_count FROM mvbt.summarize('overall', :morning, 'beds');
SELECT max_count FROM mvbt.summarize('by_ward', :morning, NULL, '{"ward": "east"}');
SELECT groups FROM mvbt.series('by_ward', :morning, '1 day');
SET enable_seqscan = off;
SELECT sum(beds) FROM stays;
RESET ROLE;
GRANT SELECT ON stays TO regress_sbtree_reader;
ALTER TABLE stays ENABLE ROW LEVEL SECURITY;
CREATE POLICY own_ward ON stays USING (ward = 'east');
SET ROLE regress_sbtree_reader;
SELECT period, count, max FROM mvbt.timeline('overall', :morning, 'cost');
SELECT groups, max_count FROM mvbt.series('by_ward', :morning, '1 day');
SELECT count(*), sum(cost) FROM stays;
RESET ROLE;
RESET enable_seqscan;

-- Wrong arguments
SELECT * FROM mvbt.timeline('pg_class', :morning);
SELECT * FROM mvbt.timeline('pg_class_oid_index', :morning);
SELECT * FROM mvbt.timeline('stays', :morning);
CREATE TEMP TABLE some_stays AS TABLE stays;
CREATE INDEX east_stays ON some_stays USING sbtree (stay) WHERE ward = 'east';
SELECT * FROM mvbt.timeline('some_stays', :morning);
SELECT max_count FROM mvbt.summarize('east_stays', :morning);
SELECT * FROM mvbt.timeline('overall', :morning);
SELECT * FROM mvbt.timeline('by_ward', :morning, 'beds');
SELECT * FROM mvbt.timeline('by_ward', int4range(1, 2));
SELECT * FROM mvbt.timeline('by_ward', :morning, groups => '{"room": 1}');
SELECT * FROM mvbt.timeline('by_ward', :morning, groups => '["east"]');
SELECT count(*) FROM mvbt.timeline('by_ward', NULL::tsrange);
SELECT * FROM mvbt.series('by_ward', :morning, '-1 hour');
SELECT * FROM mvbt.series('by_ward', :morning, 60);
SELECT * FROM mvbt.series('by_ward', :morning, '1 microsecond');
SELECT * FROM mvbt.series('by_ward', '[2026-03-01,)'::tsrange, '1 day');
SELECT * FROM mvbt.series('loads', daterange('2026-01-01', '2026-02-01'), '1 hour');

DROP TABLE stays, leases, loads, parts;
DROP ROLE regress_sbtree_reader;
