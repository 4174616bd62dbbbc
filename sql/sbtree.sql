-- An sbtree index answers aggregates over time.  Six prescriptions, each a daily
-- dose over a period of days, are added one by one to a tree of tiny pages.
SET enable_seqscan = off;
CREATE TABLE prescriptions (name text, dose int, period int4range)
	WITH (autovacuum_enabled = off);
CREATE INDEX doses ON prescriptions USING sbtree (period) INCLUDE (dose)
	WITH (page_rows = 4);
CREATE VIEW total_dose AS
	SELECT period, count, sum, max FROM mvbt.timeline('doses', int4range(0, 60));

-- A new row counts at once.  VACUUM moves it from the pending list to the tree.
INSERT INTO prescriptions VALUES ('Alfred', 2, '[10,40)');
TABLE total_dose;
VACUUM prescriptions;
TABLE total_dose;
INSERT INTO prescriptions VALUES ('Bianca', 3, '[10,30)');
VACUUM prescriptions;
TABLE total_dose;
INSERT INTO prescriptions VALUES ('Carmen', 1, '[20,40)');
VACUUM prescriptions;
TABLE total_dose;

-- A fifth step splits the leaf.
INSERT INTO prescriptions VALUES ('Daniel', 2, '[5,15)');
VACUUM prescriptions;
TABLE total_dose;
INSERT INTO prescriptions VALUES ('Edgar', 4, '[35,45)');
VACUUM prescriptions;
TABLE total_dose;
INSERT INTO prescriptions VALUES ('Florian', 1, '[10,50)');
VACUUM prescriptions;
TABLE total_dose;

-- The dose on a day, and in a span of days
EXPLAIN (COSTS OFF)
SELECT sum(dose), count(*) FROM prescriptions WHERE period @> 19;
SELECT sum(dose), count(*) FROM prescriptions WHERE period @> 19;
SELECT sum(dose), avg(dose), min(dose), max(dose), var_pop(dose), stddev(dose)
FROM prescriptions WHERE period && int4range(30, 40);

-- For each of some days: as a subquery, laterally, and as a join
SELECT day, (SELECT sum(dose) FROM prescriptions WHERE period @> day)
FROM generate_series(0, 50, 10) AS day;
EXPLAIN (COSTS OFF)
SELECT day, dose FROM generate_series(0, 50, 10) AS day, LATERAL (
	SELECT sum(dose) AS dose FROM prescriptions WHERE period @> day) AS s;
EXPLAIN (COSTS OFF)
SELECT day, sum(dose) FROM generate_series(0, 50, 10) AS day
	LEFT JOIN prescriptions ON period @> day GROUP BY day ORDER BY day;
SELECT day, sum(dose), count(*), count(period)
FROM generate_series(0, 50, 10) AS day
	LEFT JOIN prescriptions ON period @> day GROUP BY day ORDER BY day;

-- In a generic plan
SET plan_cache_mode = force_generic_plan;
PREPARE dose_on (int) AS SELECT sum(dose) FROM prescriptions WHERE period @> $1;
EXPLAIN (COSTS OFF) EXECUTE dose_on (37);
EXECUTE dose_on (37);
EXECUTE dose_on (NULL);
DEALLOCATE dose_on;
RESET plan_cache_mode;

-- Two more rows divide steps.  When they go, the equal neighbours merge again.
INSERT INTO prescriptions VALUES ('Gerda', 1, '[5,15)'), ('Hans', 9, '[7,12)');
VACUUM prescriptions;
TABLE total_dose;
DELETE FROM prescriptions WHERE name IN ('Gerda', 'Hans');
SELECT sum(dose), max(dose) FROM prescriptions WHERE period @> 8;
VACUUM prescriptions;
TABLE total_dose;
SELECT mvbt.verify('doses');
SELECT mvbt.compact('doses');
SELECT mvbt.verify('doses');

-- What the index can't answer is planned as usual, and so is all if it is off.
RESET enable_seqscan;
EXPLAIN (COSTS OFF) SELECT sum(dose * 2) FROM prescriptions WHERE period @> 19;
EXPLAIN (COSTS OFF) SELECT bit_or(dose) FROM prescriptions;
EXPLAIN (COSTS OFF) SELECT count(*) FROM prescriptions WHERE dose > 1;
INSERT INTO prescriptions
	SELECT '', i % 7, int4range(i, i + 50) FROM generate_series(100, 3000) AS i;
ALTER INDEX doses RESET (page_rows);
REINDEX INDEX doses;
VACUUM ANALYZE prescriptions;
EXPLAIN (COSTS OFF) SELECT count(*) FROM prescriptions WHERE period @> 19;
SET mvbt.enable_sbtree = off;
EXPLAIN (COSTS OFF) SELECT count(*) FROM prescriptions WHERE period @> 19;
RESET mvbt.enable_sbtree;

TRUNCATE prescriptions;
TABLE total_dose;
DROP VIEW total_dose;
DROP TABLE prescriptions;
