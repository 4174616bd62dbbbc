\echo
\echo '== Queries that no stock index serves, unchanged'
\echo 'A dimension table as dbt writes it: two columns, and NULL for the current row.'
SET client_min_messages = warning;
CREATE TABLE customers AS
SELECT id, (ARRAY['free', 'basic', 'pro'])[1 + (id + month) % 3] AS plan,
	   date '2020-01-01' + 30 * month + id % 30 AS valid_from,
	   CASE WHEN month < 49 THEN date '2020-01-31' + 30 * month + id % 30 END
		   AS valid_to
FROM generate_series(0, 49) AS month, generate_series(1, 4000) AS id;
CREATE INDEX ON customers USING mvbt (id, valid_from, valid_to);
VACUUM ANALYZE customers;

\set ECHO queries
EXPLAIN (ANALYZE, TIMING OFF, BUFFERS OFF)
SELECT count(*) FROM customers
WHERE date '2022-06-15' BETWEEN valid_from AND COALESCE(valid_to, '9999-12-31');

SELECT * FROM customers
WHERE id = 7 AND valid_from <= '2022-06-15' ORDER BY valid_from DESC LIMIT 1;
\set ECHO none
