\echo
\echo '== The sbtree index: how many held, and how much in total =='
\echo
\echo '300,000 subscriptions over three years, some still running.'
SELECT setseed(0.3) \g /dev/null
CREATE TABLE subscriptions AS
SELECT plan, CASE plan WHEN 'basic' THEN 9.90 ELSE 49.00 END AS price,
       daterange(since, CASE WHEN random() < 0.8
                        THEN since + 30 + (random() * 400)::int END) AS period
FROM (SELECT date '2023-01-01' + i / 274 AS since,
             CASE WHEN random() < 0.7 THEN 'basic' ELSE 'team' END AS plan
      FROM generate_series(1, 300000) AS i) AS s;
VACUUM ANALYZE subscriptions;
\set revenue 'SELECT plan, count(*), sum(price) FROM subscriptions\nWHERE period @> date ''2025-03-01'' GROUP BY plan ORDER BY plan'

\echo 'Monthly revenue on one day, without the index and then with it:'
\echo
\set ECHO queries
\timing on
:revenue;
CREATE INDEX revenue ON subscriptions USING sbtree (plan, period) INCLUDE (price);
:revenue;
\timing off
EXPLAIN (COSTS OFF) :revenue;
\set ECHO none

\echo 'There is nothing to refresh.  It counts what this transaction sees:'
\echo
\set ECHO queries
BEGIN;
DELETE FROM subscriptions WHERE plan = 'team' AND lower(period) < '2023-02-01';
:revenue;
ROLLBACK;
\set ECHO none

\echo 'The rows of a chart:'
\echo
\set ECHO queries
SELECT bucket, groups, max_count, round(avg_sum) AS revenue, started, ended
FROM mvbt.series('subscriptions', daterange('2025-01-01', '2025-04-01'), '1 month');
\set ECHO none
