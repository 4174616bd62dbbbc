--
-- Spellings of a condition on time that the planner brings to an mvbt index
--
SET datestyle = 'ISO';
SET enable_seqscan = off;
SET enable_bitmapscan = off;
CREATE TABLE plans (customer text COLLATE "C", active bool, vf date, vt date, plan text);
INSERT INTO plans VALUES
	('ann', true, '2026-01-01', '2026-04-01', 'free'),
	('ann', true, '2026-04-01', NULL, 'paid'),
	('art', false, '2026-02-01', '2026-03-01', 'trial'),
	('bob', true, NULL, '2026-05-01', 'legacy');
CREATE INDEX plans_history ON plans USING mvbt (customer, active, vf, vt);

-- The index gets a test made from the clause.
EXPLAIN (COSTS OFF)
SELECT plan FROM plans WHERE vf <= '2026-04-15' AND (vt > '2026-04-15' OR vt IS NULL);
SELECT plan FROM plans WHERE vf <= '2026-04-15' AND (vt > '2026-04-15' OR vt IS NULL);
SELECT plan FROM plans
WHERE date '2026-04-01' BETWEEN vf AND COALESCE(vt, '9999-12-31') ORDER BY plan;
SELECT plan FROM plans WHERE daterange(vf, vt) && '[2026-03-01,2026-04-01)' ORDER BY plan;
SELECT plan FROM plans
WHERE (vf, vt) OVERLAPS (date '2026-02-10', date '2026-02-01') ORDER BY plan;

-- Prefixes and booleans among the keys
EXPLAIN (COSTS OFF) SELECT plan FROM plans WHERE customer LIKE 'a%';
SELECT plan FROM plans WHERE customer LIKE 'a%' AND NOT active;

-- The latest version, with no sort
SET enable_sort = off;
EXPLAIN (COSTS OFF)
SELECT plan FROM plans WHERE customer = 'ann' AND vf <= '2026-12-01'
ORDER BY vf DESC LIMIT 1;
SELECT plan FROM plans WHERE customer = 'ann' AND vf <= '2026-12-01'
ORDER BY vf DESC LIMIT 1;
RESET enable_sort;

-- Under row security conditions on time reach the index.  A function that is
-- not leakproof is still called only after the policy.
CREATE ROLE regress_mvbt_tenant;
GRANT SELECT ON plans TO regress_mvbt_tenant;
ALTER TABLE plans ENABLE ROW LEVEL SECURITY;
CREATE POLICY own ON plans USING (customer = 'ann');
SET ROLE regress_mvbt_tenant;
EXPLAIN (COSTS OFF) SELECT plan FROM plans WHERE COALESCE(vt, 'infinity') > '2026-04-15';
SELECT plan FROM plans WHERE COALESCE(vt, 'infinity') > '2026-04-15';
EXPLAIN (COSTS OFF) SELECT plan FROM plans WHERE daterange(vf, vt) @> date '2026-04-15';
RESET ROLE;

-- The functions behind the tests are harmless by themselves.
SELECT mvbt.bound_test('text', 'end >', 1, true);
SELECT mvbt.bound_test('int4', 'end <>', 1, true);
SELECT mvbt.range_test('int4', '[)', numrange(1, 2));
SELECT mvbt.overlaps_test('int4', 1, 2);

DROP TABLE plans;
DROP ROLE regress_mvbt_tenant;
