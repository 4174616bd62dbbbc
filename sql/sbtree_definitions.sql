-- The kinds of sbtree index, and those that are refused
SET enable_seqscan = off;
SET enable_indexscan = off;
SET enable_bitmapscan = off;
SET datestyle = iso;
CREATE DOMAIN fee AS numeric CHECK (VALUE >= 0);
CREATE TABLE subscriptions (
	id int PRIMARY KEY, plan varchar(10), country text, price fee, seats smallint,
	started date, ended date, trial boolean);
INSERT INTO subscriptions VALUES
	(1, 'basic', 'FR', 9.90, 1, '2026-01-01', '2026-04-01', false),
	(2, 'basic', 'de', 9.9, NULL, '2026-02-01', NULL, false),
	(3, 'team', 'DE', 49, 5, '2026-02-15', '2026-03-15', true),
	(4, NULL, 'FR', 0.125, 2, NULL, '2026-06-01', false),
	(5, 'team', 'FR', NULL, 8, '2026-03-01', '2026-03-01', false),
	(6, 'team', 'FR', 49, 3, '2026-05-01', '2026-01-01', false);

-- Group columns and a pair, whose columns keep their plain meaning
CREATE INDEX by_plan ON subscriptions
	USING sbtree (plan, country, started, ended) INCLUDE (price, seats);
EXPLAIN (COSTS OFF)
SELECT plan, sum(price) FROM subscriptions
WHERE started <= '2026-03-01' AND ended > '2026-03-01' AND country IN ('FR', 'DE')
GROUP BY plan HAVING count(seats) > 0;
SELECT plan, count(*), sum(price), max(seats) FROM subscriptions
WHERE started <= '2026-03-01' AND ended >= '2026-03-01' GROUP BY plan ORDER BY plan;
SELECT count(*), count(plan), count(seats), sum(price) FILTER (WHERE plan = 'basic')
FROM subscriptions;
SELECT count(*) FROM subscriptions WHERE ended IS NULL;
SELECT count(*) FROM subscriptions WHERE started < timestamp '2026-02-15 12:00';
DROP INDEX by_plan;

-- Expressions and a predicate
CREATE INDEX paying ON subscriptions
	USING sbtree (upper(country), daterange(started, ended)) INCLUDE (price)
	WHERE NOT trial AND id < 6;
EXPLAIN (COSTS OFF)
SELECT upper(country), sum(price) FROM subscriptions
WHERE NOT trial AND id < 6 AND daterange(started, ended) @> date '2026-03-01'
GROUP BY 1;
SELECT upper(country), sum(price) FROM subscriptions
WHERE NOT trial AND id < 6 AND daterange(started, ended) @> date '2026-03-01'
GROUP BY 1 ORDER BY 1;
SELECT count(*) FROM subscriptions;
SELECT mvbt.verify('paying');

-- A group is spelled as one of its visible rows spells it.
CREATE TABLE sizes (size numeric, period int4range);
INSERT INTO sizes VALUES (1.0, '[1,5)'), (1.00, '[3,9)');
CREATE INDEX ON sizes USING sbtree (size, period);
SELECT size, count(*) FROM sizes WHERE period @> 1 GROUP BY size;
SELECT size, count(*) FROM sizes WHERE period @> 8 GROUP BY size;
SELECT count(*) FROM sizes WHERE period @> 4 GROUP BY size;
SELECT groups, max_count FROM mvbt.series('sizes', int4range(0, 10), 10);

-- Values that came and went leave no trace.
CREATE TABLE amounts (period int4range, f float8, n numeric);
INSERT INTO amounts SELECT '[1,9)', 0.1, 1.5 FROM generate_series(1, 100);
CREATE INDEX amounts_sums ON amounts USING sbtree (period) INCLUDE (f, n);
CREATE VIEW sums AS SELECT sum(f) AS sum_f, avg(f) AS avg_f, sum(n) AS sum_n,
	avg(n) AS avg_n FROM amounts WHERE period @> 5;
TABLE sums;
INSERT INTO amounts VALUES ('[1,9)', 1e100, 1e-20), ('[1,9)', 'NaN', 'Infinity');
VACUUM amounts;
TABLE sums;
DELETE FROM amounts WHERE f > 1;
TABLE sums;
VACUUM amounts;
TABLE sums;

-- Very long numbers, the limit on them, and a sum that is no float
INSERT INTO amounts
	SELECT int4range(i, 99), 1e308, 10::numeric ^ 9000 + (i || 'e-9000')::numeric
	FROM generate_series(11, 15) AS i;
VACUUM amounts;
SELECT length(sum(n)::text), right(sum(n)::text, 3), avg(f)
FROM amounts WHERE period @> 20;
SELECT sum(f) FROM amounts WHERE period @> 20;
INSERT INTO amounts VALUES ('[1,2)', 0, 1e30000);
SELECT mvbt.verify('amounts_sums');

CREATE INDEX ON subscriptions USING sbtree (plan);
CREATE INDEX ON subscriptions USING sbtree (started, ended) INCLUDE (plan);
CREATE UNIQUE INDEX ON subscriptions USING sbtree (started, ended);
CREATE INDEX ON subscriptions USING sbtree (started, ended) WITH (pending_limit = 1);
SELECT bool_and(amvalidate(c.oid))
FROM pg_opclass c JOIN pg_am a ON a.oid = opcmethod WHERE amname = 'sbtree';

DROP VIEW sums;
DROP TABLE subscriptions, sizes, amounts;
DROP DOMAIN fee;
