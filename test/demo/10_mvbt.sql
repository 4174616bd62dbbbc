\echo
\echo '== The mvbt index: what held at a time =='
\echo
\echo '2,000 accounts, each with a new balance every day for 100 days.'
SELECT setseed(0.1) \g /dev/null
CREATE TABLE accounts AS
SELECT id, (random() * 1000)::int AS balance,
       tstzrange(since, lead(since) OVER (PARTITION BY id ORDER BY since))
           AS period
FROM (SELECT id, timestamptz '2025-01-01'
                 + (day * 1440 + floor(random() * 1440)) * interval '1 minute'
                 AS since
      FROM generate_series(1, 2000) AS id, generate_series(0, 99) AS day) AS c
ORDER BY since;
VACUUM ANALYZE accounts;
CREATE EXTENSION IF NOT EXISTS btree_gist;

\echo 'First the usual index, then ours:'
\echo
\set ECHO queries
\timing on
CREATE INDEX by_gist ON accounts USING gist (id, period);
CREATE INDEX by_mvbt ON accounts USING mvbt (id, period);
\timing off
\set ECHO none
\echo
SELECT indexrelid::regclass AS index,
       pg_size_pretty(pg_relation_size(indexrelid)) AS size
FROM pg_index WHERE indrelid = 'accounts'::regclass ORDER BY indexrelid;
DROP INDEX by_gist;

\echo 'Queries are ordinary SQL.  One account at one time:'
\echo
\set ECHO queries
SELECT * FROM accounts WHERE id = 42 AND period @> timestamptz '2025-02-14';
\set ECHO none

\echo 'A range of accounts at one time, and the few pages that it takes:'
\echo
\set ECHO queries
EXPLAIN (ANALYZE, BUFFERS, COSTS OFF, TIMING OFF, SUMMARY OFF)
SELECT count(*) FROM accounts
WHERE id BETWEEN 100 AND 299 AND period @> timestamptz '2025-02-14';
\set ECHO none

\echo 'The index checks itself against the table, and would raise an error:'
\echo
\set ECHO queries
SELECT mvbt.verify('by_mvbt');
\set ECHO none
