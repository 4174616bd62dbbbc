--
-- The questions that an mvbt index answers
--
SET timezone = 'UTC';
SET datestyle = 'ISO';
SET enable_seqscan = off;
SET enable_bitmapscan = off;

CREATE TABLE accounts (id int, period daterange, balance int);
INSERT INTO accounts VALUES
	(1, '[2026-01-01,2026-03-01)', 100), (1, '[2026-03-01,2026-06-01)', 150),
	(1, '[2026-06-01,)', 120), (2, '[2026-02-01,2026-03-01)', 20),
	(2, '[2026-04-01,infinity]', 25), (3, '(,2026-02-15)', 300),
	(4, 'empty', 0), (5, NULL, 5), (NULL, '[2026-01-01,2027-01-01)', 7);
CREATE INDEX accounts_history ON accounts USING mvbt (id, period);

-- A key at a time.  A version holds at its start, and not at its end.
EXPLAIN (COSTS OFF)
SELECT * FROM accounts WHERE id = 1 AND period @> date '2026-03-01';
SELECT * FROM accounts WHERE id = 1 AND period @> date '2026-03-01';

-- A range of keys at a time, and over a time
SELECT * FROM accounts
WHERE id BETWEEN 1 AND 2 AND date '2026-02-10' <@ period ORDER BY balance;
SELECT * FROM accounts
WHERE id IN (2, 3) AND period && '[2026-02-20,2026-05-01)' ORDER BY balance;

-- All keys at a time, and all times of a key.  The key may be of another type.
SELECT * FROM accounts WHERE period @> date '2026-02-10' ORDER BY balance;
SELECT * FROM accounts WHERE id = 2::int8 ORDER BY balance;

-- Nulls and empty periods are indexed too.
SELECT count(*) FROM accounts;
SELECT * FROM accounts WHERE id IS NULL;
SELECT * FROM accounts WHERE period IS NULL;
SELECT * FROM accounts WHERE period = 'empty';

-- Every operator on ranges and multiranges
CREATE FUNCTION pg_temp.balances(condition text) RETURNS int[] AS $$
DECLARE
	balances int[];
BEGIN
	EXECUTE 'SELECT array_agg(balance ORDER BY balance) FROM accounts WHERE '
		|| condition INTO balances;
	RETURN balances;
END $$ LANGUAGE plpgsql;
SELECT operator,
	pg_temp.balances(format(
		'period %s daterange %L', operator, '[2026-03-01,2026-06-01)')) AS range,
	pg_temp.balances(format(
		'period %s datemultirange %L', operator,
		'{[2026-02-01,2026-03-01), [2026-05-01,2026-06-01)}')) AS multirange
FROM unnest(ARRAY['&&', '@>', '<@', '<<', '>>', '&<', '&>', '-|-']) AS operator;

-- A row comes once, however many of the conditions it meets.
SELECT * FROM accounts
WHERE period && '[2026-01-01,2026-01-02)' AND period && '[2026-12-01,2026-12-02)';
SELECT * FROM accounts
WHERE id = 1 AND period @> ANY (ARRAY[date '2026-01-05', '2026-02-05']);

-- Two columns instead of a range keep their plain meaning.
CREATE TABLE prices (item text, valid_from timestamptz, valid_to timestamptz,
					 price numeric);
INSERT INTO prices VALUES
	('tea', '2026-01-01', '2026-07-01', 1.0), ('tea', '2026-07-01', NULL, 1.00),
	('jam', NULL, '2026-02-01', 2), ('jam', '2026-05-01', '2026-04-01', 3),
	('oil', '2026-03-01', '2026-03-01', 4);
CREATE INDEX prices_history ON prices USING mvbt (item, valid_from, valid_to)
	INCLUDE (price);
SELECT * FROM prices WHERE date '2026-03-01' BETWEEN valid_from AND valid_to
ORDER BY price;
SELECT * FROM prices WHERE valid_to IS NULL;
SELECT * FROM prices WHERE valid_from > '2026-04-15' AND valid_to < '2026-04-15';

-- An index-only scan gives each row its own spelling of equal values.
CREATE TEMP TABLE equals (n numeric, f float8, period int4range);
INSERT INTO equals VALUES (1.0, 0, '[1,2)'), (1.00, '-0', '[2,3)');
CREATE INDEX ON equals USING mvbt (n, f, period);
INSERT INTO equals VALUES (1.000, '-0', '[3,4)'), (1, 0, '[4,5)');
VACUUM equals;
EXPLAIN (COSTS OFF) SELECT * FROM equals WHERE n = 1 AND f = 0;
SELECT * FROM equals WHERE n = 1 AND f = 0 ORDER BY period;

-- A generic plan, a join and a bitmap scan
SET plan_cache_mode = force_generic_plan;
PREPARE balance_at (int, date) AS
SELECT balance FROM accounts WHERE id = $1 AND period @> $2;
EXECUTE balance_at (1, '2030-01-01');
EXECUTE balance_at (1, NULL);
SELECT day, balance
FROM (VALUES (date '2026-02-01'), ('2026-03-15'), ('2026-04-01')) AS days (day)
	LEFT JOIN accounts ON id = 2 AND period @> day
ORDER BY day;
SET enable_indexscan = off;
SET enable_bitmapscan = on;
EXPLAIN (COSTS OFF) SELECT sum(balance) FROM accounts WHERE period @> current_date;
SELECT sum(balance) FROM accounts WHERE period @> date '2026-07-01';

DROP TABLE accounts, prices, equals;
