\echo
\echo '== The kbtree index: one small index for many queries =='
\echo
\echo '200,000 readings: 10 tenants, 100 devices each, 5 metrics, 40 hours.'
CREATE TABLE readings AS
SELECT 'tenant-' || md5((d % 10)::text) AS tenant, 'sensor-' || d / 10 AS device,
       metric, timestamptz '2025-01-01' + h * interval '1 hour' AS time
FROM generate_series(0, 39) AS h, generate_series(0, 999) AS d,
     unnest(ARRAY['cpu', 'disk', 'fan', 'load', 'memory']) AS metric;
VACUUM ANALYZE readings;

\echo 'A B-tree, then ours, which stores each prefix once:'
\echo
\set ECHO queries
\timing on
CREATE INDEX by_btree ON readings (tenant, device, metric, time);
CREATE INDEX by_kbtree ON readings USING kbtree (tenant, device, metric, time);
\timing off
\set ECHO none
\echo
SELECT indexrelid::regclass AS index,
       pg_size_pretty(pg_relation_size(indexrelid)) AS size
FROM pg_index WHERE indrelid = 'readings'::regclass ORDER BY indexrelid;

\echo 'A query need not name the first column.  The planner has both to choose from:'
\echo
\set ECHO queries
EXPLAIN (ANALYZE, BUFFERS, COSTS OFF, TIMING OFF, SUMMARY OFF)
SELECT count(*) FROM readings WHERE device = 'sensor-42' AND metric = 'fan';
\set ECHO none

\echo 'DISTINCT reads one row for each value:'
\echo
\set ECHO queries
EXPLAIN (ANALYZE, COSTS OFF, TIMING OFF, SUMMARY OFF)
SELECT DISTINCT tenant FROM readings;
\set ECHO none

\echo 'Values whose suffixes span pages are lifted above them:'
\echo
\set ECHO queries
SELECT * FROM mvbt.kbtree_levels('by_kbtree');
\set ECHO none
